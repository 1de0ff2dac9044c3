"""An offset of each detector pixel, which draws a ring about the axis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, signal

from astra_ep.measurement.directions import Translations
from astra_ep.measurement.flaws import Flaw, Rays
from astra_ep.measurement.resampling import filled
from astra_ep.measurement.scatter import scatter

_WIDTH = 4.0  # pixels; what is broader in the mean view is the object's
_LEAST_WEIGHT = 0.012  # that the mean view keeps, or round edges would be the prior's to choose
_LEAST_COLUMNS, _LEAST_VIEWS, _MOST_ROWS = 24, 6, 48
_CLEAR = 1.5  # times the scatter of other sums over the views
_FAINT, _QUIET = 1e-3, 0.15  # of the top and of the noise
_SYMMETRIC = 0.5
_DEAD = 0.3  # of the top: a pixel that is further off is better left out, as an outlier


@dataclass(frozen=True, eq=False)
class Rings(Flaw):
    """``offsets`` of the detector's (rows, columns).

    Those of ``stray`` pixels are free. Of the others the fine detail is forgiven, by a ``share``.
    """

    offsets: np.ndarray
    stray: np.ndarray
    share: float
    size: float = 0.0  # of the others' offsets, as first seen

    name = "rings"

    @classmethod
    def shown_by(cls, rays: Rays, asked: bool, turns: Translations) -> "Rings | None":
        """Return a first estimate, if it was ``asked`` for or the data alone give evidence."""
        used = rays.weights > 0
        live = used.any((0, 2))
        if not asked and (live.sum() < _LEAST_VIEWS or used.shape[2] < _LEAST_COLUMNS):
            return None
        values = filled(rays.target, used)
        values = values if live.all() else values[:, live]
        mean, rows = values.mean(1), slice(None, None, -(-len(values) // _MOST_ROWS))
        noise = scatter(np.diff(values[rows], axis=1)) / 2**0.5
        top = np.ptp(np.quantile(values[rows], [0.01, 0.95]))
        least = max(_FAINT * top, _QUIET * noise)
        size = _common_size(values[rows], mean[rows], least, turns)
        error = noise / live.sum() ** 0.5
        heights = max(6 * np.hypot(size, error), 3 * least), _DEAD * top
        stray = _stray_pixels(values, mean, heights, noise)
        if not (asked or size or stray.any()):
            return None
        spread = size or asked * scatter(mean, 4)
        kept = max(error**2 / (spread**2 + error**2 + 1e-300), _LEAST_WEIGHT) if spread else 1
        found = cls(mean, stray, 1 - kept**0.5, spread)
        typical = ndimage.median_filter(mean, (1, 5), mode="nearest")
        first = np.where(
            stray, mean - typical, found.forgiven(np.where(stray, typical, mean), False)
        )
        return replace(found, offsets=first)

    def forgiven(self, mean: np.ndarray, with_stray: bool = True) -> np.ndarray:
        """Return the part of (..., rows, columns) mean residuals that is put down to the pixels."""
        rest, own = mean * ~self.stray if with_stray else mean, mean * self.stray * with_stray
        if not self.share:
            return own
        fine = rest - ndimage.gaussian_filter(rest, (0,) * (mean.ndim - 2) + (_WIDTH, _WIDTH))
        return own + mean.dtype.type(self.share) * fine * ~self.stray

    def correct(self, rays: Rays) -> Rays:
        return Rays(rays.target - self.offsets[:, None].astype(rays.target.dtype), rays.weights)

    @property
    def dof(self) -> float:
        return self.share * (2 - self.share) * np.sum(~self.stray) + np.sum(self.stray)

    def calibration(self) -> dict[str, Any]:
        return {"rings": self.offsets}

    def clause(self) -> str:
        """Say what was found."""
        if not self.share:
            most = abs(self.offsets).max()
            return f"rings (offsets of up to {most:.3g}, at {self.stray.sum()} of the pixels)"
        return f"rings (the detector's pixels have offsets of {self.offsets.std():.3g})"


def _common_size(values: np.ndarray, mean: np.ndarray, least: float, turns: Translations) -> float:
    """Return the size of offsets that nearly all pixels have, or 0 if there is no evidence of any.

    An object leaves as much detail in sums that change sign over the views as in their mean,
    unless it is round, or turns too little. If it is round, the mean is its own mirror image.
    """
    views = values.shape[1]
    waves = np.cos(np.outer(np.arange(views) + 0.3, [1, 2, 3]) * 2 * np.pi / views)
    waves = (waves / np.linalg.norm(waves, axis=0) / views**0.5).astype(values.dtype)
    others = max(scatter(each, 4) for each in np.einsum("rvc,vk->krc", values, waves))
    own, bends = scatter(mean, 4), abs(np.diff(mean, 4))
    everywhere = min(own, np.quantile(bends, 0.25) / 0.3186 / 70**0.5)
    size = np.sqrt(max(own**2 - others**2, 0))
    if everywhere < (_CLEAR + 3 / mean.size**0.5) * others or size < least:
        return 0.0
    if len(mean) > 2 and scatter(np.diff(mean, axis=0), 4) > own:  # no object is so unlike itself
        return float(size)
    detail = np.diff(mean, 2).clip(-5 * own, 5 * own)
    mirrored = signal.fftconvolve(detail, detail, axes=1).sum(0) / np.square(detail).sum()
    middle = mirrored[int(0.4 * len(mirrored)) : int(0.6 * len(mirrored)) + 1]
    unlike = middle.max() < _SYMMETRIC + 1 / mean.size**0.5
    return float(size) if unlike and turns.widest_gap < np.pi / 2 else 0.0


def _stray_pixels(
    values: np.ndarray, mean: np.ndarray, heights: tuple[float, float], noise: float
) -> np.ndarray:
    """Return the pixels that stand out alone, by the same amount in all views."""
    stray = np.zeros(mean.shape, bool)
    if mean.shape[1] < 5:
        return stray
    far, before, here, after, beyond = (mean[:, k : k + mean.shape[1] - 4] for k in range(5))
    height = abs(here - (before + after) / 2)
    ground = np.max(
        [abs(before + after - far - beyond), abs(after - before - (beyond - far) / 2)], 0
    )
    stray[:, 2:-2] = (height > heights[0]) & (height < heights[1]) & (ground < height / 3)
    stray[:, 2:-2] &= abs(after - before) < 2 * height
    columns = mean.shape[1]  # a thin wire on the axis stands out too, but only there
    stray[:, int(0.45 * columns) : int(0.55 * columns) + 1] &= stray[:, : int(0.4 * columns)].any()
    rows, columns = np.nonzero(stray)
    excess = (
        values[rows, :, columns] - (values[rows, :, columns - 1] + values[rows, :, columns + 1]) / 2
    )
    unsteady = excess.std(1) > np.hypot(1.5 * noise, 0.3 * excess.mean(1))
    stray[rows[unsteady], columns[unsteady]] = False
    return stray
