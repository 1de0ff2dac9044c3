"""Views that lie elsewhere on the detector than the geometry says.

Shifts are (views, 2) arrays of rows and columns, towards which the object's shadow has moved.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.measurement.calibration.base import Instrument, Pattern, Residual, stands_out
from astra_ep.measurement.flaws import Rays
from astra_ep.measurement.resampling import Warp, slope

ROWS, COLUMNS = 0, 1
LEAST_OFFSET = 0.08  # pixels
_LEAST_JITTER, LEAST_ROWS = 0.06, 6
_CAP, _FINEST = 4, 1.0  # standard errors, and the pixels of one
_ABSORBED = 0.5  # of a shift's pattern, by the image


@dataclass(frozen=True, eq=False)
class Axis(Instrument):
    """The axis of rotation stands ``offset`` columns beside the geometry's."""

    offset: float

    name = "axis"

    def correct(self, rays: Rays) -> Rays:
        return Warp(np.array([[0, self.offset]])).of_rays(rays)

    def patterns(self, projected: np.ndarray, gain: np.ndarray | float) -> list[Pattern]:
        return [Pattern(-slope(projected, 2), expected=1.0)]

    def moved(self, steps: Iterator[np.ndarray]) -> "Axis":
        return Axis(self.offset + next(steps).item())

    def matters(self, residual: Residual) -> bool:
        return abs(self.offset) > LEAST_OFFSET

    def refined(self, rays_summed: float) -> "Axis":
        return Axis(2 * self.offset)

    def calibration(self) -> dict[str, Any]:
        return {"axis": self.offset}

    def clause(self) -> str:
        return f"axis (it stands {self.offset:+.2f} columns from the geometry's)"


@dataclass(frozen=True, eq=False)
class Roll(Instrument):
    """The detector is turned by ``angle`` radians, so the axis leans towards higher columns."""

    angle: float

    name = "roll"

    def correct(self, rays: Rays) -> Rays:
        return Warp(np.zeros((1, 2)), self.angle).of_rays(rays)

    def patterns(self, projected: np.ndarray, gain: np.ndarray | float) -> list[Pattern]:
        rows, _, columns = np.ix_(
            *(np.arange(n, dtype="f4") - (n - 1) / 2 for n in projected.shape)
        )
        down, across = slope(projected, 0), slope(projected, 2)
        down *= columns
        down -= np.multiply(rows, across, across)
        return [Pattern(down, expected=0.03)]

    def moved(self, steps: Iterator[np.ndarray]) -> "Roll":
        return Roll(self.angle + next(steps).item())

    def matters(self, residual: Residual) -> bool:
        return abs(self.angle) * len(residual.values) / 2 > 2 * LEAST_OFFSET

    def refined(self, rays_summed: float) -> "Roll":
        return self

    def calibration(self) -> dict[str, Any]:
        return {"roll": self.angle}

    def clause(self) -> str:
        return f"roll (the axis leans by {np.degrees(self.angle):+.2f} degrees on the detector)"


@dataclass(frozen=True, eq=False)
class Shifts(Instrument):
    """A shift of each view, in some ``directions``. They hold nothing of the ``gauge``.

    That is (2, views, count): the shifts that a translation of the object would give.
    """

    shifts: np.ndarray
    gauge: np.ndarray
    directions: tuple[int, ...]

    name = "shifts"

    def correct(self, rays: Rays) -> Rays:
        return Warp(self.shifts).of_rays(rays)

    def patterns(self, projected: np.ndarray, gain: np.ndarray | float) -> list[Pattern]:
        return [Pattern(-slope(projected, 2 * k), self.gauge[k], 0.5) for k in self.directions]

    def moved(self, steps: Iterator[np.ndarray]) -> "Shifts":
        shifts = self.shifts.copy()
        shifts[:, self.directions] += np.transpose([next(steps) for _ in self.directions])
        return replace(self, shifts=shifts)

    def gauged(self, live: np.ndarray) -> "Shifts":
        """Return it without its part along the gauge, judged by the live views."""
        own, gauge = self.shifts.T[list(self.directions)], self.gauge[list(self.directions)]
        along = np.linalg.lstsq(np.concatenate(gauge[:, live]), own[:, live].ravel(), 1e-2)[0]
        shifts = np.zeros_like(self.shifts)
        shifts[:, self.directions] = ((own - gauge @ along) * live).T
        return replace(self, shifts=shifts)

    def matters(self, residual: Residual) -> bool:
        live = residual.live
        errors = (residual.along(slope(residual.projected, 2 * k))[1] for k in self.directions)
        return any(
            stands_out(self.shifts[live, k], error[live] / _ABSORBED, _LEAST_JITTER)
            for k, error in zip(self.directions, errors, strict=True)
        )

    def refined(self, rays_summed: float) -> "Shifts":
        return replace(self, shifts=2 * self.shifts)

    def calibration(self) -> dict[str, Any]:
        return {"shifts": self.shifts}

    def clause(self) -> str:
        rows, columns = np.sqrt(np.square(self.shifts).mean(0))
        upright = f" and {rows:.2f} rows" * bool(rows)
        return f"shifts (views have moved by {columns:.2f} columns{upright}, in root mean square)"


def jittering(residual: Residual, directions: Sequence[int]) -> tuple[int, ...]:
    """Return those of the directions in which the residual shows the views to have moved."""

    def shown(direction: int) -> bool:
        whole, errors = residual.along(slope(residual.projected, 2 * direction))
        steps = whole.clip(-_CAP * errors, _CAP * errors)  # a few odd views are no evidence
        sharp = np.median(errors[live]) < _FINEST
        return (
            sharp
            and stands_out(steps[live], errors[live], 0)
            and stands_out(whole[live], errors[live], _ABSORBED * _LEAST_JITTER)
        )

    live, flat = residual.live, len(residual.values) < LEAST_ROWS
    return tuple(k for k in directions if not (flat and k == ROWS) and shown(k))
