"""A cone beam whose detector's columns stay parallel to z, as on a circular or helical orbit.

A column of voxels then falls on two or three of the detector's columns, stretched along them by one
factor. So Joseph's weights separate, and each line is resampled in vectors.
"""

import copy

import numpy as np

from astra_ep.operators import cone_kernels
from astra_ep.operators.base import Operator
from astra_ep.operators.beam import SLACK, Beam
from astra_ep.runtime.simd import WIDE, aligned
from astra_ep.runtime.threads import current_pool, map_spans

_STRIP = 4  # rows in one task; small ones keep every thread busy to the end
_AMPLE = 128  # views
_MOST_STRETCH = 8  # detector pixels a voxel, or voxels a pixel


class UprightCone(Operator):
    """The same map as `joseph.RayDriven`, for a beam that it `suits`."""

    precision = np.float32

    def __init__(self, views: Beam) -> None:
        super().__init__(views.shape, views.data_shape)
        axes = views.marching_axes
        self._falling = bool(views.vectors[0, 3, 0] < 0)  # the kernels' rows rise
        rows = range(views.detector[0])
        rising = views.part(range(views.shape[0]), rows[::-1] if self._falling else rows)
        self._frames = np.c_[rising.vectors.reshape(-1, 12), axes]
        self._wanted = np.ones(views.shape[1:], bool)
        self._slants, stretch = _slants(rising, axes), _stretches(views)
        self._margin = WIDE * (int(1.6 * max(stretch.max(), 1 / stretch.min())) + 4)

    @staticmethod
    def suits(views: Beam) -> bool:
        """Return whether the detector is upright, and the volume well in front of the source."""
        across, up, (rows, columns) = views.vectors[:, 2], views.vectors[:, 3], views.detector
        lean = max(abs(across[:, 0]).max() * columns, abs(up[:, 1:]).max() * rows)
        if lean > SLACK or np.ptp(np.sign(up[:, 0])) or not views.marching_axes.all():
            return False
        stretch = _stretches(views)
        return bool(stretch.min() >= 1 / _MOST_STRETCH and stretch.max() <= _MOST_STRETCH)

    def forward(self, x: np.ndarray) -> np.ndarray:
        volume = np.ascontiguousarray(np.reshape(x, self.image_shape), np.float32)
        lines, data = self._lines(), np.empty(self.data_shape, np.float32)

        def project(*views: int) -> None:
            cone_kernels.project(volume, self._frames, views, self._margin, len(data), lines)
            self._exchange(lines, data, 0, views)

        map_spans(project, len(self._frames), 1)
        return data.ravel()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._back_project(y, 1)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """Of many views, some stand for all."""
        count, other = len(self._frames), copy.copy(self)
        some = np.arange(min(count, _AMPLE)) * count // min(count, _AMPLE)
        other._frames = self._frames[some]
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
        map_spans(lambda *views: self._exchange(lines, data, power, views), len(self._frames), 1)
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
        self, lines: np.ndarray, data: np.ndarray, power: int, views: tuple[int, ...]
    ) -> None:
        cone_kernels.exchange_rays(lines, self._falling, *self._slants, power, views, data)


def _slants(views: Beam, axes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return ``flat``, ``inverse`` and ``rise``, as `cone_kernels.exchange_rays` takes them."""
    source, first, across, up = views.vectors.swapaxes(0, 1)
    level = (first - source)[:, None] + np.arange(views.detector[1])[:, None] * across[:, None]
    rise = (level[:, :1, 0] + np.arange(views.detector[0]) * up[:, :1]) * views.voxel[0]
    steps = np.maximum(abs(level[np.arange(len(axes)), :, axes]), 1e-9)
    flat = np.square(level[..., 1:] * views.voxel[1:]).sum(2) / steps**2
    return tuple(np.ascontiguousarray(each, np.float32) for each in (flat, 1 / steps, rise))


def _stretches(views: Beam) -> np.ndarray:
    """Return the slices from one detector row to the next, at the corners of a slice."""
    source, first, across, up = views.vectors.swapaxes(0, 1)
    normal = across[:, :0:-1] * [1, -1]
    depths = ((views.corners[:, None] - source[:, 1:]) * normal).sum(-1)
    return abs(up[:, 0]) * depths / ((first - source)[:, 1:] * normal).sum(-1)
