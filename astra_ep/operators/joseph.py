"""Joseph's projector for any flat detector in 3D, ray by ray."""

import numpy as np

from astra_ep.operators.base import Operator
from astra_ep.runtime.formulas import clip, floor
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import LANES, advance, load, pointer, store, store_indices
from astra_ep.runtime.threads import map_spans

_FORWARD, _ADJOINT, _SQUARED = 0, 1, 2
_RAMP = np.arange(LANES, dtype=np.float32)


def marching_axes(views: np.ndarray, detector: tuple[int, int], divergent: bool) -> np.ndarray:
    """Return the axis that each view's central ray follows most; in a tie the last, as ASTRA."""
    beam, first, across, up = views.swapaxes(0, 1)
    centre = first + (detector[1] - 1) / 2 * across + (detector[0] - 1) / 2 * up
    return 2 - abs(centre - beam if divergent else beam)[:, ::-1].argmax(1)


class RayDriven(Operator):
    """From a (slices, rows, columns) volume to (detector rows, views, detector columns).

    The rays of a view march along one axis of the volume, and interpolate bilinearly in each plane
    of voxel centres.

    Parameters
    ----------
    shape : (slices, rows, columns)
    views : (views, 4, 3) array
        The rays' direction or their source, the centre of the detector's first pixel, and the
        steps to the next column and row. All are in voxel indices, in the order of ``shape``.
    detector : (rows, columns)
    voxel : three lengths
    divergent : bool
        Whether the views begin with a source.
    """

    precision = np.float32

    def __init__(
        self,
        shape: tuple[int, int, int],
        views: np.ndarray,
        detector: tuple[int, int],
        voxel: np.ndarray,
        divergent: bool,
    ) -> None:
        super().__init__(shape, (detector[0], len(views), detector[1]))
        self._views, self._voxel, self._divergent = views, voxel, divergent
        self._axes = marching_axes(views, detector, divergent)

    def forward(self, x: np.ndarray) -> np.ndarray:
        volume, data = self._padded(), np.empty(self.data_shape, np.float32)
        volume[1:-2, 1:-2, 1:-2] = np.reshape(x, self.image_shape)

        def project(first: int, last: int) -> None:
            for view in range(first, last):
                self._march(view, (0, self.image_shape[self._axes[view]]), _FORWARD, volume, data)

        map_spans(project, len(self._views), 1)
        return data.ravel()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._back_project(y, _ADJOINT)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._back_project(weights, _SQUARED)

    def _padded(self) -> np.ndarray:
        """Return zeros with a margin, which takes what falls outside the volume."""
        return np.zeros(np.add(self.image_shape, 3), np.float32)

    def _back_project(self, y: np.ndarray, mode: int) -> np.ndarray:
        data, volume = (
            np.array(np.reshape(y, self.data_shape), np.float32, order="C"),
            self._padded(),
        )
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
        frame = np.vstack([self._views[view], self._voxel]).take(order, axis=1)
        _march(frame, self._divergent, layout, planes, mode, volume, data, view)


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
            near = advance(
                pointer(volume),
                (plane + 1) * ahead + cell[plane] * down + cell[stride + plane] * along,
            )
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
