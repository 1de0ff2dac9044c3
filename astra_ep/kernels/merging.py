"""Merge the pixels and the rays of a matrix stored by pixel."""

import numpy as np

from astra_ep.kernels.projections import Matrix
from astra_ep.runtime.jit import kernel


@kernel
def merge(matrix: Matrix, members: np.ndarray, ray_group: np.ndarray, out: Matrix) -> int:
    """Sum the columns in each row of ``members`` (-1: none) and the rays of each group.

    Fill ``out``, whose rays come unsorted, and return the number of entries.
    """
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
