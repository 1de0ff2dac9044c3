"""Merge rays, and the pixels and the rays of a matrix stored by pixel."""

import numpy as np

from astra_ep.operators.stored_kernels import Matrix
from astra_ep.runtime.jit import kernel

_LEAST_COLUMNS = 16


def paired_columns(
    shape: tuple[int, ...], axes: tuple[str, ...]
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return each ray's group and the groups' shape, with neighbours on the detector in pairs."""
    places, shape_after = np.indices(shape), list(shape)
    if "column" in axes and shape[axis := axes.index("column")] >= _LEAST_COLUMNS:
        places[axis] //= 2
        shape_after[axis] = (shape[axis] + 1) // 2
    return np.ravel_multi_index(tuple(places), shape_after).ravel(), tuple(shape_after)


def merged(matrix: Matrix, members: np.ndarray, ray_group: np.ndarray) -> Matrix:
    """Sum the columns in each row of ``members`` (-1: none) and the rays of each group."""
    # Pages of these arrays that the merge leaves untouched take no memory.
    starts = np.empty(len(members) + 1, np.int64)
    rays, values = np.empty_like(matrix[1]), np.empty(len(matrix[1]), np.float32)
    count = _merge(matrix, members, ray_group, (starts, rays, values))
    return starts, rays[:count], values[:count]


@kernel
def summed_rays(
    group: np.ndarray, values: np.ndarray, weights: np.ndarray, lengths: np.ndarray, out: np.ndarray
) -> None:
    """Add each ray's value, variance and length to its group's column of ``out``; -1 is none."""
    for ray, to in enumerate(group):
        if to >= 0:
            out[0, to] += values[ray]
            out[1, to] += 1 / weights[ray] if weights[ray] else np.inf
            out[2, to] += lengths[ray]


@kernel
def _merge(matrix: Matrix, members: np.ndarray, ray_group: np.ndarray, out: Matrix) -> int:
    """Fill ``out``, whose rays come unsorted, and return the number of entries."""
    starts, rays, values = matrix
    new_starts, new_rays, new_values = out
    place = np.full(ray_group.max() + 1, -1, np.int64)
    count = 0
    for pixel in range(len(members)):
        new_starts[pixel] = begin = count
        for column in members[pixel]:
            if column < 0:
                continue
            for k in range(starts[column], starts[column + 1]):
                group = ray_group[rays[k]]
                if place[group] < begin:
                    place[group], new_rays[count], new_values[count] = count, group, 0
                    count += 1
                new_values[place[group]] += values[k]
    new_starts[len(members)] = count
    return count
