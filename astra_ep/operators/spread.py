"""Rays that are wider or narrower than a projector takes them to be.

Both come to a symmetric filter on the volume. A detector's blur is the same blur of the object. And
a linear spline spreads each slice by a variance of 1/6, so an image that fits sharper data
overshoots at every level face; three taps take that back (Unser and Daubechies, 1997).
"""

import numpy as np
from scipy import ndimage

from astra_ep.operators.base import Operator
from astra_ep.operators.beam import Beam


class SpreadRays(Operator):
    """Another operator, after the filter for a beam's ``blur`` and ``sharp`` slices."""

    precision = np.float32

    def __init__(self, plain: Operator, views: Beam) -> None:
        super().__init__(plain.image_shape, plain.data_shape)
        self._plain, self._views, self.accuracy = plain, views, plain.accuracy

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._plain.forward(self._filtered(x))

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._filtered(self._plain.adjoint(y))

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """A voxel's shadow loses energy as it widens, down the detector and across it."""
        down, *across = np.square(self._views.blur)
        return self._plain.gram_diagonal(weights) / float(
            np.sqrt((1 + 12 * down) * (1 + 3 * sum(across)))
        )

    def _filtered(self, x: np.ndarray) -> np.ndarray:
        volume: np.ndarray = np.asarray(x, np.float32).reshape(self._views.shape)
        if self._views.sharp:
            volume = volume - np.diff(volume, 2, 0, volume[:1], volume[-1:]) / 12
        return np.ravel(ndimage.gaussian_filter(volume, self._views.blur))
