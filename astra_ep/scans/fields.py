"""Flat and dark fields: combined robustly, followed through the scan, and scaled to each view."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from astra_ep.scans.corrections import finite_mean
from astra_ep.scans.stack import EXPOSURE, MONITOR, TIME, Stack

_WILD = 4  # times the ninth decile of the departures from the median, or 6.6 sigma
_ODD_LEVEL = 0.25  # a flat field this far from the others' level was taken in another beam
_LEAST_ZINGER = 0.05  # of the beam


class Fields:
    """The dark field and the open beam that each of the `views` saw. Every row stands alone.

    Fields that were taken together form a group, and a view lies between two groups in time.
    Dark fields of several exposures are grouped by those instead.
    """

    def __init__(self, views: Stack, flats: Stack | None, darks: Stack | None) -> None:
        self._views, self.flats, self.darks = views, flats, darks
        several = darks and EXPOSURE in views.log and np.ptp(darks.log.get(EXPOSURE, 0))
        self._dark_key = EXPOSURE if several else TIME
        self._doses = np.ones(views.shape[0]), np.ones(flats.shape[0] if flats else 0)
        self.findings = []
        for key in (EXPOSURE, MONITOR):
            logs = [stack.log.get(key, np.zeros(1)) for stack in (views, flats or views)]
            usual = [np.median(np.nan_to_num(log)) for log in logs]
            if min(usual) > 0 and any(np.any(log != usual[0]) for log in logs):
                for doses, log in zip(self._doses, logs, strict=True):
                    doses *= np.where(log > 0, log / usual[0], np.nan)[: len(doses)]
                self.findings.append(
                    f"The frames are scaled by their {key}: about {usual[0]:.4g} in the views"
                    + f", and {usual[1]:.4g} in the flat fields" * bool(flats)
                )
        for name, stack, key in (("flat", flats, TIME), ("dark", darks, self._dark_key)):
            if stack and (count := len(np.unique(stack.log.get(key, 0)))) > 1:
                self.findings.append(f"The {name} fields are interpolated between {count} {key}s")

    def along(
        self, readings: np.ndarray, views: np.ndarray, rows: np.ndarray, ceiling: float = np.inf
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the dark field, and the open beam above it, for each of (rows, views, columns).

        Both broadcast against a row's readings. A flat field at the `ceiling` gives NaN.
        """
        flats, darks = (
            stack.read_rows(rows).astype(np.float32) if stack else rows
            for stack in (self.flats, self.darks)
        )
        taken, doses = self._views.take(views), self._doses[0][views, None].astype(np.float32)
        doses = doses if np.any(doses != 1) else doses[:1]
        for k, row in enumerate(readings):
            dark = np.zeros((1, 1), np.float32)
            under_flats, gain = dark, dark + 1
            if self.darks:
                groups = _Groups(self.darks, self._dark_key, darks[:, k], scaled=False)
                dark, under_flats = groups.at(taken), groups.at(self.flats or taken)
                if groups.lone:
                    dark = np.where(_dark_zingers(dark.mean(0), row), np.nan, dark)
            if self.flats:
                beams = (flats[:, k] - under_flats) / self._doses[1][:, None]
                groups = _Groups(self.flats, TIME, beams, scaled=True)
                gain = groups.at(taken)
                unknown = (flats[:, k] >= ceiling).mean(0) > 0.25
                if groups.lone:
                    shadow = finite_mean(row, 0) - dark.mean(0)
                    unknown |= _flat_zingers(groups.means, shadow).any(0)
                gain[:, unknown] = np.nan
            yield dark, gain * doses


class _Groups:
    """One row of some fields, combined for each value that their log has under `key`."""

    def __init__(self, stack: Stack, key: str, frames: np.ndarray, scaled: bool) -> None:
        logged = stack.log.get(key, np.zeros(len(frames)))
        self._key, (self._values, sizes) = key, np.unique(logged, return_counts=True)
        self.lone = sizes.min() == 1
        self.means = np.array([combined(frames[logged == v], scaled) for v in self._values], "f4")

    def at(self, stack: Stack) -> np.ndarray:
        """Return the field at each frame of another stack, or one for all of them."""
        if len(self.means) == 1 or self._key not in stack.log:
            return self.means.mean(0, keepdims=True)
        places = np.interp(stack.log[self._key], self._values, np.arange(len(self.means)))
        before, after = (self.means[side(places).astype(int)] for side in (np.floor, np.ceil))
        return before + (places % 1).astype(np.float32)[:, None] * (after - before)


def combined(frames: np.ndarray, scaled: bool) -> np.ndarray:
    """Return the mean of (frames, columns), with the median in place of readings far from it.

    Frames may differ by a factor if they are `scaled`. Of two readings the lower is believed.
    """
    frames = frames[np.isfinite(frames).any(1)]
    if len(frames) < 2:
        return finite_mean(frames, 0)
    levels = np.nanquantile(frames, 0.75, axis=1, keepdims=True)
    factors = np.ones_like(levels)
    if scaled and (usual := np.quantile(levels, 0.5, method="higher")) > 0:
        alike = abs(levels[:, 0] / usual - 1) < _ODD_LEVEL
        frames, factors = frames[alike], levels[alike] / usual
    expected = factors * np.sort(frames / factors, 0)[(len(frames) - 1) // 2]
    departures = np.nan_to_num(abs(frames - expected))
    wild = departures > _WILD * np.median(np.quantile(departures, 0.9, axis=1))
    return finite_mean(np.where(wild, expected, frames), 0)


def _spikes(lines: np.ndarray) -> np.ndarray:
    lines = np.nan_to_num(lines, posinf=0, neginf=0)
    return lines - ndimage.median_filter(lines, (1, 5)[-lines.ndim :], mode="mirror")


def _flat_zingers(beams: np.ndarray, shadow: np.ndarray) -> np.ndarray:
    """Mark the spikes of single flat fields that the mean view, unlike a pixel's gain, lacks."""
    with np.errstate(all="ignore"):
        own, unshared = _spikes(np.log(beams)), _spikes(np.log(beams / shadow))
    least = max(_LEAST_ZINGER, _WILD * np.quantile(abs(own), 0.9))
    return (own > least) & (unshared > 0.75 * own)


def _dark_zingers(dark: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Mark the spikes of a single dark field that the mean view, unlike a hot pixel, lacks."""
    own, view = _spikes(dark), finite_mean(readings, 0)
    least = np.maximum(_LEAST_ZINGER * (view - dark + own), _WILD * np.quantile(abs(own), 0.9))
    return (own > least) & (_spikes(view) < own / 4)
