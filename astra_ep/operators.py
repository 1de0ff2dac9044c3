"""The linear map from pixels to rays, stored or given as two functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse

from astra_ep.kernels import projections
from astra_ep.runtime.simd import LANES, aligned
from astra_ep.runtime.threads import ThreadPool

_MOST_PARTS = 16


class Operator(ABC):
    """A projection operator ``A``. It is immutable, so threads may share it.

    The block methods see only the flattened pixels ``columns``, and take C-contiguous arrays
    whose rows hold several right-hand sides and fill whole 32-byte vectors.
    """

    probes: int
    """How many right-hand sides beside the first are cheap enough to carry in each product."""

    def __init__(self, image_shape: tuple[int, ...], sinogram_shape: tuple[int, ...]) -> None:
        self.image_shape = tuple(int(n) for n in image_shape)
        self.sinogram_shape = tuple(int(n) for n in sinogram_shape)
        self.pixel_count = int(np.prod(self.image_shape))
        self.ray_count = int(np.prod(self.sinogram_shape))

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Return ``A x`` as a flat array."""
        block = _as_block(x, self.pixel_count)
        return self.project(block, np.arange(self.pixel_count), ThreadPool(1))[:, 0].copy()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """Return ``A^T y`` as a flat array."""
        block = _as_block(y, self.ray_count)
        return self.back_project(block, np.arange(self.pixel_count), ThreadPool(1))[:, 0].copy()

    @abstractmethod
    def project(self, x: np.ndarray, columns: np.ndarray, pool: ThreadPool) -> np.ndarray:
        """Return ``A x`` for a block."""

    @abstractmethod
    def back_project(self, y: np.ndarray, columns: np.ndarray, pool: ThreadPool) -> np.ndarray:
        """Return ``A^T y`` for a block."""

    @abstractmethod
    def gram_diagonal(
        self, weights: np.ndarray, columns: np.ndarray, pool: ThreadPool
    ) -> np.ndarray:
        """Return ``diag(A^T diag(weights) A)``."""


def _as_block(values: np.ndarray, count: int) -> np.ndarray:
    block = np.zeros((count, 4))
    block[:, 0] = np.reshape(values, count)
    return block


class StoredOperator(Operator):
    """A sparse matrix stored by pixel: pixel j meets ``rays[starts[j]:starts[j + 1]]``."""

    probes = LANES - 1

    def __init__(
        self,
        starts: np.ndarray,
        rays: np.ndarray,
        values: np.ndarray,
        image_shape: tuple[int, ...],
        sinogram_shape: tuple[int, ...],
    ) -> None:
        super().__init__(image_shape, sinogram_shape)
        self.starts, self.rays, self.values = starts, rays, values
        self._arrays = (starts, rays, values)

    @classmethod
    def from_matrix(
        cls,
        matrix: sparse.spmatrix,
        image_shape: tuple[int, ...],
        sinogram_shape: tuple[int, ...] | None = None,
    ) -> "StoredOperator":
        """Copy a (rays, pixels) SciPy matrix, in single precision if that loses nothing."""
        by_pixel = sparse.csc_matrix(matrix, dtype=np.float64, copy=True)
        by_pixel.sum_duplicates()
        by_pixel.eliminate_zeros()
        single = by_pixel.data.astype(np.float32)
        return cls(
            by_pixel.indptr.astype(np.int64),
            by_pixel.indices.astype(np.uint16 if by_pixel.shape[0] <= 2**16 else np.uint32),
            single if np.array_equal(single, by_pixel.data) else by_pixel.data,
            image_shape,
            sinogram_shape or (by_pixel.shape[0],),
        )

    @property
    def nbytes(self) -> int:
        """The memory that the matrix takes."""
        return sum(array.nbytes for array in self._arrays)

    def matrix(self) -> sparse.csc_matrix:
        """Return a copy as a double-precision SciPy matrix."""
        arrays = (self.values.astype(float), self.rays.astype(np.int64), self.starts.copy())
        return sparse.csc_matrix(arrays, shape=(self.ray_count, self.pixel_count))

    def project(self, x: np.ndarray, columns: np.ndarray, pool: ThreadPool) -> np.ndarray:
        # The parts depend on the problem alone, so any number of threads gives the same sums.
        entries = len(self.rays) * len(columns) / self.pixel_count
        parts = 2 ** int(np.log2(np.clip(entries / self.ray_count / 100, 1, _MOST_PARTS)))
        parts = max(parts, 2 if entries > 400_000 else 1)

        def part(k: int) -> np.ndarray:
            out = aligned((self.ray_count, x.shape[1]), x.dtype, 0)
            first, last = len(x) * k // parts, len(x) * (k + 1) // parts
            projections.project(self._arrays, columns, first, last, x, out)
            return out

        total, *others = pool.map(part, range(parts))
        for other in others:
            total += other
        return total

    def back_project(self, y: np.ndarray, columns: np.ndarray, pool: ThreadPool) -> np.ndarray:
        out = aligned((len(columns), y.shape[1]), y.dtype)
        pool.map(
            lambda span: projections.back_project(self._arrays, columns, *span, y, out),
            pool.spans(len(columns)),
        )
        return out

    def gram_diagonal(
        self, weights: np.ndarray, columns: np.ndarray, pool: ThreadPool
    ) -> np.ndarray:
        out = np.empty(len(columns))
        pool.map(
            lambda span: projections.weighted_squares(self._arrays, columns, *span, weights, out),
            pool.spans(len(columns)),
        )
        return out


class FunctionOperator(Operator):
    """An operator with no stored matrix: two functions from a flat array to a flat array."""

    probes = 1

    def __init__(
        self,
        forward: Callable[[np.ndarray], np.ndarray],
        adjoint: Callable[[np.ndarray], np.ndarray],
        image_shape: tuple[int, ...],
        sinogram_shape: tuple[int, ...],
    ) -> None:
        super().__init__(image_shape, sinogram_shape)
        self._forward, self._adjoint = forward, adjoint
        # With random signs, |A z|^2 estimates the sum of the squared entries.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.pixel_count)
        total = self.forward(np.ones(self.pixel_count)).sum()
        self._typical_entry = np.square(self.forward(signs)).sum() / total if total else 0.0

    def project(self, x: np.ndarray, columns: np.ndarray, pool: ThreadPool) -> np.ndarray:
        def project_lane(values: np.ndarray) -> np.ndarray:
            image = np.zeros(self.pixel_count, x.dtype)
            image[columns] = values
            return self._forward(image)

        return _by_lane(project_lane, x, self.ray_count, pool)

    def back_project(self, y: np.ndarray, columns: np.ndarray, pool: ThreadPool) -> np.ndarray:
        return _by_lane(lambda values: self._adjoint(values)[columns], y, len(columns), pool)

    def gram_diagonal(
        self, weights: np.ndarray, columns: np.ndarray, pool: ThreadPool
    ) -> np.ndarray:
        return self._typical_entry * self.adjoint(weights)[columns]


def _by_lane(
    function: Callable[[np.ndarray], np.ndarray], block: np.ndarray, count: int, pool: ThreadPool
) -> np.ndarray:
    """Apply a linear function to each lane that is not all zero."""
    out = np.zeros((count, block.shape[1]), block.dtype)

    def fill(lane: int) -> None:
        out[:, lane] = function(np.ascontiguousarray(block[:, lane]))

    pool.map(fill, np.flatnonzero(block.any(0)).tolist())
    return out
