"""A fan beam across one slice: each ray is interpolated from a finely sampled parallel beam."""

from typing import Any

import numpy as np
from scipy import sparse

from astra_ep.operators.base import Operator
from astra_ep.operators.beam import Beam
from astra_ep.operators.footprints import Footprints
from astra_ep.operators.fourier import FourierStack
from astra_ep.runtime.jit import inlined, kernel
from astra_ep.runtime.threads import map_spans

PITCH = 0.5  # of the parallel beam's detector, in pixels
_VIEWS = 1.7  # of the parallel beam, for each pixel of the slice's width
_BAND = 0.7
_MARGIN = 2  # views and columns at each end, which the cubic reads


class FourierFan(Operator):
    """The operator of a planar, divergent beam with square pixels.

    Attributes
    ----------
    parallel : Operator
        Its detector has the `PITCH`, and its views cover half a turn and a margin.
    """

    precision, accuracy = np.float32, FourierStack.accuracy

    def __init__(self, views: Beam) -> None:
        super().__init__(views.shape, views.data_shape)
        source, first, across, _ = views.vectors[..., 1:].swapaxes(0, 1)
        middle, count = (np.array(views.shape[1:]) - 1) / 2, int(_VIEWS * max(views.shape)) + 8
        columns = int(np.hypot(*np.add(views.shape[1:], 4)) / PITCH) + 2 * _MARGIN
        angles = (np.arange(count + 2 * _MARGIN) - _MARGIN) * np.pi / count
        steps = np.array([np.sin(angles), np.cos(angles)]) / PITCH
        reach = abs(steps).max(0)
        peak = views.voxel[2] / (PITCH * reach)
        footprints = Footprints((columns - 1) / 2 - middle @ steps, steps[0], steps[1], reach, peak)
        width = np.median(1 / np.linalg.norm(views.shifts(np.r_[0, middle])[1], axis=1)) / PITCH
        kernel = views.kernel if views.rays_a_side == 1 else "strip"
        self.parallel = FourierStack(
            views.shape, footprints, columns, sparse.identity(1), kernel, width, _BAND
        )
        rays = (first - source)[:, None] + np.arange(views.detector[1])[:, None] * across[:, None]
        normals = np.arctan2(rays[..., 1], -rays[..., 0]) % np.pi
        down, along = (source - middle).T[..., None]
        offsets = (down * np.sin(normals) + along * np.cos(normals)) / PITCH + (columns - 1) / 2
        places = np.minimum(normals / np.pi * count, count - 1e-3) + _MARGIN, offsets
        self._places = np.array(places, np.float32).reshape(2, -1)

    def forward(self, x: np.ndarray) -> np.ndarray:
        fine = self.parallel.forward(x).reshape(self.parallel.data_shape[1:])
        data = np.empty(self.ray_count, np.float32)
        map_spans(lambda *span: _interpolate(self._places, *span, fine, data, False), len(data))
        return data

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.parallel.adjoint(self.rebinned(y))

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self.parallel.gram_diagonal(self.rebinned(weights))

    def rebinned(self, y: np.ndarray) -> np.ndarray:
        """Spread each ray over the parallel beam's nearest."""
        fine = np.zeros(self.parallel.data_shape[1:], np.float32)
        data = np.array(np.ravel(y), np.float32)
        _interpolate(self._places, 0, len(data), fine, data, True)
        return fine


@inlined
def _cubic(t: float) -> Any:
    """Return the weights of four samples at a share ``t`` of the way between the middle two."""
    s = 1 - t
    return -0.5 * t * s * s, s * (1 + t - 1.5 * t * t), t * (1 + s - 1.5 * s * s), -0.5 * s * t * t


@kernel
def _interpolate(
    places: np.ndarray, first: int, last: int, fine: np.ndarray, data: np.ndarray, transposed: bool
) -> None:
    for ray in range(first, last):
        view, column, total = int(places[0, ray]), int(places[1, ray]), 0.0
        if 1 <= column < fine.shape[1] - 2:
            down, along = _cubic(places[0, ray] - view), _cubic(places[1, ray] - column)
            for i in range(4):
                line = fine[view - 1 + i, column - 1 :]
                for j in range(4):
                    if transposed:
                        line[j] += down[i] * along[j] * data[ray]
                    else:
                        total += down[i] * along[j] * line[j]
        if not transposed:
            data[ray] = total
