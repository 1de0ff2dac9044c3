"""Whole views that are useless, as when the shutter was shut or the object was out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from astra_ep.measurement.flaws import Fit, Flaw, Rays
from astra_ep.measurement.resampling import filled
from astra_ep.measurement.scatter import scatter
from astra_ep.notes import Note, spans
from astra_ep.runtime.sampling import spaced

_LEAST_VIEWS, _ROWS, _RAYS = 6, (8, 32), 2**21
_GAP = 0.4  # of the object's mean attenuation
_SIGMAS, _JUMPS = 8, 6
_FIRST_VERDICT = 3  # iterations
_WORSE, _HARMLESS = 5, 0.05  # of the usual misfit, and of the signal
_BANDS = 8
_BROAD = 0.15  # of the detector: a narrower shadow may truly leave it from one view to the next


def stray_views(recorded: np.ndarray) -> np.ndarray:
    """Return the views whose mean leaps away from the others', as turning cannot make it do.

    ``recorded`` is (rows, views, columns), with NaN at the rays that are left out.
    """
    values = _some_rows(recorded)
    counts = np.isfinite(values).sum((0, 2))
    live = np.flatnonzero(counts > np.median(counts) / 3)
    if len(live) < _LEAST_VIEWS or values.shape[2] < 8:
        return live[:0]
    values = values[:, live]
    known = np.isfinite(values)  # a gap in one view must not pass for a leap of its mean
    means = filled(np.where(known, values, 0), known).mean((0, 2), dtype=float)
    gaps = means - ndimage.median_filter(means, max(5, len(live) // 2 | 1), mode="mirror")
    usual = values[:, abs(gaps) <= np.median(abs(gaps))]
    low, high = np.nanquantile(usual, [0.02, 0.995])
    contrast, jumps = np.nanmean(usual) - low, abs(np.diff(means))
    noise = max(np.median(abs(gaps)) / 0.6745, scatter(values) / np.sqrt(counts.max()))
    least = max(_GAP * max(contrast, abs(np.median(means))), _SIGMAS * noise)
    far = (gaps > least) | ((gaps < -least) & (contrast > _BROAD * (high - low) / 2))
    abrupt = np.r_[True, jumps > max(0.8 * least, _JUMPS * np.median(jumps)), True]
    runs = np.flatnonzero(np.diff(far, prepend=False, append=False)).reshape(-1, 2)
    found = [live[first:last] for first, last in runs if abrupt[first] and abrupt[last]]
    return np.concatenate([live[:0], *found])


def _some_rows(values: np.ndarray) -> np.ndarray:
    rows = values.reshape(-1, *values.shape[-2:])
    return rows[spaced(len(rows), int(np.clip(_RAYS // rows[0].size, *_ROWS)))]


@dataclass(frozen=True, eq=False)
class BadViews(Flaw):
    """Leaves out the views that the image misses by far more than the others.

    Each is tried again in every iteration. The ``stray`` ones were left out beforehand.
    """

    stray: tuple[int, ...] = ()
    missed: tuple[int, ...] = ()

    def correct(self, rays: Rays) -> Rays:
        if not self.missed:
            return rays
        weights = rays.weights.copy()
        weights[..., self.missed, :] = 0
        return Rays(rays.target, weights)

    def learn(self, rays: Rays, fit: Fit) -> "BadViews":
        target, weights, projected = map(_some_rows, (*rays, fit.projected))
        counts = np.count_nonzero(weights, (0, 2))
        live = counts > np.median(counts) / 2
        if fit.iteration < _FIRST_VERDICT or live.sum() < 2 * _LEAST_VIEWS:
            return self
        # Fine detail that only one view shows, as of a plate seen edge on, is no fault of it.
        cap, columns = fit.sinogram.signal, weights.shape[2]
        misfits = ((target - projected) * np.sqrt(weights)).clip(-cap, cap)
        bands = np.add.reduceat(misfits, np.arange(0, columns, -(-columns // _BANDS)), 2)
        means = abs(bands).sum((0, 2)) / counts.clip(1)
        limit = max(_WORSE * np.median(means[live]), _HARMLESS * fit.sinogram.signal)
        missed = np.flatnonzero(live & (means > limit))
        return replace(self, missed=tuple(missed.tolist()) if len(missed) < live.sum() / 4 else ())

    def calibration(self) -> dict[str, Any]:
        both = sorted({*self.stray, *self.missed})
        return {"bad_views": np.array(both)} if both else {}

    def note(self) -> Note | None:
        if not (both := {*self.stray, *self.missed}):
            return None
        text = (
            f"{len(both)} do not fit in with the others, as when the shutter was shut, and are "
            f"left out: {spans(both)}. robust=False keeps them"
        )
        return Note("bad views", text, warns=True)
