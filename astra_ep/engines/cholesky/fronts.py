"""Multifrontal factorisation, solves and selected inversion of a grid matrix.

The matrix is ``K = diag(d) + R^T diag(w) R``. A front ``[[F11, F12], [F21, F22]]`` leaves the
*block* ``[F11^-1, -F11^-1 F12]``: the covariance of the node's own pixels given its ring, and
their regression on the ring. Solves and Takahashi's recurrence are then plain matrix products.

``slots`` gives each node's place in ``work``.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from astra_ep.engines.cholesky.dissection import Tree
from astra_ep.engines.cholesky.stencil import GridMatrix
from astra_ep.runtime.blocks import axpy, clear, copy, multiply_add
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import advance, pointer

SPARE_ROWS = 16  # below each front, for products


@register_jitable
def front_stride(size: Any, own: Any) -> Any:
    """Return a front's row length: its columns, an identity block and padding.

    It is an odd number of cache lines, so that a column does not fall into one cache set.
    """
    return ((size + own + 11) // 8 | 1) * 8


@kernel
def _eliminate(front: Any, size: int, own: int, stride: int) -> float:
    """Cholesky on the upper triangle's first rows; the identity beside them becomes L^-1."""
    log_determinant = 0.0
    for r in range(own):
        row = advance(front, r * stride + r)
        if r % 4 == 0:  # bring the next 16 or 4 rows up to date in one product
            done, rows = (0, 16) if r % 16 == 0 else (r - r % 16, 4)
            above = advance(front, done * stride + r)
            shape = (min(rows, own - r), size, r - done)
            multiply_add(shape, -1.0, above, (1, stride), above, stride, row, stride)
        for q in range(r - r % 4, r):
            axpy(size, -front[q * stride + r], advance(front, q * stride + r), row)
        row[size] = 1.0
        log_determinant += np.log(row[0])
        scale = 1 / np.sqrt(row[0])
        for j in range(size + 1):
            row[j] *= scale
    step = 8 if size < 128 else 32
    for r in range(own, size, step):
        above, row = advance(front, r), advance(front, r * stride + r)
        shape = (min(step, size - r), size - r, own)
        multiply_add(shape, -1.0, above, (1, stride), above, stride, row, stride)
    return log_determinant


@kernel
def _write_block(front: Any, size: int, own: int, stride: int, block: Any) -> None:
    """Multiply ``[L^-1 F12, L^-1]`` by ``L^-T``, in the spare rows below the front."""
    product = advance(front, size * stride)
    for r in range(0, own, SPARE_ROWS):
        rows, top = min(SPARE_ROWS, own - r), advance(front, r * stride + own)
        inverse = advance(top, size - own + r)
        clear(rows * stride, product)
        multiply_add((rows, size, own - r), 1.0, inverse, (1, stride), top, stride, product, stride)
        for i in range(rows):
            source, target = advance(product, i * stride), advance(block, (r + i) * size)
            for j in range(own):
                target[j] = source[size - own + j]
            for j in range(size - own):
                target[own + j] = -source[j]


@kernel
def factorise(
    tree: Tree, matrix: GridMatrix, slots: np.ndarray, work: np.ndarray, blocks: np.ndarray
) -> float:
    """Fill ``blocks``, and return the logarithm of the determinant."""
    log_determinant = 0.0
    for node in range(len(tree.own)):
        own, size = tree.own[node], tree.size[node]
        stride, front = front_stride(size, own), advance(pointer(work), slots[node])
        pixels = advance(pointer(tree.pixels), tree.start[node])
        clear(size * stride, front)
        for r in range(own):
            pixel = pixels[r]
            diagonal = matrix.pixel[pixel]
            for direction in range(8):
                other = tree.neighbours[pixel, direction]
                if other != pixel:
                    weight = matrix.edge[pixel if direction < 4 else other, direction % 4]
                    diagonal += weight
                    if tree.in_front[pixel, direction] >= 0:
                        front[r * stride + tree.in_front[pixel, direction]] = -weight
            front[r * stride + r] = diagonal
        for side in range(2):
            child = tree.children[node, side]
            if child >= 0:
                skip, end = tree.own[child], tree.size[child]
                place = advance(pointer(tree.in_parent), tree.start[child])
                for r in range(skip, end):
                    source = advance(pointer(work), slots[child] + r * front_stride(end, skip))
                    target = advance(front, place[r] * stride)
                    for j in range(r, end):
                        target[place[j]] += source[j]
        log_determinant += _eliminate(front, size, own, stride)
        _write_block(front, size, own, stride, advance(pointer(blocks), tree.block_start[node]))
    return log_determinant


