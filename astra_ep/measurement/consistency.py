"""How much noise the data can hold, whatever the prior makes of them.

Detail that a prior smooths away stays in the residual, passes for noise, and so lets the prior
smooth more. But all views agree on an object's mass, centre and spread (Helgason and Ludwig), so
those moments of the residual hold noise alone.
"""

import numpy as np

from astra_ep.measurement.flaws import Rays, Split
from astra_ep.measurement.sinogram import Sinogram

_MOMENTS, _LEAST_COLUMNS, _LEAST_LINES = 3, 16, 4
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
    least = _UNRESOLVED * sinogram.signal
    weights = sinogram.lines(rays.weights, _LEAST_COLUMNS)
    if claimed <= least or weights is None or len(weights) < _LEAST_LINES:
        return np.inf
    place = np.linspace(-1, 1, weights.shape[1], dtype=weights.dtype)
    shapes = np.polynomial.legendre.legvander(place, _MOMENTS - 1)
    norms = weights @ shapes**2
    leeway = _LEEWAY * (1 + 2 / np.count_nonzero(norms) ** 0.5)

    def size(values: np.ndarray) -> float:
        moments = (weights * sinogram.lines(values, 0)) @ shapes
        return float(np.sqrt(np.mean(moments[norms > 0] ** 2 / norms[norms > 0])))

    shown = leeway * size(rays.target.ravel() - projected)
    if shown >= claimed:
        return np.inf
    # The image takes up some of the noise's moments too. A probe tells how much.
    flat = rays.weights.ravel()
    probe = np.random.default_rng(0).standard_normal(len(flat), np.float32)
    probe /= np.sqrt(np.where(flat > 0, flat, np.inf))
    return max(shown / (size(split(probe)[1]) + 1e-30), least)
