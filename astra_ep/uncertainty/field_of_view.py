"""Wider error bars outside the field of view."""

import numpy as np
from scipy import ndimage

from astra_ep.measurement import Sinogram
from astra_ep.measurement.directions import Translations
from astra_ep.measurement.truncation import Truncation
from astra_ep.operators import Grid
from astra_ep.operators.beam import Beam
from astra_ep.runtime.sampling import elementwise

_POOLING = 2.6  # pixels
_COVERAGE = np.array([0.4, 0.9])  # of the field of view's, between which the error falls to none
_WORST_ERROR = 0.8  # of the local grey value
# Errors of objects that are cut off, over the grey scale times the truncation's depth. Only the
# heap's was measured on generated ones.
_HEAP, _LAYERS, _WEDGE = 0.27, 0.65, np.radians([25, 55])
_OFFSET = 0.1
_ONE_WAY, _SMEARED = (0.7, 0.85), 0.2  # with which nine of ten generated tomosyntheses cover 80%
_BLIND_POOLING, _BLIND = 1.5, np.array([0.05, 0.35])  # the same for voxels that few rays cross


def missing_views(grid: Grid, sinogram: Sinogram) -> np.ndarray:
    """Return 0 for pixels in the field of view, up to 1 for those that most views miss."""
    coverage = grid.local_mean(sinogram.coverage, _POOLING)
    return np.interp(coverage, _COVERAGE * np.quantile(coverage, 0.85), [1, 0])


def unseen_variance(grid: Grid, sinogram: Sinogram, mean: np.ndarray) -> np.ndarray:
    """Return the variance to add to each pixel.

    Outside the field of view the image comes out smooth for want of data, and a prior that
    learns from the image takes that for knowledge.
    """
    missing = missing_views(grid, sinogram)
    return (_WORST_ERROR * missing * grid.local_mean(abs(mean), _POOLING)) ** 2


def outside_variance(
    grid: Grid, sinogram: Sinogram, truncation: Truncation, mean: np.ndarray
) -> np.ndarray:
    """Return the variance that matter outside the field of view brings into it.

    If the grid does not hold that matter, it is heaped onto the rim and lifts the rest. If a wedge
    of views is missing too, nothing fixes how dense the layers are that no ray grazes.
    """
    gap, views = Translations(sinogram.operator, grid).widest_gap, sinogram.operator.views
    gap = np.pi if views and views.is_steep else gap
    error = np.full(grid.size, _LAYERS * np.interp(gap, _WEDGE, [0, 1]), mean.dtype)
    if not truncation.padded and grid.ndim > 1:
        seen = grid.image(missing_views(grid, sinogram) == 0).reshape(-1, *grid.shape[-2:]).sum(0)
        depth = ndimage.distance_transform_edt(np.pad(seen > seen.max() / 2, 1))[1:-1, 1:-1]
        radius = 1 - (depth - 1).clip(0) / max(depth.max(), 1)
        bowl = (_HEAP / np.sqrt(np.maximum(1 - radius**2, 0.03))).astype(mean.dtype)
        error = np.hypot(error, np.broadcast_to(bowl, grid.shape)[grid.mask])
    return np.square(error * mean.dtype.type(truncation.depth * sinogram.grey_scale))


def depth_variance(grid: Grid, share: float, mean: np.ndarray) -> np.ndarray:
    """Return the variance of broad layers, of which a `depth_doubt` may lie elsewhere."""
    return np.square(share * grid.local_mean(abs(mean), _POOLING))


def depth_doubt(views: Beam | None) -> float:
    """Return that share. It is 0 unless all rays run nearly one way, as in tomosynthesis."""
    return float(np.interp(views.slopes.min(), _ONE_WAY, [0, _SMEARED])) if views else 0.0


def interior_offset(sinogram: Sinogram, truncation: Truncation) -> float:
    """Return the error that all pixels share if the detector cuts the object off.

    Matter beyond the field of view can stand in for an offset within it, whatever the grid.
    """
    return _OFFSET * truncation.depth * sinogram.grey_scale


def blindness(grid: Grid, sinogram: Sinogram) -> np.ndarray | None:
    """Return 1 for voxels that next to no ray crosses, down to 0; None if all are well seen."""
    coverage = sinogram.coverage
    if coverage.min() >= _BLIND[1] * coverage.max():
        return None
    seen = coverage[coverage > 0]
    low, high = _BLIND * np.quantile(seen[:: 1 + len(seen) // 2**16], 0.85)
    if coverage.min() >= high:
        return None
    blind = (np.float32(high) - grid.local_mean(coverage, _BLIND_POOLING)) / np.float32(high - low)
    return blind.clip(0, 1) if blind.max() > 0 else None


def blind_variance(grid: Grid, sinogram: Sinogram, mean: np.ndarray) -> np.ndarray:
    """Return the variance to add where the image is the prior's guess, which may be empty."""
    blind, grey = blindness(grid, sinogram), sinogram.grey_scale
    assert blind is not None
    return elementwise(lambda b, x: (_WORST_ERROR * b * np.maximum(abs(x), grey)) ** 2, blind, mean)