@kernel
def invert(
    tree: Tree, slots: np.ndarray, work: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Get K^-1 on every front, parents first, and read off the pixel and edge variances."""
    count = len(tree.neighbours)
    pixel_variance, edge_variance = np.empty(count), np.zeros((count, 4))
    for node in range(len(tree.own) - 1, -1, -1):
        own, size = tree.own[node], tree.size[node]
        stride, front = front_stride(size, own), advance(pointer(work), slots[node])
        block, parent = advance(pointer(blocks), tree.block_start[node]), tree.parent[node]
        if parent >= 0:
            outer = front_stride(tree.size[parent], tree.own[parent])
            place = advance(pointer(tree.in_parent), tree.start[node])
            for r in range(own, size):
                source = advance(pointer(work), slots[parent] + place[r] * outer)
                row = advance(front, r * stride)
                for j in range(own, size):
                    row[j] = source[place[j]]
                clear(4, advance(row, size))
        clear(own * stride, front)
        ring, slope, below = size - own, advance(block, own), advance(front, own * stride)
        beside, corner = advance(front, own), advance(below, own)
        multiply_add((own, ring, ring), 1.0, slope, (size, 1), corner, stride, beside, stride)
        for r in range(ring):
            for j in range(own):
                below[r * stride + j] = beside[j * stride + r]
        # The own block goes to the spare columns first: a rounded-up row would spill onto `beside`.
        spare = advance(front, size)
        multiply_add((own, own, ring), 1.0, slope, (size, 1), below, stride, spare, stride)
        for r in range(own):
            for j in range(own):
                front[r * stride + j] = block[r * size + j] + spare[r * stride + j]
        for r in range(own):
            pixel = tree.pixels[tree.start[node] + r]
            pixel_variance[pixel] = front[r * stride + r]
            for direction in range(8):
                j = tree.in_front[pixel, direction]
                if j >= 0:
                    holder = pixel if direction < 4 else tree.neighbours[pixel, direction]
                    edge_variance[holder, direction % 4] = (
                        front[r * stride + r] + front[j * stride + j] - 2 * front[r * stride + j]
                    )
    return pixel_variance, edge_variance


@kernel
def sweep_up(
    tree: Tree,
    slots: np.ndarray,
    work: np.ndarray,
    blocks: np.ndarray,
    rhs: np.ndarray,
    x: np.ndarray,
) -> None:
    """Forward substitution from ``rhs`` into ``x``, both (pixels, whole vectors)."""
    count = x.shape[1]
    for node in range(len(tree.own)):
        own, size = tree.own[node], tree.size[node]
        front = advance(pointer(work), slots[node] * count)
        pixels = advance(pointer(tree.pixels), tree.start[node])
        ring = advance(front, own * count)
        clear((size - own) * count, ring)
        for r in range(own):
            copy(count, advance(pointer(rhs), pixels[r] * count), advance(front, r * count))
        for side in range(2):
            child = tree.children[node, side]
            if child >= 0:
                place = advance(pointer(tree.in_parent), tree.start[child])
                for r in range(tree.own[child], tree.size[child]):
                    source = advance(pointer(work), (slots[child] + r) * count)
                    axpy(count, 1.0, source, advance(front, place[r] * count))
        for r in range(own):
            copy(count, advance(front, r * count), advance(pointer(x), pixels[r] * count))
        slope = advance(pointer(blocks), tree.block_start[node] + own)
        multiply_add((size - own, count, own), 1.0, slope, (1, size), front, count, ring, count)


@kernel
def sweep_down(
    tree: Tree, slots: np.ndarray, work: np.ndarray, blocks: np.ndarray, x: np.ndarray
) -> None:
    """Backward substitution in place; a slot has ``own`` spare rows after its front."""
    count = x.shape[1]
    for node in range(len(tree.own) - 1, -1, -1):
        own, size = tree.own[node], tree.size[node]
        front = advance(pointer(work), slots[node] * count)
        pixels = advance(pointer(tree.pixels), tree.start[node])
        for r in range(size):
            copy(count, advance(pointer(x), pixels[r] * count), advance(front, r * count))
        solved = advance(front, size * count)
        block = advance(pointer(blocks), tree.block_start[node])
        clear(own * count, solved)
        multiply_add((own, count, size), 1.0, block, (size, 1), front, count, solved, count)
        for r in range(own):
            copy(count, advance(solved, r * count), advance(pointer(x), pixels[r] * count))
