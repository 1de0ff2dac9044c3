"""A cone beam whose detector's columns stay parallel to z, as on a circular or helical orbit.

A column of voxels then falls on two or three of the detector's columns, stretched along them by one
factor. So Joseph's weights separate, and each line is resampled in vectors.
"""

import copy

import numpy as np

from astra_ep.operators import cone_kernels
from astra_ep.operators.base import Operator
from astra_ep.operators.joseph import marching_axes
from astra_ep.runtime.simd import WIDE, aligned
from astra_ep.runtime.threads import current_pool, map_spans

_SLACK = 0.01  # of a voxel, by which the detector may lean
_STRIP = 4  # rows in one task; small ones keep every thread busy to the end
_AMPLE = 128  # views
_MOST_STRETCH = 8  # detector pixels a voxel, or voxels a pixel


class UprightCone(Operator):
    """It takes the arguments of `joseph.RayDriven`, for views that it `suits`."""

    precision = np.float32

    def __init__(
        self,
        shape: tuple[int, int, int],
        views: np.ndarray,
        detector: tuple[int, int],
        voxel: np.ndarray,
    ) -> None:
        super().__init__(shape, (detector[0], len(views), detector[1]))
        self._views, axes = views, marching_axes(views, detector, True)
        self._falling = bool(views[0, 3, 0] < 0)  # the kernels' rows rise
        rising = views.copy()
        if self._falling:
            rising[:, 1] += (detector[0] - 1) * views[:, 3]
            rising[:, 3] *= -1
        self._frames = np.c_[rising.reshape(-1, 12), axes]
        self._wanted = np.ones(shape[1:], bool)
        self._slants = _slants(rising, axes, detector, voxel)
        stretch = _stretches(shape, views)
        self._margin = WIDE * (int(1.6 * max(stretch.max(), 1 / stretch.min())) + 4)

    @staticmethod
    def suits(shape: tuple[int, int, int], views: np.ndarray, detector: tuple[int, int]) -> bool:
        """Return whether the detector is upright, and the volume well in front of the source."""
        across, up = views[:, 2], views[:, 3]
        lean = max(abs(across[:, 0]).max() * detector[1], abs(up[:, 1:]).max() * detector[0])
        if (
            lean > _SLACK
            or np.ptp(np.sign(up[:, 0]))
            or not marching_axes(views, detector, True).all()
        ):
            return False
        stretch = _stretches(shape, views)
        return bool(stretch.min() >= 1 / _MOST_STRETCH and stretch.max() <= _MOST_STRETCH)

    def forward(self, x: np.ndarray) -> np.ndarray:
        volume = np.ascontiguousarray(np.reshape(x, self.image_shape), np.float32)
        lines, data = self._lines(), np.empty(self.data_shape, np.float32)

        def project(first: int, last: int) -> None:
            cone_kernels.project(
                volume, self._frames, (first, last), self._margin, len(data), lines
            )
            self._exchange(lines, data, 0, (first, last))

        map_spans(project, len(self._views), 1)
        return data.ravel()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._back_project(y, 1)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """Of many views, some stand for all."""
        count, other = len(self._views), copy.copy(self)
        some = np.arange(min(count, _AMPLE)) * count // min(count, _AMPLE)
        other._views, other._frames = self._views[some], self._frames[some]
        other._slants = tuple(each[some] for each in self._slants)
        other.data_shape = self.data_shape[0], len(some), self.data_shape[2]
        weights = np.reshape(weights, self.data_shape)
        return other._back_project(np.add.reduceat(weights, some, 1, np.float32), 2)

    def sparing(self, mask: np.ndarray) -> Operator:
        other = copy.copy(self)
        other._wanted = np.ascontiguousarray(mask.any(0))
        return other

    def _back_project(self, y: np.ndarray, power: int) -> np.ndarray:
        data = np.require(np.reshape(y, self.data_shape), np.float32, ("C", "W"))
        lines, volume = self._lines(), np.empty(self.image_shape, np.float32)
        map_spans(lambda *views: self._exchange(lines, data, power, views), len(self._views), 1)
        arguments = lines, self._frames, self._margin, power, self._wanted, volume
        height = self.image_shape[1]
        strips = [(top, min(top + _STRIP, height)) for top in range(0, height, _STRIP)]
        current_pool().map(lambda rows: cone_kernels.back_project(*arguments, rows), strips)
        return volume.ravel()

    def _lines(self) -> np.ndarray:
        """Return zeros for the detector's columns, as (views, columns, whole vectors of rows)."""
        rows, views, columns = self.data_shape
        return aligned((views, columns, -(-rows // WIDE) * WIDE), np.float32, 0)

    def _exchange(
        self, lines: np.ndarray, data: np.ndarray, power: int, views: tuple[int, int]
    ) -> None:
        cone_kernels.exchange_rays(lines, self._falling, *self._slants, power, views, data)


def _slants(
    views: np.ndarray, axes: np.ndarray, detector: tuple[int, int], voxel: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return ``flat``, ``inverse`` and ``rise``, as `cone_kernels.exchange_rays` takes them."""
    source, first, across, up = views.swapaxes(0, 1)
    level = (first - source)[:, None] + np.arange(detector[1])[:, None] * across[:, None]
    rise = (level[:, :1, 0] + np.arange(detector[0]) * up[:, :1]) * voxel[0]
    steps = np.maximum(abs(level[np.arange(len(views)), :, axes]), 1e-9)
    flat = np.square(level[..., 1:] * voxel[1:]).sum(2) / steps**2
    return tuple(np.ascontiguousarray(each, np.float32) for each in (flat, 1 / steps, rise))


def _stretches(shape: tuple[int, int, int], views: np.ndarray) -> np.ndarray:
    """Return the slices from one detector row to the next, at the corners of a slice."""
    source, first, across, up = views.swapaxes(0, 1)
    normal = across[:, :0:-1] * [1, -1]
    corners = np.array([(y, x) for y in (-1, shape[1]) for x in (-1, shape[2])])
    depths = ((corners[:, None] - source[:, 1:]) * normal).sum(-1)
    return abs(up[:, 0]) * depths / ((first - source)[:, 1:] * normal).sum(-1)
