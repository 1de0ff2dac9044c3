"""Fit a round outline to the edges of the shadows, for a limited arc.

Over a limited arc the data never see two sides of the object's boundary. Many samples are
cylinders, and for those the rays that graze the visible sides fix the whole circle.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from astra_ep.loop.problem import Problem

_SHADOW = 0.1  # of the strongest attenuation: where a shadow begins
_GRAZING = np.arange(-2, 3)  # detectors around that place, counted inwards
_WORST_FIT = 0.06  # root mean square misfit over the grazing rays' own
_LEAST_ARC, _MOST_ARC = np.radians(20), np.radians(150)
_MOST_GAIN = 1.1
_RIM = 2.0  # pixels taken as solid just inside the outline


class Circle(NamedTuple):
    """In pixels; ``density`` is the grey value just inside."""

    row: float
    column: float
    radius: float
    density: float


def fit_outline(problem: Problem, levels: Sequence[float] | None, always: bool) -> Circle | None:
    """Return the circle that explains the grazing rays, or None if none does.

    ``levels`` are the grey values that the rim may have, if known. Unless ``always``, also return
    None where the arc is wide enough to need no outline.
    """
    shape = problem.operator.sinogram_shape
    if len(shape) != 2 or shape[0] < 4 or shape[1] < 24:
        return None
    shadow = problem.data.reshape(shape) > _SHADOW * np.quantile(problem.data, 0.99)
    first, last = shadow.argmax(1), shape[1] - 1 - shadow[:, ::-1].argmax(1)
    if first.min() < 1 or last.max() > shape[1] - 2:
        return None
    detectors = np.hstack([first[:, None] + _GRAZING, last[:, None] - _GRAZING])
    views = shape[1] * np.arange(shape[0])[:, None]
    rays = (views + detectors.clip(0, shape[1] - 1)).ravel()
    rays = rays[(problem.weights[rays] > 0) & (problem.lengths[rays] > 0.1 * problem.lengths.max())]
    point, normal, unit = _ray_lines(problem)
    middle = np.sort(np.angle(normal[views[:, 0] + shape[1] // 2]) % np.pi)
    arc = np.pi - np.diff(middle, append=middle[0] + np.pi).max()
    if len(rays) < 4 * shape[0] or arc < _LEAST_ARC or (arc > _MOST_ARC and not always):
        return None
    point, normal, data = point[rays], normal[rays], problem.data[rays]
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
    rough = optimize.least_squares(
        lambda c: distances(c[0] + 1j * c[1]) - c[2],
        [centre.real, centre.imag, distances(centre).mean()],
    )
    fit = optimize.least_squares(misfit, rough.x, loss="soft_l1", f_scale=_WORST_FIT)
    if np.sqrt(np.square(fit.fun).mean()) > _WORST_FIT:
        return None
    row, column, radius = fit.x
    return Circle(row, column, radius, best_density(chords(fit.x)))


def within_outline(problem: Problem, circle: Circle, top: float | None) -> Problem:
    """Tighten the bounds: empty outside the circle, and solid just inside it.

    Stated grey levels are rarely exact. If some rays are darker than a solid disc of the ``top``
    level could make them, the data are scaled down, by a tenth at most, until they are not.
    """
    rows, columns = np.nonzero(problem.grid.mask)
    depth = circle.radius - np.hypot(rows - circle.row, columns - circle.column)
    lower, upper = problem.lower, np.inf if problem.upper is None else problem.upper
    solid = np.clip(0.9 * circle.density * np.clip(depth, 0, 1), lower, upper)
    gain = 1.0
    if top is not None:
        full = top * problem.operator.forward(problem.grid.image(np.clip(depth + 0.5, 0, 1)))
        long = (full > full.max() / 3) & (problem.weights > 0)
        gain = float(np.clip(np.quantile(problem.data[long] / full[long], 0.99), 1, _MOST_GAIN))
    return replace(
        problem,
        data=problem.data / gain,
        lower=np.where(depth < 1 + _RIM, solid, lower),
        upper=np.where(depth < -1, lower, upper),
    )


def _ray_lines(problem: Problem) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a point on each ray and its normal, as row + i column, and the size of a pixel.

    They come from the moments of each ray's weights, so any operator will do.
    """
    rows, columns = np.nonzero(problem.grid.mask)
    z = rows + 1j * columns
    powers = np.stack([z, z * z], axis=1).view(float)
    sums = problem.operator.project(powers, problem.grid.columns, problem.pool).view(complex)
    lengths = np.maximum(problem.lengths, 1e-300)
    point = sums[:, 0] / lengths
    spread = sums[:, 1] / lengths - point**2  # (length^2 / 12) times the direction squared
    long = problem.lengths > 0.5 * problem.lengths.max()
    unit = np.median(problem.lengths[long] / np.sqrt(12 * abs(spread[long]) + 1))
    return point, 1j * np.exp(0.5j * np.angle(spread)), float(unit)
