"""The direction of each view, as the operator shows it: by how its shadow follows the object."""

import functools

import numpy as np

from astra_ep.measurement.flaws import Rays
from astra_ep.measurement.resampling import slope
from astra_ep.measurement.scatter import scatter
from astra_ep.operators import Grid, Operator
from astra_ep.runtime.sampling import spaced

_MOST_ROWS = 16


class Translations:
    """An operator that does not know its geometry projects a smooth blob and its derivatives."""

    def __init__(self, operator: Operator, grid: Grid) -> None:
        self._operator, self._grid = operator, grid

    @functools.cached_property
    def shifts(self) -> np.ndarray:
        """(2, views, axes): the rows and columns that a step along each axis moves each view by."""
        shape, columns = self._grid.shape, self._operator.data_shape[-1]
        widths = [max(min(n, 0.8 * columns) / 8, 0.7) for n in shape]
        middles = [
            np.average(
                np.arange(n), weights=np.moveaxis(self._grid.mask, k, 0).reshape(n, -1).sum(1)
            )
            for k, n in enumerate(shape)
        ]
        if views := self._operator.views:
            moves = views.shifts(np.r_[[0] * (3 - len(shape)), middles])[..., -len(shape) :]
            moves[0] *= views.detector[0] > 1
            return moves * (np.array(shape) > 1)
        axes = zip(shape, middles, widths, strict=True)
        places = np.ix_(*(((np.arange(n) - c) / w).astype(np.float32) for n, c, w in axes))
        blob = functools.reduce(np.multiply, (np.exp(-(each**2) / 2) for each in places))
        shadow = self._shadow(blob)
        slopes = np.array([slope(shadow, 0), slope(shadow, 2)])
        inverse = np.linalg.pinv(np.einsum("arvc,brvc->vab", slopes, slopes, dtype=float), 1e-4)
        changes = (self._shadow(blob * each / w) for each, w in zip(places, widths, strict=True))
        sums = np.array([np.einsum("arvc,rvc->va", slopes, each, dtype=float) for each in changes])
        return -np.einsum("vab,kvb->avk", inverse, sums)

    @property
    def widest_gap(self) -> float:
        """The widest angle, in radians, within which no view looks."""
        moves = self.shifts[1][np.linalg.norm(self.shifts[1], axis=1) > 0]
        if len(moves) < 2 or moves.shape[1] < 2:
            return np.pi
        plane = moves @ np.linalg.svd(moves, full_matrices=False)[2][:2].T
        angles = np.sort(np.arctan2(*plane.T) % np.pi)
        return float(np.diff(angles, append=angles[0] + np.pi).max())

    def _shadow(self, image: np.ndarray) -> np.ndarray:
        shape = self._operator.data_shape
        return self._operator.forward(image[self._grid.mask]).reshape(-1, *shape[-2:])


def out_of_order(rays: Rays, directions: np.ndarray) -> bool:
    """Return whether consecutive views are alike, but not those of the nearest directions."""
    live = np.flatnonzero(rays.weights.any((0, 2)))
    if len(live) < 8:
        return False
    values = rays.target[spaced(len(rays.target), _MOST_ROWS), live]
    frames = values.swapaxes(0, 1)
    frames = (frames - frames.mean((1, 2), keepdims=True)).reshape(len(live), -1)
    some, directions = np.arange(0, len(live) - 1, -(-len(live) // 64)), directions[live]
    apart = np.linalg.norm(directions[some, None] - directions, axis=2)
    apart[np.arange(len(some)), some] = np.inf
    nearest = apart.argmin(1)
    if np.median(apart.min(1)) > 0.7 * np.median(apart[np.arange(len(some)), some + 1]):
        return False
    noise = 2 * scatter(values) ** 2
    across, along = (np.square(frames[some] - frames[k]).mean(1) for k in (nearest, some + 1))
    return bool(np.median(across) > 2 * np.median(along) + noise / 4)
