"""Another operator, with the axes of its image and of its data in another order."""

from collections.abc import Callable, Sequence

import numpy as np

from astra_ep.operators.base import Operator


class Permuted(Operator):
    """``inner`` takes ``image.transpose(image_order)`` to ``data.transpose(data_order)``."""

    def __init__(
        self, inner: Operator, image_order: Sequence[int], data_order: Sequence[int]
    ) -> None:
        image_shape = np.take(inner.image_shape, np.argsort(image_order))
        data_shape = np.take(inner.data_shape, np.argsort(data_order))
        super().__init__(image_shape.tolist(), data_shape.tolist())
        self._inner, self._orders = inner, (image_order, data_order)
        self.precision, self.accuracy = inner.precision, inner.accuracy

    def forward(self, x: np.ndarray) -> np.ndarray:
        data = self._inner.forward(np.reshape(x, self.image_shape).transpose(self._orders[0]))
        return data.reshape(self._inner.data_shape).transpose(np.argsort(self._orders[1])).ravel()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._back(self._inner.adjoint, y)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._back(self._inner.gram_diagonal, weights)

    def _back(self, function: Callable[[np.ndarray], np.ndarray], y: np.ndarray) -> np.ndarray:
        image = function(np.reshape(y, self.data_shape).transpose(self._orders[1]))
        return image.reshape(self._inner.image_shape).transpose(np.argsort(self._orders[0])).ravel()
