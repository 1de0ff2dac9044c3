"""How much noise the data can hold, whatever the prior makes of them.

Detail that a prior smooths away stays in the residual, passes for noise, and so lets the prior
smooth more. But all views agree on an object's mass and centre (Helgason and Ludwig), so where
those moments of the residual jump from view to view, that is noise alone.
"""

from typing import NamedTuple

import numpy as np

from astra_ep.measurement.flaws import Rays, Split
from astra_ep.measurement.sinogram import Sinogram

_MOMENTS, _LEAST_COLUMNS, _LEAST_JUMPS = 2, 16, 6
_LEEWAY, _SIGMAS = 1.1, 2.5
_UNRESOLVED = 0.015  # of the signal: how far pixels miss sharp edges, which is rightly called noise


class Jumps(NamedTuple):
    """The second differences, over the views, of the moments of each row of some rays."""

    used: np.ndarray
    shapes: np.ndarray
    variances: np.ndarray  # of each, under a noise of one

    @classmethod
    def of(cls, weights: np.ndarray, sinogram: Sinogram) -> "Jumps | None":
        """Return those of rays with these weights, or None if there are too few."""
        shape = sinogram.operator.data_shape
        if not sinogram.operator.has_views or shape[-1] < _LEAST_COLUMNS:
            return None
        weights = weights.reshape(-1, *shape[-2:])
        shapes = np.linspace(-1, 1, shape[-1], dtype=weights.dtype)[:, None] ** np.arange(_MOMENTS)
        own = np.divide(1, weights, np.zeros_like(weights), where=(used := weights > 0)) @ shapes**2
        own = own[:, used.any((0, 2))]
        variances = own[:, :-2] + 4 * own[:, 1:-1] + own[:, 2:]
        return cls(used, shapes, variances) if np.count_nonzero(variances) >= _LEAST_JUMPS else None

    def noise_in(self, values: np.ndarray) -> float:
        """Return the noise that they show in some values on the rays."""
        moments = (self.used * values.reshape(self.used.shape)) @ self.shapes
        jumps, known = np.diff(moments[:, self.used.any((0, 2))], 2, 1), self.variances > 0
        return float(np.sqrt(np.mean(jumps[known] ** 2 / self.variances[known])))


def noise_bound(
    rays: Rays, projected: np.ndarray, sinogram: Sinogram, split: Split, claimed: float
) -> float:
    """Return the most noise that the residual allows, or infinity if the ``claimed`` one is safe.

    ``split`` is called only if the claim looks too high.
    """
    least, weights = _UNRESOLVED * sinogram.signal, rays.weights.ravel()
    if claimed <= least or (jumps := Jumps.of(weights, sinogram)) is None:
        return np.inf
    leeway = _LEEWAY * (1 + _SIGMAS / np.count_nonzero(jumps.variances) ** 0.5)
    if (shown := leeway * jumps.noise_in(rays.target.ravel() - projected)) >= claimed:
        return np.inf
    # The image takes up some of the noise's moments too. A probe tells how much.
    probe = np.random.default_rng(0).standard_normal(len(weights), np.float32)
    probe /= np.sqrt(np.where(weights > 0, weights, np.inf))
    return max(shown / (jumps.noise_in(split(probe)[1]) + 1e-30), least)
