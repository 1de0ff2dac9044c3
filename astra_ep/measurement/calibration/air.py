"""What the detector reads beside the object, where it should read nothing."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from astra_ep.measurement.scatter import scatter

_MOST_ROWS, _LEAST_COLUMNS = 32, 16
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


def find_air(recorded: np.ndarray) -> Air:
    """Judge (rows, views, columns) data, in which NaN marks the rays that are left out."""
    values = recorded[:: -(-len(recorded) // _MOST_ROWS)]
    live = np.flatnonzero(np.isfinite(values[..., [0, -1]]).any((0, 2)))
    values = values[:, live].astype(float)
    if values.shape[2] < _LEAST_COLUMNS or not values.size:
        return Air(0.0)
    ends = np.stack([values[..., 0], values[..., -1]])
    lowest = np.nanquantile(ends, 0.3, axis=(0, 1))[:, None]
    noise, top = scatter(values), np.nanquantile(values - lowest, 0.999)
    above = ndimage.uniform_filter1d(np.nan_to_num(values - lowest), 3, mode="nearest")
    clear = above < 2.5 * noise + _FAINT * top
    halves = [np.logical_and.accumulate(clear[..., ::step], 2) for step in (1, -1)]
    left, right = (np.pad(each[..., _MARGIN:], ((0, 0), (0, 0), (0, _MARGIN))) for each in halves)
    air = (left | right[..., ::-1]) & np.isfinite(values)
    seen = air.any((0, 2))
    if seen.mean() < 0.6:
        return Air(float(lowest.mean()))
    values, air = np.where(air, values, 0)[:, seen], air[:, seen]
    levels = values.sum((0, 2)) / air.sum((0, 2))
    level, counts = float(levels.mean()), air.sum(1)
    rest = (values - levels[:, None]) * air
    # Pixels have offsets of their own, which no count of views averages out.
    error = np.sqrt(np.square(rest.sum(1)).sum() + noise**2 * counts.sum()) / counts.sum()
    rim = (..., [0, 1, -2, -1])
    tilt = abs(rest[rim].sum()) / max(air[rim].sum(), 1)
    flat = tilt < _STEADY * abs(level) + 2 * error * np.sqrt(air.sum() / max(air[rim].sum(), 1))
    steady = level < _HIGH * top or np.ptp(np.quantile(levels, [0.05, 0.95])) < _STEADY * level
    lowest_of_all = np.mean(above < -6 * noise - 0.02 * abs(top)) < 0.01
    plateau = bool(flat and steady and lowest_of_all)
    large = abs(level) > max(_SIGMAS * error, _FAINT * top, 0.1 * noise)
    evident = bool(plateau and large and tilt < 2 * _STEADY * abs(level))
    chance = noise**2 / np.median(air.sum((0, 2)))
    varies = plateau and levels.var() > max(9 * chance, (_FAINT * top) ** 2)
    offsets = (
        np.interp(np.arange(recorded.shape[1]), live[seen], levels) if varies else level * evident
    )
    return Air(level, plateau, evident, offsets)
