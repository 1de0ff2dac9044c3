"""The factors of `squares.VoxelSquares`, stored as the upper halves of single-precision numbers.

A `corner` is the slice and the row at which a part begins.
"""

import numpy as np

from astra_ep.runtime.jit import kernel

Corner = tuple[int, int]


@kernel
def unpack(halves: np.ndarray, corner: Corner, unit: np.float32, out: np.ndarray) -> None:
    """Fill `out` with a window of the factors times `unit`, and its spare columns with zeros."""
    bits = np.zeros(out.shape[3], np.uint32)
    values = bits.view(np.float32)
    for k, z, y in np.ndindex(out.shape[:3]):
        source, target = halves[k, corner[0] + z, corner[1] + y], out[k, z, y]
        for x in range(len(source)):
            bits[x] = np.uint32(source[x]) << np.uint32(16)
        for x in range(len(target)):
            target[x] = values[x] * unit


@kernel
def pack(
    tile: np.ndarray,
    inner: Corner,
    size: Corner,
    unit: np.float32,
    halves: np.ndarray,
    corner: Corner,
) -> None:
    """Store the part of a tile that has this corner and size, over `unit` and rounded."""
    values = np.empty(halves.shape[3], np.float32)
    bits = values.view(np.uint32)
    for k, z, y in np.ndindex(len(tile), size[0], size[1]):
        source, target = (
            tile[k, inner[0] + z, inner[1] + y],
            halves[k, corner[0] + z, corner[1] + y],
        )
        for x in range(len(values)):
            values[x] = source[x] / unit
        for x in range(len(values)):
            target[x] = np.uint32(bits[x] + np.uint32(0x8000)) >> np.uint32(16)
