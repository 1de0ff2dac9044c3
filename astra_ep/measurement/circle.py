"""Fit a round outline to the edges of the shadows, for a limited arc.

Over a limited arc the data never see two sides of the object's boundary. Many samples are
cylinders, and for those the rays that graze the visible sides fix the whole circle.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from astra_ep.measurement.sinogram import Sinogram
from astra_ep.operators import Grid

_SHADOW = 0.1  # of the strongest attenuation: where a shadow begins
_GRAZING = np.arange(-2, 3)  # detectors around that place, counted inwards
_WORST_FIT = 0.06  # root mean square misfit over the grazing rays' own
_LEAST_ARC, _MOST_ARC = np.radians(20), np.radians(150)


class Circle(NamedTuple):
    """In pixels; ``density`` is the grey value just inside."""

    row: float
    column: float
    radius: float
    density: float

    def depth(self, grid: Grid) -> np.ndarray:
        """Return how far inside the circle each pixel lies."""
        rows, columns = np.nonzero(grid.mask)
        return self.radius - np.hypot(rows - self.row, columns - self.column)


def fit_circle(
    sinogram: Sinogram, grid: Grid, levels: Sequence[float] | None, always: bool
) -> Circle | None:
    """Return the circle that explains the grazing rays, or None if none does.

    ``levels`` are the grey values that the rim may have, if known. Unless ``always``, also return
    None where the arc is wide enough to need no outline.
    """
    shape = sinogram.operator.data_shape
    if (
        grid.ndim != 2
        or sinogram.operator.axes != ("view", "column")
        or shape[0] < 4
        or shape[1] < 24
    ):
        return None
    shadow = sinogram.values.reshape(shape) > _SHADOW * np.quantile(sinogram.values, 0.99)
    first, last = shadow.argmax(1), shape[1] - 1 - shadow[:, ::-1].argmax(1)
    if first.min() < 1 or last.max() > shape[1] - 2:
        return None
    detectors = np.hstack([first[:, None] + _GRAZING, last[:, None] - _GRAZING])
    views = shape[1] * np.arange(shape[0])[:, None]
    rays = (views + detectors.clip(0, shape[1] - 1)).ravel()
    rays = rays[
        (sinogram.weights[rays] > 0) & (sinogram.lengths[rays] > 0.1 * sinogram.lengths.max())
    ]
    point, normal, unit = _ray_lines(sinogram, grid)
    middle = np.sort(np.angle(normal[views[:, 0] + shape[1] // 2]) % np.pi)
    arc = np.pi - np.diff(middle, append=middle[0] + np.pi).max()
    if len(rays) < 4 * shape[0] or arc < _LEAST_ARC or (arc > _MOST_ARC and not always):
        return None
    point, normal, data = point[rays], normal[rays], sinogram.values[rays]
    across = np.linspace(-0.5, 0.5, 5)[:, None]  # a ray is about a pixel wide

    def distances(centre: complex) -> np.ndarray:
        return abs(((point - centre) * normal.conj()).real)

    def chords(circle: np.ndarray) -> np.ndarray:
        squares = circle[2] ** 2 - (distances(circle[0] + 1j * circle[1]) + across) ** 2
        return 2 * unit * np.sqrt(np.maximum(squares, 0)).mean(0)

    def best_density(lengths: np.ndarray) -> float:
        free = float((lengths * data).sum() / max((lengths**2).sum(), 1e-300))
        return free if levels is None else min(levels, key=lambda level: abs(level - free))

    def misfit(circle: np.ndarray) -> np.ndarray:
        lengths = chords(circle)
        return (best_density(lengths) * lengths - data) / np.sqrt(np.square(data).mean())

    centre = point.mean()
    rough = scipy.optimize.least_squares(
        lambda c: distances(c[0] + 1j * c[1]) - c[2],
        [centre.real, centre.imag, distances(centre).mean()],
    )
    fit = scipy.optimize.least_squares(misfit, rough.x, loss="soft_l1", f_scale=_WORST_FIT)
    if np.sqrt(np.square(fit.fun).mean()) > _WORST_FIT:
        return None
    row, column, radius = fit.x.tolist()
    return Circle(row, column, radius, best_density(chords(fit.x)))


def _ray_lines(sinogram: Sinogram, grid: Grid) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a point on each ray and its normal, as row + i column, and the size of a pixel.

    They come from the moments of each ray's weights, so any operator will do.
    """
    rows, columns = np.nonzero(grid.mask)
    z = rows + 1j * columns
    powers = np.stack([z, z * z], axis=1).view(float)
    sums = sinogram.operator.forward_block(powers).view(complex)
    lengths = np.maximum(sinogram.lengths, 1e-30)
    point = sums[:, 0] / lengths
    spread = sums[:, 1] / lengths - point**2  # (length^2 / 12) times the direction squared
    long = sinogram.lengths > 0.5 * sinogram.lengths.max()
    unit = np.median(sinogram.lengths[long] / np.sqrt(12 * abs(spread[long]) + 1))
    return point, 1j * np.exp(0.5j * np.angle(spread)), float(unit)
