"""An offset of each detector pixel, which draws a ring about the axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, ndimage

from astra_ep.measurement.directions import Translations
from astra_ep.measurement.flaws import Flaw, Rays
from astra_ep.measurement.resampling import filled
from astra_ep.measurement.scatter import scatter
from astra_ep.runtime.sampling import spaced

_WIDTH = 4.0  # pixels; what is broader in the mean view is the object's
_WEIGHTS = 0.012, 0.5  # between which the mean view's stays
_LEAST_COLUMNS, _LEAST_VIEWS, _MOST_ROWS = 24, 6, 48
_CLEAR = 1.5  # times the scatter of other sums over the views
_FAINT, _QUIET = 1e-3, 0.15  # of the top and of the noise
_SYMMETRIC = 0.5
_ALIKE_ROWS, _BY_CHANCE = 5, 3.0  # the latter times the mean detail of rings, pooled over those
_DEAD = 0.3  # of the top: a pixel that is further off is better left out, as an outlier


@dataclass(frozen=True, eq=False)
class Rings(Flaw):
    """``offsets`` of the detector's (rows, columns).

    Those of ``stray`` pixels are free. Of the others the fine detail is forgiven, by a ``share``.
    """

    offsets: np.ndarray
    stray: np.ndarray
    share: np.ndarray | float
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
        mean, rows = values.mean(1), spaced(len(values), _MOST_ROWS)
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
        typical = ndimage.median_filter(mean, (1, 5), mode="nearest")
        level, share = np.where(stray, typical, mean), np.zeros(mean.shape, mean.dtype)
        if spread:
            trust = _trust(level, _harmonics(values), np.hypot(spread, error))
            kept = np.clip(error**2 / (spread**2 / trust + error**2), *_WEIGHTS)
            share[:] = (1 - kept**0.5) * ~stray
        return cls(np.where(stray, mean - typical, share * _fine(level)), stray, share, spread)

    def forgiven(self, mean: np.ndarray) -> np.ndarray:
        """Return the part of (..., rows, columns) mean residuals that is put down to the pixels."""
        own = mean * self.stray
        if not np.any(self.share):
            return own
        root = np.sqrt(self.share, dtype=mean.dtype)  # on both sides, so that it is symmetric
        return own + root * _fine(root * mean)

    def correct(self, rays: Rays) -> Rays:
        return Rays(rays.target - self.offsets[:, None].astype(rays.target.dtype), rays.weights)

    def doubt(self, projected: np.ndarray) -> np.ndarray | None:
        """Return a draw of the broad offsets, which pass for the object's."""
        white = np.random.default_rng(0).standard_normal(self.offsets.shape, np.float32)
        broad = self.size * (white - _fine(white))
        return np.broadcast_to(broad[:, None], projected.shape).copy() if self.size else None

    @property
    def dof(self) -> float:
        return float(np.sum(self.share * (2 - self.share) + self.stray))

    def calibration(self) -> dict[str, Any]:
        return {"rings": self.offsets}

    def clause(self) -> str:
        """Say what was found."""
        if not np.any(self.share):
            most = abs(self.offsets).max()
            return f"rings (offsets of up to {most:.3g}, at {self.stray.sum()} of the pixels)"
        return f"rings (the detector's pixels have offsets of {self.offsets.std():.3g})"


def _fine(mean: np.ndarray) -> np.ndarray:
    return mean - ndimage.gaussian_filter(mean, (0,) * (mean.ndim - 2) + (_WIDTH, _WIDTH))


def _harmonics(values: np.ndarray) -> np.ndarray:
    """Return three sums that change sign over the views, and have the mean view's noise."""
    views = values.shape[1]
    waves = np.cos(np.outer(np.arange(views) + 0.3, [1, 2, 3]) * 2 * np.pi / views)
    waves = (waves / np.linalg.norm(waves, axis=0) / views**0.5).astype(values.dtype)
    return np.einsum("rvc,vk->krc", values, waves)


def _mirrored(detail: np.ndarray, reach: float, most: float = np.inf) -> tuple[np.ndarray, float]:
    """Return its best mirror image, about a place within reach of the middle, and their fit.

    No value counts for more than the ``most``.
    """
    columns, capped = detail.shape[1], detail.clip(-most, most)
    sums = fft.irfft(np.square(fft.rfft(capped, 2 * columns)).sum(0))
    first = int((1 - 2 * reach) * columns)
    best = sums[first : 2 * columns - first].argmax() + first
    opposite = best - np.arange(columns)
    image = detail[:, opposite.clip(0, columns - 1)] * (opposite == opposite % columns)
    return image, float(sums[best] / (np.square(capped).sum() or 1))


def _trust(mean: np.ndarray, harmonics: np.ndarray, spread: float) -> np.ndarray:
    """Return a factor on the precision of the mean view, which is large at round edges.

    Only the mean view shows an edge that is centred on the axis, and does so on both sides of it.
    Forgiven there, the prior would redraw it to its own taste, at more cost than the rings.
    """
    rows = min(len(mean), _ALIKE_ROWS)

    def bends(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter1d(values, 1.0, order=2, mode="nearest")

    chance = np.square(bends(np.eye(1, 9, 4)[0])).sum() * spread**2 / rows
    detail = ndimage.uniform_filter1d(bends(np.array([mean, *harmonics])), rows, 1)
    partner = _mirrored(detail[0], 0.25)[0]
    own, *others = ndimage.gaussian_filter1d([detail[0] * partner, *detail[1:] ** 2], 1.5) / chance
    return 2 + 3 * (own - _BY_CHANCE - 2 * np.mean(others, 0)).clip(0)


def _common_size(values: np.ndarray, mean: np.ndarray, least: float, turns: Translations) -> float:
    """Return the size of offsets that nearly all pixels have, or 0 if there is no evidence of any.

    An object leaves as much detail in sums that change sign over the views as in their mean,
    unless it is round, or turns too little. If it is round, the mean is its own mirror image.
    """
    others = max(scatter(each, 4) for each in _harmonics(values))
    own, bends = scatter(mean, 4), abs(np.diff(mean, 4))
    everywhere = min(own, np.quantile(bends, 0.25) / 0.3186 / 70**0.5)
    size = np.sqrt(max(own**2 - others**2, 0))
    if everywhere < (_CLEAR + 3 / mean.size**0.5) * others or size < least:
        return 0.0
    if len(mean) > 2 and scatter(np.diff(mean, axis=0), 4) > own:  # no object is so unlike itself
        return float(size)
    return float(size) if not _round_part(mean).any() and turns.widest_gap < np.pi / 2 else 0.0


def _round_part(mean: np.ndarray) -> np.ndarray:
    """Mark the mean view's bends that have a mirror image; none, unless most of them do."""
    image, fit = _mirrored(bends := np.diff(mean, 2), 0.1, 5 * scatter(mean, 4))
    paired = ndimage.maximum_filter1d(abs(image), 3) > abs(bends) / 3
    return paired & (fit > _SYMMETRIC + mean.size**-0.5)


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
    stray[:, 1:-1] &= ~_round_part(mean)  # a thin wall stands out on both sides of the axis
    rows, columns = np.nonzero(stray)
    excess = (
        values[rows, :, columns] - (values[rows, :, columns - 1] + values[rows, :, columns + 1]) / 2
    )
    unsteady = excess.std(1) > np.hypot(1.5 * noise, 0.3 * excess.mean(1))
    stray[rows[unsteady], columns[unsteady]] = False
    return stray
