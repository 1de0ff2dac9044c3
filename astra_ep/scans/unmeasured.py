"""Readings that are no measurements: saturated ones, an aligner's fill, a slit's shadow.

What marks them is judged once, from a sample of (rows, views, columns).
"""

from __future__ import annotations

import math
import re

import numpy as np
from scipy import ndimage

from astra_ep.measurement.scatter import scatter
from astra_ep.scans.corrections import finite_mean

_LEAST_PILE = 5
_LEAST_COLUMNS = 48  # on fewer, the edges of an exact phantom pass for noise
_CHANCE = 1e-4  # that noise makes a run of equal readings that is taken for fill


def find_ceiling(readings: np.ndarray, flats: np.ndarray | None) -> float:
    """Return the level at which noisy counts pile up, or infinity if they have none."""
    # The gaps between a detector's modules may read higher still, in every frame.
    for pixels in (np.ptp(readings, axis=1) > 0, np.ones(readings.shape[::2], bool)):
        values = readings.swapaxes(0, 1)[:, pixels].ravel()
        if flats is not None and (np.ptp(flats) or _is_full_scale(flats.max())):
            values = np.r_[values, flats[:, pixels].ravel()]
        values = values[np.isfinite(values)]
        if len(values) and np.ptp(values):
            top = values.max()
            pile, beneath = (np.sum(values == v) for v in (top, values[values < top].max()))
            if pile >= max(_LEAST_PILE, 2 * beneath) and _is_noisy(readings, top):
                return float(top)
    return math.inf


def _is_full_scale(level: float) -> bool:
    """Return whether a level is all ones in 8 bits or more, perhaps shifted up."""
    return bool(level % 1 == 0 and re.fullmatch("1{8,}0*", f"{int(level):b}"))


def _is_noisy(readings: np.ndarray, top: float) -> bool:
    """Return whether even the smoothest readings below `top` scatter as counts do."""
    if readings.shape[2] < _LEAST_COLUMNS and not _is_full_scale(top):
        return False
    below = np.where(readings < top, readings.astype(np.float32), np.nan)
    bends = (abs(np.diff(below, 4, axis=axis)) for axis in (1, 2))
    noises = [np.nanquantile(each, 0.1) for each in bends if np.isfinite(each).any()]
    return bool(min(noises, default=0) > 0.05 * math.sqrt(np.nanmax(below, initial=0)))


def fill_length(readings: np.ndarray, air: float) -> int:
    """Return how many equal readings in a row noise cannot explain; 0 if the `air` is exact."""
    if readings.shape[2] < 8:
        return 0
    ends = readings[..., [0, -1]].astype(float)
    away, reach = abs(ends - air), np.nanmax(abs(readings - np.float32(air)), initial=0)
    near, exact = away < 0.05 * reach, (away < 1e-4 * reach) | (ends == readings[..., [1, -2]])
    if np.sum(near & exact) > 0.75 * near.sum():
        return 0
    equal = readings[..., 1:] == readings[..., :-1]
    inner = ~_from_the_ends(equal)
    chance = np.mean(equal[inner]) if inner.any() else 1
    if chance > 0.3:
        return 0
    return max(3, 1 + math.ceil(math.log(_CHANCE) / math.log(chance + 1e-9)))


def fill(lines: np.ndarray, length: int) -> np.ndarray:
    """Mark zeros at either end of some lines, and runs that hold zeros or reach an end."""
    marked = _from_the_ends(lines == 0)
    equal = lines[:, 1:] == lines[:, :-1]
    some = np.flatnonzero(equal.sum(1) >= length - 1)
    runs = _from_the_ends(equal[some]) | (equal[some] & (lines[some, 1:] == 0))
    runs = ndimage.binary_opening(runs, np.ones((1, length - 1)))
    marked[some] |= np.pad(runs, ((0, 0), (0, 1))) | np.pad(runs, ((0, 0), (1, 0)))
    return marked


def _from_the_ends(marks: np.ndarray) -> np.ndarray:
    left, right = (np.logical_and.accumulate(marks[..., ::step], -1) for step in (1, -1))
    return left | right[..., ::-1]


def lit_columns(readings: np.ndarray) -> slice:
    """Return the columns between the shadows of any slits.

    A shadow is dark in all views, and gives way at once to a level open beam that nothing exceeds.
    Line integrals rise from their air too, but gradually or to a cusp.
    """
    sinogram = finite_mean(readings, axis=0)
    sinogram = sinogram[np.isfinite(sinogram).any(1)]
    count = sinogram.shape[1]
    if not len(sinogram) or count < 16:
        return slice(0, count)
    low, usual, high = np.quantile(np.nan_to_num(sinogram), [0.1, 0.5, 0.9], axis=0)
    top, width = np.quantile(usual, 0.97), max(3, count // 50)
    slack = 0.02 * top + 2 * scatter(usual) / np.sqrt(width)

    def shadow(side: slice) -> int:
        dark = int(np.argmax(high[side] > 0.3 * top))
        lit = int(np.argmax(usual[side] > 0.85 * top))
        lit += lit - dark  # the rest of the penumbra
        near, far = (usual[side][lit + k : lit + k + width] for k in (0, width - 1))
        if not dark or lit - dark > 2 * width or len(far) < width:
            return 0
        return lit if abs(near.mean() - far.mean()) < slack else 0

    first, last = shadow(slice(None)), count - shadow(slice(None, None, -1))
    shows_object = first < last and np.quantile(low[first:last], 0.2) < 0.95 * top
    return slice(first, last) if top > 0 and shows_object else slice(0, count)


def dim(beam: np.ndarray, brightest: float) -> np.ndarray:
    """Mark where one row of a flat field lies behind a slit: at its ends, or all of it."""
    bright = np.quantile(np.nan_to_num(beam), 0.9)
    return _from_the_ends(~(beam > 0.1 * bright)) | (bright < 0.02 * brightest)
