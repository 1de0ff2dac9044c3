"""How much noise the data can hold, whatever the prior makes of them.

Detail that a prior smooths away stays in the residual, passes for noise, and so lets the prior
smooth more. But all views agree on an object's mass and centre (Helgason and Ludwig), so where
those moments of the residual jump from view to view, that is noise alone.
"""

import numpy as np

from astra_ep.measurement.flaws import Rays, Split
from astra_ep.measurement.sinogram import Sinogram

_MOMENTS, _LEAST_COLUMNS, _LEAST_SUMS = 2, 16, 6
_LEEWAY = 1.1
_UNRESOLVED = 0.015  # of the signal: how far pixels miss sharp edges, which is rightly called noise


def noise_bound(
    rays: Rays,
    projected: np.ndarray,
    sinogram: Sinogram,
    split: Split,
    claimed: float,
) -> float:
    """Return the most noise that the residual's moments allow, or infinity if ``claimed`` is safe.

    ``split`` is called only if the claim looks too high.
    """
    least, shape = _UNRESOLVED * sinogram.signal, sinogram.operator.data_shape
    if claimed <= least or not sinogram.operator.has_views or shape[-1] < _LEAST_COLUMNS:
        return np.inf
    used = np.reshape(rays.weights > 0, (-1, *shape[-2:]))
    weights, live = rays.weights.reshape(used.shape), used.any((0, 2))
    shapes = np.linspace(-1, 1, shape[-1], dtype=weights.dtype)[:, None] ** np.arange(_MOMENTS)
    norms = (np.divide(1, weights, np.zeros_like(weights), where=used) @ shapes**2)[:, live]
    norms = norms[:, :-2] + 4 * norms[:, 1:-1] + norms[:, 2:]
    if (count := np.count_nonzero(norms)) < _LEAST_SUMS:
        return np.inf
    leeway = _LEEWAY * (1 + 2.5 / count**0.5)

    def size(values: np.ndarray) -> float:
        bends = np.diff(((used * values.reshape(used.shape)) @ shapes)[:, live], 2, 1)
        return float(np.sqrt(np.mean(bends[norms > 0] ** 2 / norms[norms > 0])))

    shown = leeway * size(rays.target.ravel() - projected)
    if shown >= claimed:
        return np.inf
    # The image takes up some of the noise's moments too. A probe tells how much.
    flat = rays.weights.ravel()
    probe = np.random.default_rng(0).standard_normal(len(flat), np.float32)
    probe /= np.sqrt(np.where(flat > 0, flat, np.inf))
    return max(shown / (size(split(probe)[1]) + 1e-30), least)
