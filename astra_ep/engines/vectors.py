"""Arithmetic on (pixels, count) blocks, which hold several right-hand sides side by side."""

import numpy as np

from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import (
    LANES,
    advance,
    fma,
    load,
    pointer,
    splat,
    store,
    subtract,
    total_of,
    width,
)

_RUN = 256  # rows summed in single precision before the total moves to double


@kernel
def add_grid_product(
    neighbours: np.ndarray,
    pixel_precision: np.ndarray,
    edge_precision: np.ndarray,
    first: int,
    last: int,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """``out += K x`` on rows ``first:last``, from differences so that large weights cancel."""
    source, target = pointer(x), pointer(out)
    near, weight = pointer(neighbours), pointer(edge_precision)
    for pixel in range(first, last):
        for rhs in range(0, LANES, width(source)):
            here, at = load(source, pixel * LANES + rhs), pixel * LANES + rhs
            total = fma(splat(pixel_precision[pixel], here), here, load(target, at))
            for direction in range(4):
                ahead, behind = near[pixel * 8 + direction], near[pixel * 8 + 4 + direction]
                step = subtract(here, load(source, ahead * LANES + rhs))
                total = fma(splat(weight[pixel * 4 + direction], here), step, total)
                step = subtract(here, load(source, behind * LANES + rhs))
                total = fma(splat(weight[behind * 4 + direction], here), step, total)
            store(target, at, total)


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return each column's inner product."""
    total, part = np.zeros(LANES), np.empty(LANES, np.float32)
    left, right = pointer(a), pointer(b)
    for first in range(0, a.size, _RUN * LANES):
        sums = splat(0, left)
        for k in range(first, min(first + _RUN * LANES, a.size), LANES):
            sums = fma(load(left, k), load(right, k), sums)
        store(pointer(part), 0, sums)
        for rhs in range(LANES):
            total[rhs] += part[rhs]
    return total


@kernel
def combine(scales: np.ndarray, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """``out = scales * a + b``, with one scale a column."""
    factor = load(pointer(scales), 0)
    for k in range(0, a.size, LANES):
        store(pointer(out), k, fma(factor, load(pointer(a), k), load(pointer(b), k)))


@kernel
def add_squares(neighbours: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Add each row's squared norm to ``out[:, 4]``, and its edges' to ``out[:, :4]``."""
    count, source = x.shape[1], pointer(x)
    for pixel in range(len(x)):
        here = advance(source, pixel * count)
        for direction in range(4):
            there = advance(source, neighbours[pixel, direction] * count)
            sums = splat(0, here)
            for rhs in range(0, count, width(here)):
                step = subtract(load(there, rhs), load(here, rhs))
                sums = fma(step, step, sums)
            out[pixel, direction] += total_of(sums)
        sums = splat(0, here)
        for rhs in range(0, count, width(here)):
            sums = fma(load(here, rhs), load(here, rhs), sums)
        out[pixel, 4] += total_of(sums)
