"""An operator whose sparse matrix is stored."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from astra_ep.operators import binning, stored_kernels
from astra_ep.operators.base import Operator
from astra_ep.runtime.simd import VECTOR_BYTES, aligned
from astra_ep.runtime.threads import current_pool, even_spans, map_spans

_MOST_PARTS = 16


class StoredOperator(Operator):
    """A sparse matrix stored by pixel: column j meets ``rays[starts[j]:starts[j + 1]]``.

    Pixel k is column ``columns[k]``, so a restriction needs no copy of the matrix.
    """

    def __init__(
        self,
        starts: np.ndarray,
        rays: np.ndarray,
        values: np.ndarray,
        image_shape: Sequence[int],
        sinogram_shape: Sequence[int],
    ) -> None:
        super().__init__(image_shape, sinogram_shape)
        self.starts, self.rays, self.values = self.arrays = starts, rays, values
        self.columns = np.arange(self.pixel_count)
        self.stored_entries = len(rays)

    @classmethod
    def from_matrix(
        cls,
        matrix: sparse.spmatrix,
        image_shape: Sequence[int],
        sinogram_shape: Sequence[int] | None = None,
    ) -> "StoredOperator":
        """Copy a (rays, pixels) SciPy matrix, in single precision if that loses nothing."""
        by_pixel = sparse.csc_matrix(matrix, dtype=np.float64, copy=True)
        by_pixel.sum_duplicates()
        by_pixel.eliminate_zeros()
        single = by_pixel.data.astype(np.float32)
        found = cls(
            by_pixel.indptr.astype(np.int64),
            by_pixel.indices.astype(np.uint16 if by_pixel.shape[0] <= 2**16 else np.uint32),
            single if np.array_equal(single, by_pixel.data) else by_pixel.data,
            image_shape,
            sinogram_shape or (by_pixel.shape[0],),
        )
        if found.has_views and not _side_by_side(by_pixel, found):
            found.axes = ("ray",) * len(found.axes)
        return found

    @property
    def nbytes(self) -> int:
        """The memory that the matrix takes."""
        return sum(array.nbytes for array in self.arrays)

    def forward(self, x: np.ndarray) -> np.ndarray:
        x = np.ascontiguousarray(np.reshape(x, self.pixel_count), float)
        return self._summed(stored_kernels.project_one, x)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._gathered(y, 1)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._gathered(weights, 2)

    def forward_block(self, x: np.ndarray) -> np.ndarray:
        block = _whole_vectors(x, self.pixel_count)
        return self._summed(stored_kernels.project, block)[:, : x.shape[1]]

    def adjoint_block(self, y: np.ndarray) -> np.ndarray:
        block, matrix = _whole_vectors(y, self.ray_count), (self.arrays, self.columns)
        out = aligned((self.pixel_count, block.shape[1]), block.dtype)
        map_spans(lambda *span: stored_kernels.back_project(*matrix, span, block, out), len(out))
        return out[:, : y.shape[1]]

    def matrix(self) -> sparse.csc_matrix:
        arrays = (self.values.astype(float), self.rays.astype(np.int64), self.starts.copy())
        whole = sparse.csc_matrix(arrays, shape=(self.ray_count, len(self.starts) - 1))
        return whole if whole.shape[1] == self.pixel_count else whole[:, self.columns]

    def restricted(self, pixels: np.ndarray) -> "StoredOperator":
        part = copy.copy(self)
        part.columns, part.image_shape = self.columns[pixels], (len(pixels),)
        return part

    def binned(self, members: np.ndarray) -> tuple[Operator, np.ndarray]:
        ray_group, shape = binning.paired_columns(self.data_shape, self.axes)
        columns = np.where(members < 0, -1, self.columns[members])
        arrays = binning.merged(self.arrays, columns, ray_group)
        coarse = StoredOperator(*arrays, (len(members),), shape)
        coarse.axes = self.axes
        return coarse, ray_group

    def _gathered(self, y: np.ndarray, power: int) -> np.ndarray:
        y = np.ascontiguousarray(np.reshape(y, self.ray_count), float)
        out, matrix = np.empty(self.pixel_count), (self.arrays, self.columns)
        map_spans(
            lambda *span: stored_kernels.back_project_one(*matrix, span, power, y, out), len(out)
        )
        return out

    def _summed(self, project: Callable[..., None], x: np.ndarray) -> np.ndarray:
        # The parts depend on the problem alone, so any number of threads gives the same sums.
        entries = len(self.rays) * len(self.columns) / (len(self.starts) - 1)
        parts = 2 ** int(np.log2(np.clip(entries / self.ray_count / 100, 1, _MOST_PARTS)))
        parts = max(parts, 2 if entries > 400_000 else 1)

        def part(span: tuple[int, int]) -> np.ndarray:
            out = aligned((self.ray_count, *x.shape[1:]), x.dtype, 0)
            project(self.arrays, self.columns, span, x, out)
            return out

        total, *others = current_pool().map(part, even_spans(len(x), parts))
        for other in others:
            total += other
        return total


def _side_by_side(matrix: sparse.csc_matrix, operator: Operator) -> bool:
    """Return whether each ray runs beside the next, as along a detector, unlike random ones."""
    places = np.indices(operator.image_shape).reshape(len(operator.image_shape), -1)
    shadows = matrix @ (places - places.mean(1, keepdims=True)).T
    lines = shadows.reshape(-1, operator.data_shape[-1], len(places))
    return lines.shape[1] < 8 or bool(np.square(np.diff(lines, axis=1)).mean() <= lines.var())


def _whole_vectors(block: np.ndarray, rows: int) -> np.ndarray:
    """Return a contiguous block of floats whose rows fill whole vectors, as the kernels need."""
    if block.ndim != 2 or len(block) != rows:
        raise ValueError(f"expected a block of shape ({rows}, count), got {block.shape}")
    block = np.ascontiguousarray(block, np.float32 if block.dtype == np.float32 else float)
    missing = -block.shape[1] % (VECTOR_BYTES // block.itemsize)
    if not missing:
        return block
    padded = aligned((rows, block.shape[1] + missing), block.dtype, 0)
    padded[:, :-missing] = block
    return padded
