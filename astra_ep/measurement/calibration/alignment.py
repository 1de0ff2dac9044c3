"""First estimates of shifts of any size. Steps of Gauss and Newton reach only a pixel or two."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage

from astra_ep.measurement.calibration.base import Residual, by_view
from astra_ep.measurement.flaws import Rays
from astra_ep.measurement.resampling import filled, shifted
from astra_ep.runtime.sampling import elementwise, sample_of

_REACH = 0.3  # of the detector, the largest shift that is sought
_ROUNDS = 6
_ROUGH, _ALIKE = 2.0, 0.4  # pixels of second difference, and the correlation of matched views
_LEAST_LEVER = 0.1  # of a constant, that no translation explains


class Centroids(NamedTuple):
    """How far each view's centre of mass lies beside the projected image's, in columns.

    An image can change these only by moving, so they show shifts whatever the prior has made of
    them. They hold for an object that stays on the detector.
    """

    offsets: np.ndarray
    live: np.ndarray
    error: float  # of each, from the noise
    lever: float  # the error of all together, for offsets of the detector's pixels of size one

    @classmethod
    def of(cls, residual: Residual) -> "Centroids":
        """Measure them. An offset of a view does not move them."""
        weights, some = residual.weights, residual.weights.ravel()[sample_of(residual.weights.size)]
        used, typical = weights > 0, float(np.median(some[some > 0]))
        places, counts = np.arange(used.shape[2]), used.sum(0)
        ramp = places - (counts @ places / counts.sum(1).clip(1))[:, None]
        mass = by_view(residual.projected, used)
        live = mass > 0.1 * np.median(mass[residual.live]) + 1e-300
        mass = np.where(live, mass, np.inf)
        levers = np.sqrt((counts * ramp**2).sum(1)) / mass
        lever = float(np.median(levers[live])) if live.any() else np.inf
        # All rays count alike, but for outliers.
        kept = elementwise(lambda r, w: r * np.minimum(10 * w / typical, 1), residual[0], weights)
        offsets = (kept.sum(0, float) * ramp).sum(1) / mass
        return cls(offsets, live, lever * residual.std / typical**0.5, lever)

    @property
    def size(self) -> float:
        """Their root mean square."""
        return float(np.sqrt(np.square(self.offsets).sum() / max(self.live.sum(), 1)))


def leans(residual: Residual, pattern: np.ndarray) -> np.ndarray:
    """Return for each view how much of a roll's pattern the centres of mass of its rows show."""
    used = residual.weights > 0
    ramp = np.arange(used.shape[2], dtype=pattern.dtype) - (used.shape[2] - 1) / 2
    mass, rows = residual.projected.sum(2).mean(1), np.arange(len(used))
    lever = mass * (rows - np.average(rows, weights=mass**2 + 1e-300))
    seen, unit = (
        lever @ np.einsum("rvc,rvc,c->rv", each, used, ramp) for each in (residual.values, pattern)
    )
    return np.asarray(seen * unit / (np.square(unit).mean() or 1))  # a view's unit may be zero


def axis_among(shifts: np.ndarray, translations: np.ndarray) -> tuple[float, float]:
    """Return the constant in some shifts that no translation explains, and its standard error."""
    moves = linalg.orth(translations, 1e-2)
    lever, rest = (each - moves @ (moves.T @ each) for each in (np.ones(len(shifts)), shifts))
    spare = len(shifts) - moves.shape[1] - 1
    if spare < 2 or lever.std() ** 2 + lever.mean() ** 2 < _LEAST_LEVER**2:
        return 0.0, np.inf
    offset = lever @ rest / (lever @ lever)
    scatter = np.square(rest - offset * lever).sum() / spare
    return float(offset), float(np.sqrt(scatter / (lever @ lever)) * (1 + 4 / spare))


def row_shifts(rays: Rays) -> np.ndarray:
    """Return each view's shift across the rows, by its sums along them, which turning keeps."""
    used = rays.weights > 0
    profiles = filled(rays.target, used).mean(2).T
    slopes, live = (
        ndimage.gaussian_filter1d(profiles, 1.0, order=1, mode="nearest"),
        used.any((0, 2)),
    )
    shifts, reference = np.zeros(len(slopes)), slopes[live][live.sum() // 2]
    for _ in range(_ROUNDS):
        shifts = np.array([_peak(each, reference)[0][0] for each in slopes]) * live
        shifts -= np.median(shifts[live])
        moved = shifted(slopes[None], np.outer(shifts, [0, 1]), 1)[0]
        reference = moved[live].mean(0)
    misfits = (each[live].var(0).sum() for each in (moved, slopes))
    return shifts if 2 * next(misfits) < next(misfits) else 0 * shifts


def chained_shifts(rays: Rays) -> np.ndarray:
    """Return (views, 2) shifts that match each view with the one before it.

    That suits an object of any width, if the views come in small steps. Its errors add up, so
    the shifts are zero unless they are large and abrupt.
    """
    used = rays.weights > 0
    shifts, live = np.zeros((used.shape[1], 2)), np.flatnonzero(used.any((0, 2)))

    def details(view: int) -> np.ndarray:
        frame = filled(rays.target[:, view, None], used[:, view, None])[:, 0]
        frame = ndimage.gaussian_filter(frame, 1.0) - ndimage.gaussian_filter(
            frame, len(frame.T) / 12
        )
        rows, columns = (np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 0.5 for n in frame.shape)
        return frame * np.outer(rows, columns)

    before, likeness = details(live[0]), []
    for earlier, view in itertools.pairwise(live.tolist()):
        frame = details(view)
        step, score = _peak(frame, before)
        shifts[view], before = shifts[earlier] + step, frame
        likeness.append(score)
    rough = np.diff(shifts[live], 2, axis=0).std(0) > _ROUGH
    return shifts * rough * (np.quantile(likeness, 0.1) > _ALIKE)


def _peak(moved: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the shift along each axis at which the cross-correlation is highest, and that."""
    reach = [int(_REACH * n) for n in moved.shape]
    sizes = [fft.next_fast_len(n + k + 1) for n, k in zip(moved.shape, reach, strict=True)]
    axes = range(moved.ndim)
    product = fft.rfftn(moved, sizes, axes) * fft.rfftn(reference, sizes, axes).conj()
    scores = fft.irfftn(product, sizes, axes)[np.ix_(*(np.arange(-k, k + 1) for k in reach))]
    best, found = np.unravel_index(scores.argmax(), scores.shape), np.zeros(moved.ndim)
    if scores.max() <= 0:
        return found, 0.0
    for axis, (place, k) in enumerate(zip(best, reach, strict=True)):
        line, found[axis] = scores[(*best[:axis], slice(None), *best[axis + 1 :])], place - k
        if 0 < place < 2 * k:
            low, middle, high = line[place - 1 : place + 2]
            found[axis] += (low - high) / (2 * min(low - 2 * middle + high, -1e-30))
    return found, float(scores.max() / np.linalg.norm(moved) / np.linalg.norm(reference))
