"""A 3D operator whose detector pixels each average several rays."""

import numpy as np

from astra_ep.operators.base import Operator


class Supersampled(Operator):
    """``fine`` has ``count`` times as many detector rows and columns."""

    def __init__(self, fine: Operator, count: int) -> None:
        rows, views, columns = fine.data_shape
        super().__init__(fine.image_shape, (rows // count, views, columns // count))
        self._fine, self._count, self.precision = fine, count, fine.precision

    def forward(self, x: np.ndarray) -> np.ndarray:
        rows, views, columns = self.data_shape
        return (
            self._fine.forward(x)
            .reshape(rows, self._count, views, columns, -1)
            .mean((1, 4))
            .ravel()
        )

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._fine.adjoint(self._spread(y))

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """Return the mean over the rays of their squares, which is a little too high."""
        return self._fine.gram_diagonal(self._spread(weights))

    def _spread(self, y: np.ndarray) -> np.ndarray:
        share = np.reshape(y, self.data_shape).astype(self.precision) / self._count**2
        return share.repeat(self._count, 2).repeat(self._count, 0)
