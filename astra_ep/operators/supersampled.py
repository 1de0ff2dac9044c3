"""A 3D operator whose detector pixels each average several rays."""

import numpy as np

from astra_ep.operators.base import Operator


class Supersampled(Operator):
    """``fine`` has a multiple of the detector rows and columns of ``data_shape``."""

    def __init__(self, fine: Operator, data_shape: tuple[int, int, int]) -> None:
        super().__init__(fine.image_shape, data_shape)
        self._fine, self.precision, self.accuracy = fine, fine.precision, fine.accuracy
        self._high, _, self._wide = np.floor_divide(fine.data_shape, data_shape).tolist()

    def forward(self, x: np.ndarray) -> np.ndarray:
        rows, views, columns = self.data_shape
        return (
            self._fine.forward(x).reshape(rows, -1, views, columns, self._wide).mean((1, 4)).ravel()
        )

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._fine.adjoint(self._spread(y))

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """Return the mean over the rays of their squares, which is a little too high."""
        return self._fine.gram_diagonal(self._spread(weights))

    def _spread(self, y: np.ndarray) -> np.ndarray:
        share = np.reshape(y, self.data_shape).astype(self.precision) / (self._high * self._wide)
        return share.repeat(self._wide, 2).repeat(self._high, 0)
