"""The pixels being reconstructed and the edges between them."""

import numpy as np
from scipy import sparse

STEPS = ((0, 1), (1, 0), (1, 1), (1, -1))
"""The (row, column) step of a pixel's four edges: right, down, down-right and down-left."""


class Grid:
    """The pixels inside a mask, numbered row by row.

    Pixel quantities have shape ``(size,)`` and edge quantities ``(size, 4)``, in the order of
    `STEPS`. An edge that leaves the mask leads back to its own pixel, so its difference is zero.

    Attributes
    ----------
    mask : (rows, columns) bool array
    columns : (size,) array
        Each pixel's index in the flattened image.
    index : (rows, columns) array
        Each pixel's number, -1 outside the mask.
    neighbours : (size, 8) array
        The pixel at the end of each step, then at the end of each reversed step.
    has_edge : (size, 4) bool array
    """

    def __init__(self, mask: np.ndarray) -> None:
        self.mask = np.ascontiguousarray(mask, dtype=bool)
        self.columns = np.flatnonzero(self.mask)
        self.size = len(self.columns)
        own = np.arange(self.size, dtype=np.int32)
        self.index = np.full(self.mask.shape, -1, np.int32)
        self.index[self.mask] = own
        rows, columns = self.mask.shape
        padded = np.pad(self.index, 1, constant_values=-1)
        self.neighbours = np.empty((self.size, 8), np.int32)
        for k, (down, right) in enumerate(STEPS + tuple((-r, -c) for r, c in STEPS)):
            found = padded[1 + down : 1 + down + rows, 1 + right : 1 + right + columns][self.mask]
            self.neighbours[:, k] = np.where(found < 0, own, found)
        self._ends = self.neighbours[:, :4].astype(np.intp)
        self.has_edge = self._ends != own[:, None]

    def image(self, values: np.ndarray, outside: float = 0) -> np.ndarray:
        """Lay ``(size, ...)`` values out as ``(rows, columns, ...)``."""
        image = np.full(self.mask.shape + values.shape[1:], outside, values.dtype)
        image.reshape(-1, *values.shape[1:])[self.columns] = values
        return image

    def differences(self, values: np.ndarray) -> np.ndarray:
        """Return ``R x``: each edge's far end minus its near end."""
        return values[self._ends] - values[:, None]

    def spread(self, edge_values: np.ndarray) -> np.ndarray:
        """Return ``R^T g``."""
        arriving = np.bincount(self._ends.ravel(), edge_values.ravel(), self.size)
        return arriving - edge_values.sum(1)

    def difference_matrix(self) -> sparse.csr_matrix:
        """Return ``R``, with a row for each of the ``4 * size`` edges."""
        identity = sparse.identity(self.size, format="csr")
        return identity[self._ends.ravel()] - identity[np.repeat(np.arange(self.size), 4)]
