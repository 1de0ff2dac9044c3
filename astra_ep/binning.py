"""A scan with larger voxels and detector pixels, for a quick run that stands in for the whole."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from astra_ep.operators.beam import Beam


def binned_views(views: Beam, factor: int, depth: int) -> Beam:
    """Merge `factor` columns, and pixels a side, and `depth` rows and slices. Leftovers count."""
    vectors, voxels = views.binned((depth, factor)).vectors, np.array([depth, factor, factor])
    vectors[:, int(not views.divergent) : 2] -= (voxels - 1) / 2
    slices, rows, columns = (-(-np.array(views.shape) // voxels)).tolist()
    return replace(
        views,
        shape=(slices, rows, columns),
        vectors=vectors / voxels,
        detector=(-(-views.detector[0] // depth), -(-views.detector[1] // factor)),
        voxel=voxels * views.voxel,
        rays_a_side=1,
    )


def pooled(values: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    """Return the sums over blocks of this shape."""
    for axis, factor in enumerate(factors):
        if factor > 1:
            values = np.add.reduceat(values, range(0, values.shape[axis], factor), axis)
    return values


def binned_data(data: np.ndarray, factor: int, depth: int) -> np.ndarray:
    """Return the data of `binned_views`, with NaN where no ray is finite."""
    known, factors = np.isfinite(data), (depth, 1, factor)
    with np.errstate(invalid="ignore"):
        return pooled(np.where(known, data, 0), factors) / pooled(known.astype("f4"), factors)
