"""Joseph's projector for any flat detector in 3D, ray by ray."""

import numpy as np

from astra_ep.operators.base import Operator
from astra_ep.operators.beam import Beam
from astra_ep.runtime.formulas import clip, floor
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import LANES, advance, load, pointer, store, store_indices
from astra_ep.runtime.threads import map_spans

_FORWARD, _ADJOINT, _SQUARED = 0, 1, 2
_RAMP = np.arange(LANES, dtype=np.float32)


class RayDriven(Operator):
    """From a (slices, rows, columns) volume to (detector rows, views, detector columns).

    The rays of a view march along one axis of the volume, and interpolate bilinearly in each plane
    of voxel centres.
    """

    precision = np.float32

    def __init__(self, views: Beam) -> None:
        super().__init__(views.shape, views.data_shape)
        self._views, self._axes = views, views.marching_axes

    def forward(self, x: np.ndarray) -> np.ndarray:
        volume, data = self._padded(), np.empty(self.data_shape, np.float32)
        volume[1:-2, 1:-2, 1:-2] = np.reshape(x, self.image_shape)

        def project(first: int, last: int) -> None:
            for view in range(first, last):
                self._march(view, (0, self.image_shape[self._axes[view]]), _FORWARD, volume, data)

        map_spans(project, len(self._axes), 1)
        return data.ravel()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._back_project(y, _ADJOINT)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._back_project(weights, _SQUARED)

    def _padded(self) -> np.ndarray:
        """Return zeros with a margin, which takes what falls outside the volume."""
        return np.zeros(np.add(self.image_shape, 3), np.float32)

    def _back_project(self, y: np.ndarray, mode: int) -> np.ndarray:
        data = np.array(np.reshape(y, self.data_shape), np.float32, order="C")
        volume = self._padded()
        for axis in range(3):  # threads take planes of their own, so the sums' order is fixed

            def spread(first: int, last: int, axis: int = axis) -> None:
                for view in np.flatnonzero(self._axes == axis):
                    self._march(int(view), (first, last), mode, volume, data)

            map_spans(spread, self.image_shape[axis], 8)
        return volume[1:-2, 1:-2, 1:-2].ravel()

    def _march(
        self, view: int, planes: tuple[int, int], mode: int, volume: np.ndarray, data: np.ndarray
    ) -> None:
        order = np.roll(range(3), -self._axes[view])
        order[1:].sort()
        layout = np.array([self.image_shape, np.array(volume.strides) // 4]).take(order, axis=1)
        frame = np.vstack([self._views.vectors[view], self._views.voxel]).take(order, axis=1)
        _march(frame, self._views.divergent, layout, planes, mode, volume, data, view)


@kernel
def _inside(start: float, slope: float, size: int, first: int, last: int) -> tuple[int, int]:
    """Narrow a range of planes to those about where ``-1 < start + slope * plane < size``."""
    if abs(slope) < 1e-9:
        return (first, last) if -1 < start < size else (0, 0)
    a, b = (-1 - start) / slope, (size - start) / slope
    return max(first, int(np.floor(min(a, b)))), min(last, int(np.floor(max(a, b))) + 1)


@kernel
def _march(
    frame: np.ndarray,
    divergent: bool,
    layout: np.ndarray,
    planes: tuple[int, int],
    mode: int,
    volume: np.ndarray,
    data: np.ndarray,
    view: int,
) -> None:
    """Fill in one view of the data, or add its share to the volume.

    ``frame`` holds the view's four vectors and the voxel's sides, and ``layout`` the volume's shape
    and its padded strides; in both the marching axis comes first.
    """
    (depth, height, width), (ahead, down, along) = layout[0], layout[1]
    point, ray, stride = np.empty(3), np.empty(3), depth + LANES
    cells, shares = np.empty((2, stride), np.int32), np.empty((2, stride), np.float32)
    for row, column in np.ndindex(data.shape[0], data.shape[2]):
        length = 0.0
        for k in range(3):
            point[k] = frame[1, k] + column * frame[2, k] + row * frame[3, k]
            ray[k] = point[k] - frame[0, k] if divergent else frame[0, k]
            length += (ray[k] * frame[4, k]) ** 2
        ray[0] = ray[0] or 1e-30
        length, slopes = np.sqrt(length) / abs(ray[0]), (ray[1] / ray[0], ray[2] / ray[0])
        starts = point[1] - point[0] * slopes[0], point[2] - point[0] * slopes[1]
        first, last = _inside(starts[0], slopes[0], height, planes[0], planes[1])
        first, last = _inside(starts[1], slopes[1], width, first, last)
        for plane in range(first, last, LANES):
            places = plane + load(pointer(_RAMP), 0)
            for k in range(2):
                place = clip(slopes[k] * places + (starts[k] + 1), 0, layout[0, k + 1] + 1)
                store_indices(pointer(cells), k * stride + plane, floor(place), np.int32(0))
                store(pointer(shares), k * stride + plane, place - floor(place))

        cell, share, total = pointer(cells), pointer(shares), np.float32(0)
        value = np.float32(data[row, view, column] * length * (length if mode == _SQUARED else 1))
        for plane in range(first, last):
            at = (plane + 1) * ahead + cell[plane] * down + cell[stride + plane] * along
            near = advance(pointer(volume), at)
            far, p, q = advance(near, down), share[plane], share[stride + plane]
            if mode == _FORWARD:
                a, b = near[0] + q * (near[along] - near[0]), far[0] + q * (far[along] - far[0])
                total += a + p * (b - a)
                continue
            m, n = np.float32(1) - p, np.float32(1) - q
            if mode == _SQUARED:
                m, n, p, q = m * m, n * n, p * p, q * q
            near[0] += value * m * n
            near[along] += value * m * q
            far[0] += value * p * n
            far[along] += value * p * q
        if mode == _FORWARD:
            data[row, view, column] = total * length if first < last else 0
