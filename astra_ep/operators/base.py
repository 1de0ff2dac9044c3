"""What every operator does, and the ones that need no arithmetic of their own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from astra_ep.runtime.threads import current_pool

Linear = Callable[[np.ndarray], np.ndarray]

_USUAL_AXES = {1: ("ray",), 2: ("view", "column"), 3: ("row", "view", "column")}


class Operator(ABC):
    """A linear map ``A`` from an image of any dimension to data. Threads may share it.

    A subclass needs `forward`, `adjoint` and `gram_diagonal`. Each takes its array in shape or
    flat, and returns a flat one.

    Parameters
    ----------
    image_shape, data_shape : tuple of int
    axes : tuple of str, optional
        The names of the data's axes. "column" runs along a detector, "row" across it, and "view"
        over the projections; "ray" has no order. If omitted they are ASTRA's: ("ray",),
        ("view", "column") or ("row", "view", "column").
    """

    block_width = 2
    """How many right-hand sides a solver should carry in each `forward_block`."""

    stored_entries: int | None = None
    """The size of the matrix, if it is stored."""

    halves = False
    """Whether `halved` gives an operator."""

    precision: type = np.float64
    """The floating-point type that it computes in, and so the one to keep its arrays in."""

    def __init__(
        self,
        image_shape: Sequence[int],
        data_shape: Sequence[int],
        axes: Sequence[str] | None = None,
    ) -> None:
        self.image_shape = tuple(int(n) for n in image_shape)
        self.data_shape = tuple(int(n) for n in data_shape)
        self.axes = tuple(axes or _USUAL_AXES.get(len(self.data_shape), ()))
        if len(self.axes) != len(self.data_shape):
            raise ValueError(f"axes: expected a name for each of {self.data_shape}, got {axes!r}")

    @property
    def has_views(self) -> bool:
        """Whether the data are (views, columns) or (rows, views, columns)."""
        return self.axes in (_USUAL_AXES[2], _USUAL_AXES[3])

    @property
    def pixel_count(self) -> int:
        """The number of columns of ``A``."""
        return math.prod(self.image_shape)

    @property
    def ray_count(self) -> int:
        """The number of rows of ``A``."""
        return math.prod(self.data_shape)

    @abstractmethod
    def forward(self, x: np.ndarray) -> np.ndarray:
        """Return ``A x``."""

    @abstractmethod
    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """Return ``A^T y``: the exact transpose, which conjugate gradients need."""

    @abstractmethod
    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """Return ``diag(A^T diag(weights) A)``. It steers solvers, so an estimate will do."""

    def forward_block(self, x: np.ndarray) -> np.ndarray:
        """Return ``A x`` for each column of a (pixels, count) array."""
        return _by_column(self.forward, x, self.ray_count)

    def adjoint_block(self, y: np.ndarray) -> np.ndarray:
        """Return ``A^T y`` for each column of a (rays, count) array."""
        return _by_column(self.adjoint, y, self.pixel_count)

    def matrix(self) -> sparse.csc_matrix:
        """Return ``A`` as a double-precision SciPy matrix. Unless stored, it is slow to make."""
        units = (np.eye(1, self.pixel_count, k)[0] for k in range(self.pixel_count))
        columns = [sparse.csc_matrix(self.forward(unit)[:, None], dtype=float) for unit in units]
        return sparse.hstack(columns, format="csc")

    def restricted(self, pixels: np.ndarray) -> "Operator":
        """Return ``A[:, pixels]``, for ascending indices into the flat image."""
        return Restricted(self, pixels)

    def sparing(self, mask: np.ndarray) -> "Operator":
        """Return an operator whose back projections need only be right inside a mask."""
        return self

    def binned(self, members: np.ndarray) -> "tuple[Operator, np.ndarray] | None":
        """Return a cheaper operator for a coarse start, or None if there is none.

        Its pixel k stands for the pixels ``members[k]``, where -1 is no pixel. With it comes,
        for each ray of this operator, the new ray into which it is summed, or -1 for none.
        """
        return None

    def halved(self) -> "tuple[Operator, np.ndarray] | None":
        """Return the same for the whole image, with its pixels merged in pairs along each axis."""
        return None


class Identity(Operator):
    """The pixels themselves."""

    def __init__(self, size: int) -> None:
        super().__init__((size,), (size,))

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.ravel(x)

    adjoint = gram_diagonal = forward  # type: ignore[assignment]

    def adjoint_block(self, y: np.ndarray) -> np.ndarray:
        return y

    def matrix(self) -> sparse.csc_matrix:
        return sparse.identity(self.pixel_count, format="csc")


class FunctionOperator(Operator):
    """An operator with no stored matrix: two functions from a flat array to a flat array."""

    def __init__(
        self,
        forward: Linear,
        adjoint: Linear,
        image_shape: Sequence[int],
        sinogram_shape: Sequence[int],
    ) -> None:
        super().__init__(image_shape, sinogram_shape)
        self._forward, self._adjoint = forward, adjoint
        # With random signs, |A z|^2 estimates the sum of the squared entries.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.pixel_count)
        total = self.forward(np.ones(self.pixel_count)).sum()
        self._typical_entry = np.square(self.forward(signs)).sum() / total if total else 0.0

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._forward(np.reshape(x, self.pixel_count)), float)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(self._adjoint(np.reshape(y, self.ray_count)), float)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """Return an estimate, which takes all entries to be of one size."""
        return self._typical_entry * self.adjoint(weights)


class Restricted(Operator):
    """Another operator on images that are zero but for some pixels."""

    def __init__(self, whole: Operator, pixels: np.ndarray) -> None:
        super().__init__((len(pixels),), whole.data_shape, whole.axes)
        self.precision, self.halves = whole.precision, whole.halves
        self._inside = np.zeros(whole.pixel_count, bool)
        self._inside[pixels] = True
        self.whole = whole.sparing(self._inside.reshape(whole.image_shape))

    def forward(self, x: np.ndarray) -> np.ndarray:
        image = np.zeros(self.whole.pixel_count, np.result_type(x, np.float32))
        image[self._inside] = x
        return np.ravel(self.whole.forward(image))

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return np.ravel(self.whole.adjoint(y))[self._inside]

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return np.ravel(self.whole.gram_diagonal(weights))[self._inside]

    def binned(self, members: np.ndarray) -> tuple[Operator, np.ndarray] | None:
        if (halved := self.whole.halved()) is None:
            return None
        coarse, ray_group = halved
        places = np.unravel_index(
            np.flatnonzero(self._inside)[members.max(1)], self.whole.image_shape
        )
        pixels = np.ravel_multi_index([each // 2 for each in places], coarse.image_shape)
        return coarse.restricted(pixels), ray_group


def _by_column(function: Linear, block: np.ndarray, count: int) -> np.ndarray:
    """Apply a linear function to each column that is not all zero."""
    out = np.zeros((count, block.shape[1]), block.dtype)

    def fill(column: int) -> None:
        out[:, column] = function(np.ascontiguousarray(block[:, column]))

    current_pool().map(fill, np.flatnonzero(block.any(0)).tolist())
    return out
