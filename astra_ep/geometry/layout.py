"""The arrays of a stored matrix, allocated once from the number of entries of each pixel."""

from __future__ import annotations

import numpy as np

from astra_ep.geometry.projector import Projector
from astra_ep.operators import StoredOperator


def _ray_type(projector: Projector) -> np.dtype:
    return np.dtype(np.uint16 if np.prod(projector.sinogram_shape) <= 2**16 else np.uint32)


def most_entries(projector: Projector, memory_bytes: int) -> int:
    """Return how many entries fit in `memory_bytes`."""
    starts = 8 * (int(np.prod(projector.image_shape)) + 1)
    return (memory_bytes - starts) // (_ray_type(projector).itemsize + 4)


def allocate(projector: Projector, counts: np.ndarray) -> StoredOperator:
    """Return an operator whose rays and values are still to be filled in."""
    starts = np.zeros(counts.size + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    rays, values = np.empty(starts[-1], _ray_type(projector)), np.empty(starts[-1], np.float32)
    return StoredOperator(starts, rays, values, projector.image_shape, projector.sinogram_shape)
