"""The learned prior, as an operator whose rows are its squares."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from astra_ep.operators import Grid
from astra_ep.operators.grid import as_volume
from astra_ep.operators.local import BoxMatrix, LocalOperator
from astra_ep.priors.learned import faces, tensors
from astra_ep.priors.learned.lanes import corners
from astra_ep.runtime.formulas import formula
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import (
    WIDE,
    advance,
    load_all,
    load_halves,
    load_wide,
    pointer,
    store,
    store_all,
)
from astra_ep.runtime.threads import current_pool, even_spans

FACTORS, _ROWS = 12, 8
EDGES = slice(6, 9)  # the factors of the edges along z, y and x
_RUN, _BAND = 2**16, 2**13  # voxels in one task, and in its share of a slice
_LEAST_ROWS = 24
_CORNERS = tuple(itertools.product((0, 1), repeat=3))


@formula
def differences_of(cell: Any) -> Any:
    """Return a cell's gradient, its edges' differences and its face's gradient."""
    return tensors.gradient(cell) + tensors.edges(cell) + faces.gradient(cell, 1)


@formula
def rows_of(m: Any, cell: Any) -> Any:
    """Return a cell's rows, given its factors."""
    d = differences_of(cell)
    along = m[6] * d[3], m[7] * d[4], m[8] * d[5]
    return tensors.lower_product(m, d) + along + faces.lower_product(m[9:12], d[6:8])


@formula
def _pulls(m: Any, rows: Any) -> Any:
    """Return the transposed factors times the rows."""
    along = m[6] * rows[3], m[7] * rows[4], m[8] * rows[5]
    return tensors.upper_product(m, rows) + along + faces.upper_product(m[9:12], rows[6:8])


_SHARES = np.transpose(differences_of(np.eye(8))).tolist()  # of each corner in each difference


