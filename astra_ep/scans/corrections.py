"""From detector readings to line integrals. Sinograms here are (views, columns)."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from astra_ep.measurement.scatter import scatter

# A pixel that is dead in this share of the views cannot be believed in the others.
_DEAD_SHARE = 0.05


def line_integrals(
    signal: np.ndarray, gain: np.ndarray, open_beam: np.ndarray | None = None
) -> np.ndarray:
    """Return -log(signal / gain), with NaN for dead readings. Both are above the dark field.

    `open_beam` lists columns that never see the object; each view is divided by their mean.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = signal / np.where(gain > 0, gain, np.nan)
    if (dead := (ratio <= 0) | np.isinf(ratio)).any():
        ratio[dead | _faulty_columns(dead)] = np.nan
    if open_beam is not None:
        ratio /= finite_mean(ratio[:, open_beam], axis=1)[:, None]
    return -np.log(ratio)


def _faulty_columns(dead: np.ndarray) -> np.ndarray:
    """Find columns that often read nothing beside live ones, which no opaque object explains."""
    beside = np.pad(dead, ((0, 0), (2, 2)))
    alone = dead & ~beside[:, :-4] & ~beside[:, 4:]
    return alone.sum(0) > max(2, _DEAD_SHARE * len(dead))


def finite_mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Return the mean of the finite values along `axis`, and NaN where there is none."""
    if (finite := np.isfinite(values)).all() and values.size:
        return values.mean(axis, dtype=float)
    with np.errstate(invalid="ignore"):
        return np.where(finite, values, 0).sum(axis, dtype=float) / finite.sum(axis)


def thinned(values: np.ndarray, axis: int, most: int) -> np.ndarray:
    """Return up to `most` evenly spread entries along an axis, the first and the last included."""
    count = values.shape[axis]
    if count <= most:
        return values
    return values.take(np.linspace(0, count - 1, most).round().astype(int), axis)


def binned(rows: np.ndarray, factor: int) -> np.ndarray:
    """Average (rows, views, columns) over its rows and over groups of `factor` columns.

    Columns left over at the far end are dropped.
    """
    if len(rows) == factor == 1:
        return rows[0]
    width = rows.shape[2] // factor
    groups = rows[:, :, : width * factor].reshape(*rows.shape[:2], width, factor)
    return finite_mean(groups, axis=(0, 3)).astype(np.float32)


def guess_kind(readings: np.ndarray) -> str:
    """Tell what kind of input some (rows, views, columns) without a flat field are.

    An object darkens the middle of the detector in intensities, and raises it in line integrals.
    """
    profile = finite_mean(readings, axis=(0, 1))
    profile = profile[np.isfinite(profile)]
    if not profile.any():
        return "attenuation"
    margin = _margin(len(profile))
    sides = np.median(profile[:margin]), np.median(profile[-margin:])
    # One side may be in the object's shadow, when the axis is off the middle.
    clear = max(sides, key=lambda side: abs(side - profile.mean()))
    whole_numbers = readings.dtype.kind in "iu"
    # An object on a wide orbit lingers at the edges, but leaves both empty in most views.
    ends = np.concatenate([readings[..., :margin], readings[..., -margin:]], axis=None)
    usual = np.quantile(ends[np.isfinite(ends)], 0.6) if np.isfinite(ends).any() else np.inf
    dark_edge = min(*sides, usual) <= 0.05 * profile.max()
    # Counts behind a slit rise at once, and then fall toward the middle.
    hollow = profile[len(profile) // 2] < 0.8 * profile.max()
    if dark_edge and not (whole_numbers and min(sides) > 0 and hollow):
        return "attenuation"
    if not dark_edge and clear >= profile.mean():
        return "counts" if whole_numbers or profile.max() > 1.2 else "transmission"
    if whole_numbers:
        raise ValueError(
            "The scan has no flat field, and its edges are neither open beam nor empty. "
            "Say what it holds with --input counts, --input attenuation or --input linear."
        )
    return "attenuation"


def find_background(readings: np.ndarray) -> float | None:
    """Return the level of vacuum in (rows, views, columns) of a signal that grows with the mass.

    Vacuum is an edge that is as low as anything, level, and the same in all views. Its level is 0
    if noise could explain it, and None if neither edge is vacuum.
    """
    sinogram = finite_mean(readings, axis=0)
    margin = max(2, _margin(sinogram.shape[1]))
    if sinogram.shape[1] < 3 * margin or not np.isfinite(sinogram).any():
        return None
    floor, peak = np.nanpercentile(sinogram, [5, 99])
    vacuum = np.zeros(sinogram.shape[1], bool)
    for side in (slice(margin), slice(-margin, None)):
        edge = sinogram[np.isfinite(sinogram[:, side]).all(1), side]
        if len(edge):
            level, noise = _level_and_noise(readings[:, :, side])
            slack = 0.02 * (peak - level)
            wander = np.ptp(np.percentile(np.median(edge, axis=1), [10, 90]))
            slope = np.ptp(np.median(edge, axis=0))
            steady = max(level - floor, wander) < slack + 2 * noise
            vacuum[side] = steady and slope < slack + noise / 2 and noise < 10 * slack
    if not vacuum.any():
        return None
    level, noise = _level_and_noise(readings[:, :, vacuum])
    return level if abs(level) > max(2 * noise, 1e-4 * (peak - level)) else 0.0


def _level_and_noise(readings: np.ndarray) -> tuple[float, float]:
    """Return the median reading and step, apart from the constant that fills an aligned frame."""
    values = np.where(np.isfinite(readings), readings.astype(float), np.nan)
    steps = abs(np.diff(values, axis=2))
    measured = steps > 0
    if measured.mean() < 0.25:  # there is next to no noise
        return float(np.nanmedian(values)), 0.0
    return float(np.median(values[:, :, 1:][measured])), float(np.median(steps[measured]))


def find_open_beam(counts: np.ndarray) -> np.ndarray:
    """Return the outer columns of (rows, views, columns) that are level and stay bright."""
    columns = np.arange(counts.shape[2])
    margin = max(2, _margin(len(columns)))
    sinogram = finite_mean(np.where(counts > 0, counts, np.nan), axis=0)
    sinogram = sinogram[np.isfinite(sinogram).any(1)]
    found = []
    if len(sinogram):
        sinogram /= np.nanpercentile(sinogram, 95, axis=1, keepdims=True)
        profile = np.nan_to_num(finite_mean(sinogram, axis=0))
        # Pixels differ in gain, while an object's flank is smooth.
        slack = 3 * scatter(profile, 3) + 0.01 * np.ptp(profile)
        for side in (columns[:margin], columns[-margin:]):
            brightest = ndimage.median_filter(profile[side], 3, mode="nearest").max()
            clear = side[profile[side] >= brightest - slack]
            level = np.nan_to_num(finite_mean(sinogram[:, clear], axis=1))
            if (
                len(clear) >= max(len(columns) > 40, margin // 8) + 1
                and np.quantile(level, 0.1) > 0.9
            ):
                found.append((level.mean(), clear))
    if not found:
        raise ValueError(
            "The scan has no flat field, and no edge of the detector stays in the open beam. "
            "Give --flat or --open-beam, or --input if it does not hold counts."
        )
    brightest = max(level for level, _ in found)
    return np.concatenate([side for level, side in found if level > 0.98 * brightest])


def _margin(columns: int) -> int:
    return max(1, columns // 20)
