"""Products with a matrix stored by pixel, for many right-hand sides side by side.

``matrix`` is ``(starts, rays, values)``. Row k of an image block belongs to the matrix column
``columns[k]``, so a mask needs no copy of the matrix. Each kernel handles a span of rows.
"""

import numpy as np

from astra_ep.runtime.blocks import axpy
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import advance, load, pointer, splat, store, width

Matrix = tuple[np.ndarray, np.ndarray, np.ndarray]
Span = tuple[int, int]


@kernel
def project(
    matrix: Matrix, columns: np.ndarray, span: Span, x: np.ndarray, out: np.ndarray
) -> None:
    """``out += A x``."""
    starts, rays, values = pointer(matrix[0]), pointer(matrix[1]), pointer(matrix[2])
    source, target, count = pointer(x), pointer(out), x.shape[1]
    for row in range(*span):
        begin, end = starts[columns[row]], starts[columns[row] + 1]
        if count > width(source):  # a wide row spans cache lines, so finish one ray at a time
            own = advance(source, row * count)
            for k in range(begin, end):
                axpy(count, values[k], own, advance(target, rays[k] * count))
            continue
        pixel = load(source, row * count)
        for k in range(begin, end):
            at = rays[k] * count
            store(target, at, values[k] * pixel + load(target, at))


@kernel
def back_project(
    matrix: Matrix, columns: np.ndarray, span: Span, y: np.ndarray, out: np.ndarray
) -> None:
    """``out = A^T y``."""
    starts, rays, values = pointer(matrix[0]), pointer(matrix[1]), pointer(matrix[2])
    source, target, count = pointer(y), pointer(out), y.shape[1]
    for row in range(*span):
        begin, end = starts[columns[row]], starts[columns[row] + 1]
        whole = end - (end - begin) % 4
        for rhs in range(0, count, width(source)):
            a = b = c = d = splat(0, source)  # four sums hide the latency of an addition
            for k in range(begin, whole, 4):
                a += values[k] * load(source, rays[k] * count + rhs)
                b += values[k + 1] * load(source, rays[k + 1] * count + rhs)
                c += values[k + 2] * load(source, rays[k + 2] * count + rhs)
                d += values[k + 3] * load(source, rays[k + 3] * count + rhs)
            for k in range(whole, end):
                a += values[k] * load(source, rays[k] * count + rhs)
            store(target, row * count + rhs, (a + b) + (c + d))


@kernel
def project_one(
    matrix: Matrix, columns: np.ndarray, span: Span, x: np.ndarray, out: np.ndarray
) -> None:
    """``out += A x`` for a vector."""
    starts, rays, values = pointer(matrix[0]), pointer(matrix[1]), pointer(matrix[2])
    for row in range(*span):
        pixel, begin, end = x[row], starts[columns[row]], starts[columns[row] + 1]
        for k in range(begin, end):
            out[rays[k]] += values[k] * pixel


@kernel
def back_project_one(
    matrix: Matrix, columns: np.ndarray, span: Span, power: int, y: np.ndarray, out: np.ndarray
) -> None:
    """``out = A^T y`` for a vector, with the entries raised to the power 1 or 2."""
    starts, rays, values = pointer(matrix[0]), pointer(matrix[1]), pointer(matrix[2])
    source = pointer(y)
    for row in range(*span):
        total = 0.0
        for k in range(starts[columns[row]], starts[columns[row] + 1]):
            total += source[rays[k]] * (values[k] * values[k] if power == 2 else values[k])
        out[row] = total
