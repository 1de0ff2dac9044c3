"""An operator whose data pass through a filter."""

from typing import Protocol

import numpy as np
from scipy import sparse

from astra_ep.operators.base import Operator


class RayFilter(Protocol):
    """A linear map ``F`` from the rays to themselves, on (count, rays) arrays."""

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return ``F`` times each row."""

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """Return ``F^T`` times each row."""


class Filtered(Operator):
    """``F A``, where ``F`` differs from the identity in few directions."""

    def __init__(self, plain: Operator, ray_filter: RayFilter) -> None:
        super().__init__(plain.image_shape, plain.data_shape, plain.axes)
        self.plain, self.filter = plain, ray_filter
        self.precision, self.views = plain.precision, plain.views

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self.filter.apply(self.plain.forward(x)[None])[0]

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.plain.adjoint(self.filter.transposed(np.reshape(y, (1, -1)))[0])

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self.plain.gram_diagonal(weights)

    def forward_block(self, x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.filter.apply(self.plain.forward_block(x).T).T)

    def adjoint_block(self, y: np.ndarray) -> np.ndarray:
        return self.plain.adjoint_block(self.filter.transposed(y.T).T)

    def matrix(self) -> sparse.csc_matrix:
        return sparse.csc_matrix(self.filter.apply(self.plain.matrix().T.toarray()).T)


def unfiltered(operator: Operator) -> Operator:
    """Return ``A`` of ``F A``, or of ``A``."""
    return operator.plain if isinstance(operator, Filtered) else operator


def filtered(operator: Operator, data: np.ndarray) -> np.ndarray:
    """Return flat data as an operator's filter leaves them, if it has one."""
    return operator.filter.apply(data[None])[0] if isinstance(operator, Filtered) else data
