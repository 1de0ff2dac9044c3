"""Dense building blocks on raw pointers, for matrices too small to be worth a BLAS call.

Row lengths are rounded up to whole vectors, so callers pad their rows.
"""

from typing import Any

import numpy as np

from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import LANES, advance, load, splat, store, transpose, width

_DEPTH = 96  # rows of B in one pass, so that a strip of it stays in the first-level cache


@kernel
def axpy(count: int, scale: float, source: Any, target: Any) -> None:
    """``target[:count] += scale * source[:count]``."""
    for j in range(0, count, width(target)):
        store(target, j, scale * load(source, j) + load(target, j))


@kernel
def copy(count: int, source: Any, target: Any) -> None:
    """``target[:count] = source[:count]``."""
    for j in range(0, count, width(target)):
        store(target, j, load(source, j))


@kernel
def copy_turned(
    source: Any, source_stride: int, target: Any, target_stride: int, rows: int, columns: int
) -> None:
    """Copy the transpose of a single-precision block of up to `LANES` rows and columns."""
    if rows == columns == LANES:
        transpose(source, source_stride, target, target_stride)
    else:
        for i in range(rows):
            for j in range(columns):
                target[j * target_stride + i] = source[i * source_stride + j]


@kernel
def clear(count: int, target: Any) -> None:
    """``target[:count] = 0``."""
    for j in range(count):
        target[j] = 0


@kernel
def _add_rows(c: Any, stride: int, rows: int, sign: Any, sums: Any) -> None:
    store(c, 0, sign * sums[0] + load(c, 0))
    if rows > 1:
        store(c, stride, sign * sums[1] + load(c, stride))
    if rows > 2:
        store(c, 2 * stride, sign * sums[2] + load(c, 2 * stride))
    if rows > 3:
        store(c, 3 * stride, sign * sums[3] + load(c, 3 * stride))


@kernel
def on_line(numbers: np.ndarray) -> np.ndarray:
    """Drop up to 15 single-precision numbers, so that the rest start on a cache line."""
    return numbers[-np.int64(numbers.ctypes.data) % 64 // 4 :]


@kernel
def multiply_add(
    shape: tuple[int, int, int],
    scale: float,
    a: Any,
    a_strides: tuple[int, int],
    b: Any,
    b_stride: int,
    c: Any,
    c_stride: int,
) -> None:
    """``C += scale * A @ B`` for ``shape = (rows, columns, depth)``; A may be transposed."""
    rows, columns, depth = shape
    down, along = a_strides
    lanes, sign, zero = width(c), splat(scale, c), splat(0, c)
    for first in range(0, depth, _DEPTH):
        last = min(first + _DEPTH, depth)
        for j in range(0, columns, 2 * lanes):
            for i in range(0, rows, 4):
                # Past the last row the tile repeats it, and drops the sums.
                a0 = advance(a, i * down)
                a1 = advance(a, min(i + 1, rows - 1) * down)
                a2 = advance(a, min(i + 2, rows - 1) * down)
                a3 = advance(a, min(i + 3, rows - 1) * down)
                tile = advance(c, i * c_stride + j)
                s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero
                if j + lanes < columns:
                    for k in range(first, last):
                        u, v = load(b, k * b_stride + j), load(b, k * b_stride + j + lanes)
                        w, x, y, z = a0[k * along], a1[k * along], a2[k * along], a3[k * along]
                        s0, s1, s2, s3 = s0 + w * u, s1 + x * u, s2 + y * u, s3 + z * u
                        t0, t1, t2, t3 = t0 + w * v, t1 + x * v, t2 + y * v, t3 + z * v
                    _add_rows(advance(tile, lanes), c_stride, rows - i, sign, (t0, t1, t2, t3))
                else:
                    for k in range(first, last):
                        u = load(b, k * b_stride + j)
                        w, x, y, z = a0[k * along], a1[k * along], a2[k * along], a3[k * along]
                        s0, s1, s2, s3 = s0 + w * u, s1 + x * u, s2 + y * u, s3 + z * u
                _add_rows(tile, c_stride, rows - i, sign, (s0, s1, s2, s3))
