"""Where the rotation axis is, and whether the object stays on the detector.

The axis is given as TomoPy's `center`: column k covers k to k + 1, so the middle is columns / 2.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from astra_ep.measurement.bad_views import stray_views
from astra_ep.measurement.calibration.air import find_air
from astra_ep.scans.corrections import finite_mean, thinned

_MOST_VIEWS, _MOST_COLUMNS = 128, 256  # for judgements that need no more


@dataclass(frozen=True, eq=False)
class Section:
    """The mean of a few rows' sinograms, without what the air reads and with its gaps filled.

    It has the live ones among the `views`. `shade` is the share of them in which the object covers
    the first and the last column, in its widest row, and `overhang` the most columns by which it
    may pass them. Methods take the angles of all views.
    """

    sinogram: np.ndarray
    views: np.ndarray
    shade: tuple[float, float]
    overhang: float = np.inf

    @classmethod
    def of(cls, sinograms: np.ndarray, views: np.ndarray | None = None) -> Section:
        """Look at (rows, views, columns) line integrals, whose views may be some of a scan's."""
        sinograms = np.where(np.isfinite(sinograms), sinograms, np.nan)
        narrow = thinned(sinograms, 2, _MOST_COLUMNS)
        stray = stray_views(narrow)
        sinograms[:, stray] = narrow[:, stray] = np.nan
        sinograms -= np.reshape(find_air(narrow).offsets, (-1, 1))
        sinogram, live = _filled(finite_mean(sinograms, axis=0))
        kept = np.flatnonzero(live) if views is None else views[live]
        return cls(sinogram, kept, *_ends(thinned(sinograms, 1, _MOST_VIEWS)))

    @property
    def shadowed(self) -> tuple[bool, bool]:
        """Whether the object passes each of the detector's ends."""
        return self.shade[0] > 0, self.shade[1] > 0

    def axis(self, theta: np.ndarray) -> float | None:
        """Return the axis of a parallel beam, or None if the views do not show it.

        While the object stays on the detector, its centre of mass circles the axis, whatever the
        angles. Otherwise views are matched with the mirror images of those half a turn away.
        """
        if not len(self.views):
            return None
        sinogram = thinned(self.sinogram, 0, 4 * _MOST_VIEWS)
        smooth, floor = despiked(sinogram), _noise_floor(sinogram)
        if np.percentile(smooth.max(1), 50) <= floor or not np.ptp(smooth):
            return None
        if any(_ends(thinned(sinogram, 0, _MOST_VIEWS)[None])[0]):
            return _mirror_axis(self.sinogram, theta[self.views])
        # Air and zingers have a long lever on the centre of mass, so both are left out.
        peak = smooth.max()
        inside = ndimage.maximum_filter1d(smooth > max(floor, 0.02 * peak), 9, axis=1)
        calm = np.where(abs(sinogram - smooth) > 0.3 * peak, smooth, sinogram)
        return _mass_axis(calm * inside, thinned(theta[self.views], 0, len(sinogram)))


def despiked(views: np.ndarray) -> np.ndarray:
    """Return the median of each three neighbouring columns."""
    padded = np.pad(views, ((0, 0), (1, 1)), mode="edge")
    left, right = padded[:, :-2], padded[:, 2:]
    return np.clip(views, np.minimum(left, right), np.maximum(left, right))


def _ends(sinograms: np.ndarray) -> tuple[tuple[float, float], float]:
    """Return the shade and the overhang of a `Section`."""
    whole = [s for s, live in map(_filled, sinograms) if live.any()]
    faintest = 0.05 * max((np.percentile(sinogram, 99) for sinogram in whole), default=0.0)
    shade, overhang = [0.0, 0.0], 0.0
    for sinogram in whole:
        floor = _noise_floor(sinogram)
        edges = np.median([sinogram[:, :3], sinogram[:, -3:]], axis=2)
        shadowed = np.percentile(edges, 90, axis=1) > max(faintest, floor)
        # A faint shadow in all views stands out of the noise only in their mean.
        shadowed |= edges.mean(1) > max(faintest, floor / np.sqrt(len(sinogram)))
        for end in np.flatnonzero(shadowed):
            if floor >= faintest:
                shade[end], overhang = 1.0, np.inf
                continue
            cut = edges[end] > faintest
            shade[end] = max(shade[end], float(cut.mean()))
            overhang = max(overhang, _overhang(despiked(sinogram[cut, :: 1 - 2 * end]), floor))
    return (shade[0], shade[1]), overhang


