"""A beam that brightens and fades, or a background: an offset of each view."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.measurement.calibration.base import Instrument, Pattern, Residual, stands_out
from astra_ep.measurement.flaws import Rays
from astra_ep.runtime.sampling import sample_of, spaced

_FAINT, _QUIET = 1.5e-3, 0.05  # of the top and of the noise: smaller offsets draw nothing
_AIR = 0.05  # of the top, and the least share of the rays
_SIGMAS = 0.5  # of one ray's noise, since their choice favours low readings
_SLOW = 16  # cosines, at most
_FLAT, _MOST_ROWS = 0.3, 32  # of the offsets: air that varies less has not drifted


@dataclass(frozen=True, eq=False)
class Drift(Instrument):
    """``offsets`` vary about a ``level``, which only the air can tell from a bowl-shaped object.

    They hold none of the ``slow`` first cosines over the views.
    """

    offsets: np.ndarray
    level: float = 0.0
    slow: int = 1
    excess: float = 0.0  # by which the level has been lowered
    supported: bool = False  # whether the air shows the level beyond doubt

    name = "drift"

    @classmethod
    def shown_by(cls, residual: Residual, whole: bool) -> "Drift | None":
        """Return a first estimate, if the residual gives evidence of it.

        Unless the object is ``whole`` on the detector, what lies beyond explains any slow change.
        """
        offsets, live = residual.along(1.0)[0], residual.live
        slow = 1 if whole else int(np.clip(live.sum() // 3, 1, _SLOW))
        waves = _cosines(len(live), slow)
        offsets = offsets - waves @ np.linalg.lstsq(waves[live], offsets[live], rcond=None)[0]
        found = cls(offsets * live, slow=slow)
        return found if found._is_clear(residual, 0) else None

    def lowered(self, residual: Residual) -> "Drift":
        """Return it with the highest level that the emptiest rays do not clearly read below."""
        used = residual.weights > 0
        some = sample_of(used.size)
        projected, left = (each[used][some] for each in (residual.projected, residual.values))
        emptiest = projected <= max(np.quantile(projected, _AIR), _FAINT * residual.top)
        readings, first = (projected + left)[emptiest] + self.level, self.level + self.excess
        shown = readings.mean() < first - _SIGMAS * readings.std()
        level = max(float(readings.mean()), 0) if shown else first
        return replace(self, level=level, excess=first - level)

    def correct(self, rays: Rays) -> Rays:
        offsets = (self.offsets + self.level).astype(rays.target.dtype)
        return Rays(rays.target - offsets[:, None], rays.weights)

    def patterns(self, projected: np.ndarray, gain: np.ndarray | float) -> list[Pattern]:
        values = np.broadcast_to(np.asarray(gain, projected.dtype), projected.shape)
        return [Pattern(values, _cosines(len(self.offsets), self.slow))]

    def moved(self, steps: Iterator[np.ndarray]) -> "Drift":
        return replace(self, offsets=self.offsets + next(steps))

    def matters(self, residual: Residual) -> bool:
        level = abs(self.level) > max(_FAINT * residual.top, _QUIET * residual.std)
        return (level and self.supported) or self._is_clear(residual, 1)

    def refined(self, rays_summed: float) -> "Drift":
        return replace(
            self, offsets=self.offsets / rays_summed, level=self.level / rays_summed, excess=0
        )

    def calibration(self) -> dict[str, Any]:
        return {"drift": self.offsets + self.level}

    def clause(self) -> str:
        size = f"an offset of {self.level:.3g} +- {self.offsets.std():.3g} from view to view"
        kept = "; a slow one is left in, since what lies beyond the detector could explain it"
        return f"drift ({size}{kept * (self.slow > 1)})"

    def _is_clear(self, residual: Residual, applied: int) -> bool:
        """Views whose sums vary for another reason, such as hardening, leave the air as it is."""
        live, least = residual.live, max(_FAINT * residual.top, _QUIET * residual.std)
        if not stands_out(self.offsets[live], residual.along(1.0)[1][live], least):
            return False
        air = residual.projected < _AIR * residual.top
        if air.mean() < _AIR:
            return True
        seen, errors = residual.along(air)
        pull = self.offsets / errors**2
        if pull @ (seen + (applied - 0.5) * self.offsets) <= 0:
            return False
        # Streaks in the image can feign that, but not offsets of the recorded air itself.
        levels = _levels(residual, air) + applied * self.offsets
        shown = np.isfinite(levels)
        return not shown.any() or bool(levels[shown].std() >= _FLAT * self.offsets[shown].std())


def _cosines(views: int, count: int) -> np.ndarray:
    return np.cos(np.pi / views * np.outer(np.arange(views) + 0.5, np.arange(count)))


def _levels(residual: Residual, air: np.ndarray) -> np.ndarray:
    """Return the median of each view's corrected data in the air, or NaN if it has none."""
    rows = spaced(len(air), _MOST_ROWS)
    data = (residual.projected[rows] + residual.values[rows]).swapaxes(0, 1)
    used = (air[rows] & (residual.weights[rows] > 0)).swapaxes(0, 1)
    views = zip(data, used, strict=True)
    return np.array([np.median(view[own]) if own.any() else np.nan for view, own in views])
