"""What the detector reads beside the object, where it should read nothing."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from astra_ep.measurement.scatter import scatter

_MOST_ROWS, _MOST_RAYS, _LEAST_COLUMNS = 32, 2**20, 16
_MARGIN = 2  # columns of air that are left out beside the object
_SIGMAS, _FAINT = 5, 1e-3
_HIGH, _STEADY = 0.15, 0.1  # of the top, and of a level that high


class Air(NamedTuple):
    """The mean over the views of its ``level``, and whether that is ``evident``ly not zero.

    Without a ``plateau`` of air, the level is that of the detector's lowest ends.
    """

    level: float
    plateau: bool = False
    evident: bool = False
    offsets: np.ndarray | float = 0.0  # of each view, if that or their variation is evident


NO_AIR = Air(0.0)


def colour_of(blur: float) -> float:
    """Return by how much a blur of the noise may raise that of a broad sum, over one ray's."""
    return max(2.5 * blur, 1.0)


def find_air(recorded: np.ndarray, blur: float = 0.0) -> Air:
    """Judge (rows, views, columns) data, in which NaN marks the rays that are left out."""
    step = -(-len(recorded) // int(np.clip(_MOST_RAYS // recorded[0].size, 2, _MOST_ROWS)))
    values = recorded[step // 2 :: step]
    live = np.flatnonzero(np.isfinite(values[..., [0, -1]]).any((0, 2)))
    if values.shape[2] < _LEAST_COLUMNS or not len(live):
        return NO_AIR
    values = values[:, live].astype(float)
    lowest = np.nanquantile([values[..., 0], values[..., -1]], 0.3, axis=(0, 1))[:, None]
    noise, top = scatter(values) * np.hypot(1, blur), np.nanquantile(values - lowest, 0.999)
    summed = (noise * colour_of(blur)) ** 2  # the variance that each ray adds to a sum
    above = ndimage.uniform_filter1d(np.nan_to_num(values - lowest), 3, mode="nearest")
    air = _from_the_ends(above < 2.5 * noise + _FAINT * top) & np.isfinite(values)
    if np.mean(seen := air.any((0, 2))) < 0.6:
        return Air(float(lowest.mean()))
    values, air = values[:, seen], air[:, seen]
    levels = values.mean((0, 2), where=air)
    level, rest = float(levels.mean()), np.where(air, values - levels[:, None], 0)
    # Pixels have offsets of their own, which no count of views averages out.
    error = np.sqrt(np.square(rest.sum(1)).sum() + summed * air.sum()) / air.sum()
    steady = level < _HIGH * top or np.ptp(np.quantile(levels, [0.05, 0.95])) < _STEADY * level
    least = np.mean(above < -6 * noise - 0.02 * abs(top)) < 0.01
    tilt, tilt_error = _tilt(values, rest, air, error)
    # The flanks of an object that is wider than the detector are high too, but they still rise.
    flat = _STEADY * min(abs(level), _HIGH * abs(top))
    plateau = bool(steady and least and tilt < flat + 2 * tilt_error)
    large = abs(level) > max(_SIGMAS * error, _FAINT * top, 0.1 * noise)
    evident = bool(plateau and large and tilt < 2 * flat)
    chance = summed / np.median(air.sum((0, 2)))
    if plateau and levels.var() > max(9 * chance, (_FAINT * top) ** 2):
        return Air(
            level, True, evident, np.interp(np.arange(recorded.shape[1]), live[seen], levels)
        )
    return Air(level, plateau, evident, level * evident)


def _from_the_ends(clear: np.ndarray) -> np.ndarray:
    """Return the runs of clear pixels that begin at an end of their line, less a margin."""
    runs = (np.logical_and.accumulate(clear[..., ::step], 2) for step in (1, -1))
    left, right = (np.pad(run[..., _MARGIN:], ((0, 0), (0, 0), (0, _MARGIN))) for run in runs)
    return left | right[..., ::-1]


def _tilt(
    values: np.ndarray, rest: np.ndarray, air: np.ndarray, error: float
) -> tuple[float, float]:
    """Return how far the air's ends lie below it, and the error. A smooth object's tail falls."""
    ends = air[..., [0, -1]]
    falls = np.nan_to_num(values[..., [_MARGIN, -1 - _MARGIN]] - values[..., [0, -1]])
    count = max(ends.sum(), 1)
    tilt = max(abs(rest[..., [0, -1]].sum()), abs((falls * ends).sum()) / 2) / count
    return float(tilt), error * float(np.sqrt(air.sum() / count))