class VoxelSquares(LocalOperator):
    """Eight rows for each voxel, which is the first corner of a 2 x 2 x 2 cell.

    They are a lower triangle times the cell's gradient, a factor times the difference along each of
    three edges, and a triangle times the gradient of the face within the slice. Each row has the
    precision one. The factors start as zeros, must stay so where a voxel is missing, and are kept
    to 8 bits of mantissa, in `packed`. That is a view of `flat`, which has room for a vector more.

    The last slice is its own neighbour, so a 2D grid has cells too.
    """

    precision = np.float32

    def __init__(self, grid: Grid) -> None:
        self.grid, self.shape = grid, as_volume(grid.mask).shape
        axes = "square", "slice", "cell row", "cell column"
        super().__init__((grid.size,), (_ROWS, *self.shape), axes)
        self.flat = np.zeros(FACTORS * grid.mask.size + WIDE, np.uint16)
        self.packed = self.flat[:-WIDE].reshape(FACTORS, *self.shape)

    def factors(self, window: tuple[slice, ...] = ()) -> np.ndarray:
        """Return the cells' six factors, the edges' three and the faces' three, in a window."""
        halves = self.packed[(slice(None), *window)]
        return np.left_shift(halves, 16, dtype=np.uint32).view(np.float32)

    def set_factors(self, factors: np.ndarray) -> None:
        """Fill them in, before the operator is used."""
        bits = factors.astype(np.float32, copy=False).view(np.uint32)
        self.packed[:] = (bits + 0x8000) >> 16

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.ravel(rows_of(self.factors(), self._corners(self.grid.image(np.ravel(x)))))

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        rows, total = np.reshape(y, self.data_shape), np.zeros(np.add(self.shape, 1), y.dtype)
        step = max(1, _RUN // rows[0, 0].size)
        for first in range(0, self.shape[0], step):
            own = slice(first, first + step)
            pulls = _pulls(self.factors((own,)), rows[:, own])
            for corner, shares in zip(_CORNERS, _SHARES, strict=True):
                target = total[first:][self._shifted(corner)][: len(pulls[0])]
                target += sum(
                    share * pull for share, pull in zip(shares, pulls, strict=True) if share
                )
        total[-2] += total[-1]
        return self.grid.values(total[:-1, :-1, :-1])

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """Return an estimate, for equal weights, that shares each cell evenly among its corners."""
        return self.grid.values(self.box_matrix(weights).diagonal) * np.ravel(weights)[0]

    def matrix(self) -> sparse.csc_matrix:
        identity = sparse.identity(self.grid.size, format="csr")
        cell = [identity[each.ravel()] for each in self._corners(self.grid.numbers().clip(0))]
        factors = [sparse.diags(each.ravel().astype(float)) for each in self.factors()]
        return sparse.vstack(rows_of(factors, cell), "csc")

    def box_matrix(self, precision: np.ndarray) -> BoxMatrix:
        diagonal, pool = np.empty(self.shape, np.float32), current_pool()
        pool.map(lambda tile: _fill_diagonal(self.flat, diagonal, *tile), self._tiles())

        def add_product(x: np.ndarray, out: np.ndarray) -> None:
            arrays = self.flat, as_volume(x), as_volume(out)
            current_pool().map(lambda tile: _add_product(*arrays, *tile), self._tiles())

        return BoxMatrix(add_product, diagonal.reshape(self.grid.shape))

    def _tiles(self) -> list[tuple[tuple[int, int], tuple[int, int]]]:
        """Return spans of slices and of rows. The rows of one slice stay in the cache."""
        (slices, rows, columns), pool = self.shape, current_pool()
        bands = max(rows // max(_BAND // columns, _LEAST_ROWS), 1)
        depths = pool.spans(
            slices, max(4, _RUN // rows // columns, slices * (bands >= 2 * pool.size))
        )
        return list(itertools.product(depths, even_spans(rows, bands)))

    def _corners(self, image: np.ndarray) -> list[np.ndarray]:
        padded = np.pad(as_volume(image), (0, 1), "edge")
        return [padded[self._shifted(corner)] for corner in _CORNERS]

    def _shifted(self, corner: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(slice(k, k + n) for k, n in zip(corner, self.shape, strict=True))


@kernel
def _fill_diagonal(
    factors: np.ndarray, out: np.ndarray, slices: tuple[int, int], rows: tuple[int, int]
) -> None:
    row, top = out.shape[2], max(rows[0] - 1, 0)
    plane = (rows[1] - top) * row
    # Each cell's shares, its three edges', and what the slice before has left. Cells at the end of
    # a row have no factors along it, so the next row may read them as its margin.
    work = np.zeros((7, plane + 2 * (row + 1 + WIDE)), np.float32)
    stride, shares = work.shape[1], advance(pointer(work), row + 1)
    for z in range(max(slices[0] - 1, 0), slices[1]):
        start, last = z * out[0].size + top * row, np.float32(z == len(out) - 1)
        for i in range(0, plane, WIDE):
            m = load_halves(pointer(factors[start:]), i, out.size, FACTORS)
            level = m[1] * m[1] + m[2] * m[2] + m[5] * m[5]
            cell = (level + m[0] * m[0] + m[3] * m[3] + m[4] * m[4]) * ((1 - last) / 16)
            face = 0.25 * (tensors.dot(m[9:12], m[9:12]) + last * level)
            edges = (1 - last) * m[6] * m[6], m[7] * m[7], m[8] * m[8]
            store_all(shares, i, stride, (cell, face) + edges)
        for i in range(0, plane, WIDE):
            a, b = load_all(shares, i - row - 1, stride, 5), load_all(shares, i - row, stride, 5)
            c, d = load_all(shares, i - 1, stride, 5), load_all(shares, i, stride, 5)
            deeper = (a[0] + b[0]) + (c[0] + d[0]) + d[2]
            own = (a[1] + b[1]) + (c[1] + d[1]) + (b[3] + d[3]) + (c[4] + d[4])
            store(shares, i + 6 * stride, load_wide(shares, i + 5 * stride) + deeper + own)
            store(shares, i + 5 * stride, deeper)
        if z >= slices[0]:
            source = work[6, (rows[0] - top + 1) * row + 1 :]
            target = out[z, rows[0] : rows[1]].ravel()
            for i in range(len(target)):
                target[i] = source[i]


@kernel
def _add_product(
    factors: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    slices: tuple[int, int],
    rows: tuple[int, int],
) -> None:
    """``out += S^T S x`` on some slices and rows."""
    row, top, bottom = x.shape[2], max(rows[0] - 1, 0), min(rows[1] + 1, x.shape[1])
    # Two slices of x, the pulls of each cell between them, and the sums for both slices. Zeros
    # before and after each let every neighbour be read.
    work = np.zeros((_ROWS + 4, (bottom - top) * row + 2 * (row + 1 + WIDE)), np.float32)
    for z in range(max(slices[0] - 1, 0), slices[1]):
        for k in range(2):
            source, target = x[min(z + k, len(x) - 1), top:bottom].ravel(), work[k, row + 1 :]
            for i in range(len(source)):
                target[i] = source[i]
        _sum_pulls(factors[z * x[0].size + top * row :], x.size, (rows[1] - top) * row, row, work)
        for k in range((z >= slices[0]) + (z == len(x) - 1)):
            source = work[_ROWS + 2 + k, (rows[0] - top + 1) * row + 1 :]
            target = out[z, rows[0] : rows[1]].ravel()
            for i in range(len(target)):
                target[i] += source[i]


@kernel
def _sum_pulls(factors: np.ndarray, size: int, plane: int, row: int, work: np.ndarray) -> None:
    stride, halves = work.shape[1], pointer(factors)
    slices = advance(pointer(work), row + 1)
    pulls, sums = advance(slices, 2 * stride), advance(slices, (2 + _ROWS) * stride)
    for i in range(0, plane, WIDE):
        m = load_halves(halves, i, size, FACTORS)
        store_all(pulls, i, stride, _pulls(m, rows_of(m, corners(slices, i, stride, row))))
    for i in range(0, plane, WIDE):
        # A voxel is the first corner of cell d, and the last in its slice of cell a.
        a, b = load_all(pulls, i - row - 1, stride, _ROWS), load_all(pulls, i - row, stride, _ROWS)
        c, d = load_all(pulls, i - 1, stride, _ROWS), load_all(pulls, i, stride, _ROWS)
        deeper = 0.25 * ((a[0] + b[0]) + (c[0] + d[0])) + d[3]
        level = 0.25 * ((a[1] + b[1]) - (c[1] + d[1]) + ((a[2] + c[2]) - (b[2] + d[2])))
        own = 0.5 * ((a[6] + b[6]) - (c[6] + d[6]) + ((a[7] + c[7]) - (b[7] + d[7])))
        own += (b[4] - d[4]) + (c[5] - d[5])
        store(sums, i, load_wide(sums, i + stride) + (level - deeper) + own)
        store(sums, i + stride, level + deeper)
