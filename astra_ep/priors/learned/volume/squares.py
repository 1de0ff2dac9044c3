"""The learned prior of a volume, as an operator whose rows are its squares."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from astra_ep.operators import Grid
from astra_ep.operators.local import BoxMatrix, LocalOperator
from astra_ep.priors.learned.volume import faces, tensors
from astra_ep.priors.learned.volume.lanes import corners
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
from astra_ep.runtime.threads import map_spans

FACTORS, _ROWS = 12, 8
EDGES = slice(6, 9)  # the factors of the edges along z, y and x
_RUN = 2**16  # voxels in one task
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
    """

    precision = np.float32

    def __init__(self, grid: Grid) -> None:
        super().__init__(
            (grid.size,), (_ROWS, *grid.shape), ("square", "slice", "cell row", "cell column")
        )
        self.grid = grid
        self.flat = np.zeros(FACTORS * grid.mask.size + WIDE, np.uint16)
        self.packed = self.flat[:-WIDE].reshape(FACTORS, *grid.shape)

    def factors(self, window: tuple[slice, ...] = ()) -> np.ndarray:
        """Return the cells' six factors, the edges' three and the faces' three, in a window."""
        halves = self.packed[(slice(None), *window)]
        return np.left_shift(halves, 16, dtype=np.uint32).view(np.float32)

    def set_factors(self, factors: np.ndarray) -> None:
        """Fill them in, before the operator is used."""
        bits = factors.astype(np.float32, copy=False).view(np.uint32)
        self.packed[:] = (bits + 0x8000) >> 16

    def forward(self, x: np.ndarray) -> np.ndarray:
        padded, factors = np.pad(self.grid.image(np.ravel(x)), (0, 1)), self.factors()
        cell = [padded[self._shifted(corner)] for corner in _CORNERS]
        return np.ravel(rows_of(factors, cell))

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        rows, total = np.reshape(y, self.data_shape), np.zeros(np.add(self.grid.shape, 1), y.dtype)
        step = max(1, _RUN // rows[0, 0].size)
        for first in range(0, self.grid.shape[0], step):
            own = slice(first, first + step)
            pulls = _pulls(self.factors((own,)), rows[:, own])
            for corner, shares in zip(_CORNERS, _SHARES, strict=True):
                target = total[first:][self._shifted(corner)][: len(pulls[0])]
                target += sum(
                    share * pull for share, pull in zip(shares, pulls, strict=True) if share
                )
        return total[:-1, :-1, :-1][self.grid.mask]

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """Return an estimate, for equal weights, that shares each cell evenly among its corners."""
        return self.box_matrix(weights).diagonal[self.grid.mask] * np.ravel(weights)[0]

    def matrix(self) -> sparse.csc_matrix:
        numbers = np.pad(self.grid.numbers().clip(0), (0, 1))
        cell = [
            sparse.identity(self.grid.size, format="csr")[numbers[self._shifted(c)].ravel()]
            for c in _CORNERS
        ]
        factors = [sparse.diags(each.ravel().astype(float)) for each in self.factors()]
        return sparse.vstack(rows_of(factors, cell), "csc")

    def box_matrix(self, precision: np.ndarray) -> BoxMatrix:
        diagonal = np.empty(self.grid.shape, np.float32)
        least = max(4, _RUN // diagonal[0].size)
        map_spans(lambda *span: _fill_diagonal(self.flat, diagonal, *span), len(diagonal), least)

        def add_product(x: np.ndarray, out: np.ndarray) -> None:
            map_spans(lambda *span: _add_product(self.flat, x, out, *span), len(x), least)

        return BoxMatrix(add_product, diagonal)

    def _shifted(self, corner: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(slice(k, k + n) for k, n in zip(corner, self.grid.shape, strict=True))


@kernel
def _fill_diagonal(factors: np.ndarray, out: np.ndarray, first: int, last: int) -> None:
    plane, row = out.shape[1] * out.shape[2], out.shape[2]
    # Each cell's shares, its three edges', and what the slice before has left. Cells at the end of
    # a row have no factors along it, so the next row may read them as its margin.
    work = np.zeros((7, plane + 2 * (row + 1 + WIDE)), np.float32)
    stride, shares = work.shape[1], advance(pointer(work), row + 1)
    for z in range(max(first - 1, 0), last):
        for i in range(0, plane, WIDE):
            m = load_halves(pointer(factors[z * plane :]), i, out.size, FACTORS)
            cell = (tensors.dot(m[0:3], m[0:3]) + tensors.dot(m[3:6], m[3:6])) * (1 / 16)
            face = 0.25 * tensors.dot(m[9:12], m[9:12])
            store_all(shares, i, stride, (cell, face, m[6] * m[6], m[7] * m[7], m[8] * m[8]))
        for i in range(0, plane, WIDE):
            a, b = load_all(shares, i - row - 1, stride, 5), load_all(shares, i - row, stride, 5)
            c, d = load_all(shares, i - 1, stride, 5), load_all(shares, i, stride, 5)
            deeper = (a[0] + b[0]) + (c[0] + d[0]) + d[2]
            own = (a[1] + b[1]) + (c[1] + d[1]) + (b[3] + d[3]) + (c[4] + d[4])
            store(shares, i + 6 * stride, load_wide(shares, i + 5 * stride) + deeper + own)
            store(shares, i + 5 * stride, deeper)
        if z >= first:
            source, target = work[6, row + 1 :], out[z].ravel()
            for i in range(plane):
                target[i] = source[i]


@kernel
def _add_product(
    factors: np.ndarray, x: np.ndarray, out: np.ndarray, first: int, last: int
) -> None:
    """``out += S^T S x`` on some slices."""
    plane, row = x.shape[1] * x.shape[2], x.shape[2]
    # Two slices of x, the pulls of each cell between them, and the sums for both slices. Zeros
    # before and after each let every neighbour be read.
    work = np.zeros((_ROWS + 4, plane + 2 * (row + 1 + WIDE)), np.float32)
    margin = row + 1
    for z in range(max(first - 1, 0), last):
        for k in range(2):
            source, target = x[min(z + k, len(x) - 1)].ravel(), work[k, margin:]
            for i in range(plane):
                target[i] = source[i]
        _sum_pulls(factors[z * plane :], x.size, plane, row, work)
        if z >= first:
            source, target = work[-2, margin:], out[z].ravel()
            for i in range(plane):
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
