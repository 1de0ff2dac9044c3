"""Wider error bars outside the field of view."""

import numpy as np

from astra_ep.measurement import Sinogram
from astra_ep.operators import Grid

_POOLING = 2.6  # pixels
_COVERAGE = np.array([0.4, 0.9])  # of the field of view's, between which the error falls to none
_WORST_ERROR = 0.8  # of the local grey value
_BLIND_POOLING, _BLIND = 1.5, np.array([0.05, 0.35])  # the same for voxels that few rays cross


def missing_views(grid: Grid, sinogram: Sinogram) -> np.ndarray:
    """Return 0 for pixels in the field of view, up to 1 for those that most views miss."""
    coverage = grid.local_mean(sinogram.operator.adjoint(1.0 * (sinogram.weights > 0)), _POOLING)
    return np.interp(coverage, _COVERAGE * np.quantile(coverage, 0.85), [1, 0])


def unseen_variance(grid: Grid, sinogram: Sinogram, mean: np.ndarray) -> np.ndarray:
    """Return the variance to add to each pixel.

    Outside the field of view the image comes out smooth for want of data, and a prior that
    learns from the image takes that for knowledge.
    """
    missing = missing_views(grid, sinogram)
    return (_WORST_ERROR * missing * grid.local_mean(abs(mean), _POOLING)) ** 2


def blindness(grid: Grid, sinogram: Sinogram) -> np.ndarray | None:
    """Return 1 for voxels that next to no ray crosses, down to 0; None if all are well seen."""
    coverage = sinogram.operator.adjoint((sinogram.weights > 0).astype(np.float32))
    if coverage.min() >= _BLIND[1] * coverage.max():
        return None
    seen = coverage[coverage > 0]
    low, high = _BLIND * np.quantile(seen[:: 1 + len(seen) // 2**16], 0.85)
    if coverage.min() >= high:
        return None
    blind = (np.float32(high) - grid.local_mean(coverage, _BLIND_POOLING)) / np.float32(high - low)
    return blind.clip(0, 1) if blind.max() > 0 else None


def blind_variance(blind: np.ndarray, grey_scale: float, mean: np.ndarray) -> np.ndarray:
    """Return the variance to add where the image is the prior's guess, which may be empty."""
    return np.square(_WORST_ERROR * blind * np.maximum(abs(mean), np.float32(grey_scale)))
