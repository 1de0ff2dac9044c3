"""Rays between slices, without the blur that interpolating them adds.

A linear spline spreads each slice by a variance of 1/6. Where the data are sharper than that, an
image that fits them overshoots at every level face. Three taps take the variance back (a
quasi-interpolant; Unser and Daubechies, 1997).
"""

import numpy as np

from astra_ep.operators.base import Operator


class Sharpened(Operator):
    """Another operator, after that filter."""

    precision = np.float32

    def __init__(self, plain: Operator) -> None:
        super().__init__(plain.image_shape, plain.data_shape)
        self._plain = plain

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._plain.forward(self.filtered(x))

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.filtered(self._plain.adjoint(y))

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._plain.gram_diagonal(weights)

    def filtered(self, x: np.ndarray) -> np.ndarray:
        """Return a flat volume after the filter, which is symmetric."""
        volume = np.reshape(x, self.image_shape)
        bends = np.diff(volume, 2, 0, volume[:1], volume[-1:])
        return np.ravel(volume - bends / 12)
