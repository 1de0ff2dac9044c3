"""A cone beam whose detector's columns stay parallel to z, as on a circular or helical orbit.

A column of voxels then falls on two or three of the detector's columns, stretched along them by one
factor. So Joseph's weights separate, and each line is resampled in vectors.
"""

import numpy as np

from astra_ep.operators import cone_kernels
from astra_ep.operators.base import Operator
from astra_ep.operators.joseph import marching_axes
from astra_ep.runtime.simd import WIDE, aligned
from astra_ep.runtime.threads import map_spans

_SLACK = 0.01  # of a voxel, by which the detector may lean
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
        self._views, self._voxel = views, voxel
        self._axes = marching_axes(views, detector, True)
        self._order = slice(None, None, int(np.sign(views[0, 3, 0])))  # the kernels' rows rise
        rising = views.copy()
        if self._order.step < 0:
            rising[:, 1] += (detector[0] - 1) * views[:, 3]
            rising[:, 3] *= -1
        self._frames = np.c_[rising.reshape(-1, 12), self._axes]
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
            for view in range(first, last):
                np.multiply(self._view_of(lines, view), self._lengths(view), out=data[:, view])

        map_spans(project, len(self._views), 1)
        return data.ravel()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._back_project(y, 1)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._back_project(weights, 2)

    def _back_project(self, y: np.ndarray, power: int) -> np.ndarray:
        data, lines = np.reshape(y, self.data_shape), self._lines()
        volume = np.empty(self.image_shape, np.float32)

        def weigh(first: int, last: int) -> None:
            for view in range(first, last):
                self._view_of(lines, view)[:] = data[:, view] * self._lengths(view) ** power

        map_spans(weigh, len(self._views), 1)
        arguments = lines, self._frames, self._margin, power, volume
        map_spans(lambda *rows: cone_kernels.back_project(*arguments, rows), self.image_shape[1], 4)
        return volume.ravel()

    def _lines(self) -> np.ndarray:
        """Return zeros for the detector's columns, as (views, columns, rows with their margins)."""
        rows, views, columns = self.data_shape
        return aligned((views, columns, -(-rows // WIDE) * WIDE + 2 * self._margin), np.float32, 0)

    def _view_of(self, lines: np.ndarray, view: int) -> np.ndarray:
        return lines[view, :, self._margin : self._margin + self.data_shape[0]].T[self._order]

    def _lengths(self, view: int) -> np.ndarray:
        """Return the length of each ray between two planes of its marching axis."""
        (source, first, across, up), (rows, _, columns) = self._views[view], self.data_shape
        level = first - source + np.arange(columns)[:, None] * across
        rise = (level[0, 0] + np.arange(rows) * up[0]) * self._voxel[0]
        steps = np.maximum(abs(level[:, self._axes[view]]), 1e-9)
        flat = (np.square(level[:, 1:] * self._voxel[1:]).sum(1) / steps**2).astype(np.float32)
        return np.sqrt(
            flat + np.square(np.outer(rise.astype(np.float32), (1 / steps).astype(np.float32)))
        )


def _stretches(shape: tuple[int, int, int], views: np.ndarray) -> np.ndarray:
    """Return the slices from one detector row to the next, at the corners of a slice."""
    source, first, across, up = views.swapaxes(0, 1)
    normal = across[:, :0:-1] * [1, -1]
    corners = np.array([(y, x) for y in (-1, shape[1]) for x in (-1, shape[2])])
    depths = ((corners[:, None] - source[:, 1:]) * normal).sum(-1)
    return abs(up[:, 0]) * depths / ((first - source)[:, 1:] * normal).sum(-1)
