"""Another operator, with the axes of its image and of its data in another order."""

from collections.abc import Callable, Sequence

import numpy as np

from astra_ep.operators.base import Operator


class Permuted(Operator):
    """``inner`` takes ``image.transpose(image_order)`` to ``data.transpose(data_order)``."""

    def __init__(
        self, inner: Operator, image_order: Sequence[int], data_order: Sequence[int]
    ) -> None:
        self._inner, self._orders, self.precision = (
            inner,
            (image_order, data_order),
            inner.precision,
        )
        self.accuracy = inner.accuracy
        shapes = inner.image_shape, inner.data_shape
        image, data = (
            np.take(s, np.argsort(order)) for s, order in zip(shapes, self._orders, strict=True)
        )
        super().__init__(image.tolist(), data.tolist())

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
