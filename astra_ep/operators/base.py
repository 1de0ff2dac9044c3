"""What every operator does, and the ones that need no arithmetic of their own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from astra_ep.operators.beam import Beam
from astra_ep.operators.grid import Grid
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

    views: Beam | None = None
    """The geometry of the rays, if it is known."""

    whole: "Operator | None" = None
    """The operator on the whole image, if this one is a restriction of it."""

    accuracy = 0.0
    """Outputs below this share of the largest may be ringing, where the true ones are zero."""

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

    def normal(self, x: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Return ``A^T diag(weights) A x``."""
        return self.adjoint(np.ravel(weights) * self.forward(np.ravel(x)))

    def inverse(self, y: np.ndarray) -> np.ndarray | None:
        """Return the whole image by FBP or FDK, or None unless the views circle an axis."""
        from astra_ep.operators.inverse import filtered_back_projection

        image = filtered_back_projection(self.views, y) if self.views else None
        return image if image is None or len(self.axes) == 3 else image[0]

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


class Restricted(Operator):
    """Another operator on images that are zero but for some pixels."""

    whole: Operator

    def __init__(self, whole: Operator, pixels: np.ndarray) -> None:
        super().__init__((len(pixels),), whole.data_shape, whole.axes)
        self.precision, self.halves = whole.precision, whole.halves
        self.views, self.accuracy = whole.views, whole.accuracy
        inside = np.zeros(whole.image_shape, bool)
        inside.reshape(-1)[pixels] = True
        self._grid, self.whole = Grid(inside), whole.sparing(inside)

    def forward(self, x: np.ndarray) -> np.ndarray:
        x = np.asarray(x, np.result_type(x, np.float32))
        return np.ravel(self.whole.forward(self._grid.box(x).ravel()))

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._grid.values(self.whole.adjoint(y))

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._grid.values(self.whole.gram_diagonal(weights))

    def binned(self, members: np.ndarray) -> tuple[Operator, np.ndarray] | None:
        if (halved := self.whole.halved()) is None:
            return None
        coarse, ray_group = halved
        places = np.unravel_index(self._grid.pixels[members.max(1)], self._grid.shape)
        pixels = np.ravel_multi_index([each // 2 for each in places], coarse.image_shape)
        return coarse.restricted(pixels), ray_group


def _by_column(function: Linear, block: np.ndarray, count: int) -> np.ndarray:
    """Apply a linear function to each column that is not all zero."""
    out = np.zeros((count, block.shape[1]), block.dtype)

    def fill(column: int) -> None:
        out[:, column] = function(np.ascontiguousarray(block[:, column]))

    current_pool().map(fill, np.flatnonzero(block.any(0)).tolist())
    return out