def _overhang(lines: np.ndarray, floor: float) -> float:
    """Return how far before their first column some shadows may begin.

    The squared attenuation falls in a straight line to a round edge. Where it does not rise
    inwards, as along a rod, there is no telling.
    """
    first = lines[:, :3].max(1, keepdims=True) ** 2  # the very last columns are often dim
    inner = (lines[:, 3 : 4 + lines.shape[1] // 24] - floor).clip(0) ** 2
    slopes = ((inner - first) / np.arange(1, inner.shape[1] + 1)).max(1, keepdims=True, initial=0)
    return float(np.max(first / slopes, initial=2)) - 2 if (slopes > 0).all() else np.inf


def axis_direction(frames: np.ndarray) -> str | None:
    """Return "vertical" or "horizontal" if some (views, rows, columns) clearly show the axis so.

    Turning moves nothing along the axis, so sums across it are the same in all views.
    """
    changes = []
    for across in (2, 1):
        profiles = np.nan_to_num(finite_mean(frames, axis=across))
        profiles -= profiles.mean(1, keepdims=True)
        changes.append(profiles.std(0).mean())
    if min(frames.shape) < 2 or max(changes) <= 3 * min(changes):
        return None
    return "vertical" if changes[0] < changes[1] else "horizontal"


def widest_gap(theta: np.ndarray, period: float) -> float:
    """Return the widest angle without a view, if views a `period` apart count as one."""
    around = np.sort(theta % period)
    return float(np.diff(around, append=around[0] + period).max())


def covers_full_turn(theta: np.ndarray) -> bool:
    """Return whether the angles go all the way round, with no gap of a quarter turn."""
    return widest_gap(theta, 2 * np.pi) < np.pi / 2


def _filled(sinogram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the views that are mostly alive with their gaps interpolated, and which they are."""
    finite = np.isfinite(sinogram)
    live = finite.mean(1) > 0.5 * finite.any(0).mean()
    columns, views = np.arange(sinogram.shape[1]), sinogram[live]
    for view, ok in zip(views, finite[live], strict=True):
        if not ok.all():
            view[~ok] = np.interp(columns[~ok], columns[ok], view[ok])
    return views, live


def _noise_floor(sinogram: np.ndarray) -> float:
    """Return four times the noise, judged from second differences where the signal is weakest."""
    if sinogram.shape[1] < 3:
        return 0.0
    sinogram = thinned(sinogram, 0, _MOST_VIEWS)
    curvature = abs(np.diff(sinogram, 2, axis=1))
    level = ndimage.uniform_filter1d(sinogram, 5, axis=1)[:, 1:-1]
    return 4 * float(np.median(curvature[level <= np.percentile(level, 25)])) / (0.6745 * 6**0.5)


def _mass_axis(sinogram: np.ndarray, theta: np.ndarray) -> float:
    mass = sinogram.sum(1)
    moment = sinogram @ (np.arange(sinogram.shape[1]) + 0.5)
    circle = np.column_stack([np.ones_like(theta), np.cos(theta), np.sin(theta)])
    # A short arc cannot tell an offset of the axis from an offset of the object.
    if len(theta) < 3 or np.linalg.cond(circle) > 100:
        raise ValueError("theta covers too short an arc to find the rotation axis. Give --center.")
    return float(np.linalg.lstsq(circle * mass[:, None], moment, rcond=None)[0][0])


def mirror_mismatch(views: np.ndarray, opposite: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean square gap between views and mirrored others, and the variance of both.

    Entry m pairs column k with column m - k, as an axis at (m + 1) / 2 does.
    """
    ones = np.ones(views.shape[1])

    def paired(power: int) -> np.ndarray:
        return np.convolve((views**power + opposite**power).sum(0), ones)

    counts = len(views) * np.convolve(ones, ones)
    spectra = (fft.rfft(each, 2 * len(ones)) for each in (views, opposite))
    products = fft.irfft(np.multiply(*spectra).sum(0))[:-1]
    return (paired(2) - 2 * products) / counts, (paired(2) - paired(1) ** 2 / (2 * counts)) / counts


def _mirror_axis(sinogram: np.ndarray, theta: np.ndarray) -> float | None:
    mismatch, spread = mirror_mismatch(*map(despiked, opposite_views(sinogram, theta)))
    # Dividing by the spread keeps two stretches of air from passing for a match.
    width, tiny = sinogram.shape[1], 1e-9 * spread.max()
    cost = (mismatch + tiny) / (spread + tiny)
    # Only a full turn can have its axis near an edge.
    least = max(4, width // 16) if covers_full_turn(theta) else width // 2
    best = least + int(np.argmin(cost[least : len(cost) - least]))
    if cost[best] > 0.25 or cost[best] > min(cost[best - 1], cost[best + 1]):
        return None
    before, at, after = mismatch[best - 1 : best + 2]
    bend = before - 2 * at + after
    shift = np.clip((before - after) / (2 * bend), -1, 1) if bend > 0 else 0
    return float(best + shift + 1) / 2


def opposite_views(sinogram: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return views, and what is seen half a turn on from each, estimated from the nearest two."""
    angles, first = np.unique(np.round(theta % (2 * np.pi), 6), return_index=True)
    step = np.median(np.diff(angles)) if len(angles) > 1 else 0
    around = np.r_[angles, angles + 2 * np.pi]
    reach = min(2.5 * step, np.radians(10))
    faced = np.ptp(np.searchsorted(around, np.add.outer([-reach, reach], angles + np.pi)), axis=0)
    views, opposite = [], []
    for own in thinned(np.flatnonzero(faced), 0, _MOST_VIEWS):
        angle, view = angles[own], first[own]
        offsets = (angles - angle) % (2 * np.pi) - np.pi
        near, *others = np.argsort(abs(offsets))[:4]
        apart = [k for k in others if abs(offsets[k] - offsets[near]) > step / 2]
        if apart:
            share = offsets[near] / (offsets[near] - offsets[apart[0]])
            views.append(sinogram[view])
            opposite.append((1 - share) * sinogram[first[near]] + share * sinogram[first[apart[0]]])
    if not views or sinogram.shape[1] < 8:
        raise ValueError(
            "Cannot find the rotation axis: the object is wider than the detector, and no two "
            "views are half a turn apart. Give --center."
        )
    return np.array(views), np.array(opposite)
