"""Columns of the inverse of a dense triangular matrix, without BLAS and without the GIL."""

import numpy as np

from astra_ep.runtime.blocks import axpy, multiply_add
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import advance, pointer


@kernel
def inverse_columns(upper: np.ndarray, first: int, out: np.ndarray) -> None:
    """Fill the zeroed ``out`` with the leading rows of ``upper^-1[:, first:len(out)]``."""
    (end, count), stride, y = out.shape, len(upper), pointer(out)
    for i in range(first, end):
        out[i, i - first] = 1
    for stop in range(end, 0, -8):  # back substitution, eight rows at a time
        top = max(stop - 8, 0)
        beside, solved = advance(pointer(upper), top * stride + stop), advance(y, stop * count)
        shape, rows = (stop - top, count, end - stop), advance(y, top * count)
        multiply_add(shape, -1.0, beside, (stride, 1), solved, count, rows, count)
        for i in range(stop - 1, top - 1, -1):
            for k in range(i + 1, stop):
                axpy(count, -upper[i, k], advance(y, k * count), advance(y, i * count))
            for rhs in range(count):
                out[i, rhs] /= upper[i, i]
