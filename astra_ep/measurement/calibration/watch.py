"""When a flaw is taken up, and when it is dropped again."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from astra_ep.measurement.calibration import alignment
from astra_ep.measurement.calibration.air import NO_AIR, Air
from astra_ep.measurement.calibration.base import Instrument, Residual
from astra_ep.measurement.calibration.drift import Drift
from astra_ep.measurement.calibration.hardening import Hardening
from astra_ep.measurement.calibration.motion import (
    COLUMNS,
    LEAST_OFFSET,
    LEAST_ROWS,
    ROWS,
    Axis,
    Roll,
    Shifts,
    jittering,
)
from astra_ep.measurement.calibration.response import Response
from astra_ep.measurement.calibration.scatter import Scatter
from astra_ep.measurement.directions import Translations, out_of_order
from astra_ep.measurement.flaws import Fit

Flaws = Mapping[str, Instrument]

_CALM = 3  # iterations without a change, after which the image is fit to judge by
_ONE_LOOK = 2  # the iteration on a fine grid, for which a coarse one has found nothing
_LEAPS = 6  # by centroids, after which only small steps are left
_REFITS = 6  # of the response, each of which costs a few solves
_SIGMAS = 4
_FAR = 0.5  # pixels
_STEP = 1.0  # pixels, that Gauss and Newton reach


@dataclass(frozen=True, eq=False)
class Watch:
    """Looks at each residual for the flaws in ``names``, unless they were ``asked`` for.

    One flaw can pass for another, so all that show are taken up and fitted together. Those that
    have come to nothing after a few iterations are dropped for good.
    """

    names: frozenset[str]
    asked: bool
    translations: Translations
    air: Air = NO_AIR
    whole: bool = True  # whether the object stays on the detector
    ring_size: float = 0.0
    colour: float = 1.0  # see `air.colour_of`
    calm: int = 0
    leaps: int = _LEAPS
    refits: int = _REFITS
    glanced: bool = False  # whether a far coarser grid has settled all but small motions
    cleared: bool = False  # whether a coarser grid has shown no flaw at all
    suspect: Instrument | None = None  # a flaw that the data neither show nor rule out
    dropped: frozenset[str] = field(default_factory=frozenset)

    @property
    def settled(self) -> bool:
        """Whether no judgement is still to come."""
        return self.calm >= _CALM or not self.names

    def looks(self, iteration: int) -> bool:
        """Return whether to judge this residual, which on a large grid costs like projecting."""
        return not self.glanced or self.calm < _CALM or iteration == _ONE_LOOK

    def informed(self, own: Flaws, coarse: Flaws) -> "tuple[Watch, Flaws]":
        """Add what a coarser grid has shown. If that is nothing, hardening is not sought again."""
        flaws = {**own, **coarse}
        if isinstance(drift := coarse.get("drift"), Drift):
            flaws["drift"] = replace(drift, level=self._level(drift, own), supported="drift" in own)
        if isinstance(shifts := coarse.get("shifts"), Shifts):
            flaws["shifts"] = replace(shifts, gauge=self._gauge("axis" in flaws))
        calm = 0 if coarse or self.ring_size else _CALM
        return replace(self, calm=calm, refits=0 if calm else _REFITS, cleared=bool(calm)), flaws

    def after_glance(self, flaws: Flaws, dropped: frozenset[str]) -> "Watch":
        """Return it for a large grid, which leaves the response as a far coarser one found it."""
        still = not self.ring_size and all(isinstance(each, Response) for each in flaws.values())
        calm = _CALM if still else self.calm
        return replace(self, calm=calm, dropped=dropped, glanced=True, leaps=1)

    def look(self, flaws: Flaws, residual: Residual, fit: Fit) -> "tuple[Watch, Flaws]":
        """Return the watch and the flaws after one more iteration."""
        found, sought = dict(flaws), self.names - self.dropped
        sought |= {"roll"} - self.dropped if sought & {"axis", "shifts"} else set()
        if self.glanced and fit.iteration > _ONE_LOOK:
            sought = frozenset()
        if "drift" in sought - set(flaws):
            drift = Drift.shown_by(residual, self.whole or self.asked)
            if drift := drift or (Drift(np.zeros(len(residual.live))) if self.asked else None):
                found["drift"] = replace(drift, level=self._level(drift, {}))
        motion = self._motion(flaws, residual, sought)
        watch = replace(self, leaps=self.leaps - bool(motion))
        found |= _gentle(motion, flaws, len(residual.values)) if self.glanced else motion
        if motion or len(found) > len(flaws):
            if not self.asked and out_of_order(residual.rays, self.translations.shifts[COLUMNS]):
                return replace(self, names=frozenset()), {}  # no flaw of the instrument's does that
            return replace(watch, calm=0, refits=_REFITS), found
        watch = replace(watch, calm=self.calm + 1)
        begun = next((each for each in flaws.values() if isinstance(each, Response)), None)
        due = not self.glanced and self.refits and watch.calm >= (2 if begun else _CALM)
        # Only a flaw that has come to something can have hidden the response from a coarser grid.
        if due and (not self.cleared or any(each.matters(residual) for each in flaws.values())):
            old = flaws.get("drift")
            level = min(old.level, 0) if isinstance(old, Drift) else 0
            new = self._response(begun, sought, residual, fit, level)
            if isinstance(new, Scatter) and isinstance(old, Drift):
                flaws = {**flaws, "drift": replace(old, level=old.level - level)}
            if new and new is not begun and (begun or self.asked or new.matters(residual)):
                return replace(watch, calm=1, refits=self.refits - 1), {**flaws, new.name: new}
            watch = replace(watch, refits=0, suspect=None if begun else new)
        moving = [each for each in flaws.values() if not isinstance(each, Response)]
        if self.glanced and not (self.ring_size or any(x.matters(residual) for x in moving)):
            watch, flaws = watch._pruned(flaws, residual)  # on a large grid waiting costs too much
            return replace(watch, calm=_CALM), flaws
        if watch.calm < _CALM:
            return watch, flaws
        return watch._pruned(flaws, residual)

    def _response(
        self,
        begun: Response | None,
        sought: frozenset[str],
        residual: Residual,
        fit: Fit,
        level: float,
    ) -> Response | None:
        """Return the scatter or the hardening after a step. Each cups, so one stands for both."""
        if begun:
            return begun.refitted(residual, fit)
        if "scatter" in sought and (scatter := Scatter.shown_by(residual, level)):
            return scatter
        return (
            Hardening.none_for(residual).refitted(residual, fit) if "hardening" in sought else None
        )

    def _level(self, drift: Drift, own: Flaws) -> float:
        """Return the air's level, which without a plateau must be of the drift's own size."""
        if isinstance(first := own.get("drift"), Drift):
            return first.level
        likely = self.air.plateau or (self.whole and abs(self.air.level) < 3 * drift.offsets.std())
        return self.air.level if likely else 0.0

    def _gauge(self, with_axis: bool) -> np.ndarray:
        moves = self.translations.shifts
        constant = np.broadcast_to(np.reshape([0, 1], (2, 1, 1)), (2, moves.shape[1], 1))
        return np.concatenate([moves, constant], 2) if with_axis else moves

    def _motion(self, flaws: Flaws, residual: Residual, sought: frozenset[str]) -> Flaws:
        """Return the axis or the shifts, if they are to be taken up or to leap."""
        axis, shifts = flaws.get("axis"), flaws.get("shifts")
        centroids = None
        if self.whole and self.leaps > 0 and sought & {"axis", "shifts"}:
            centroids = alignment.Centroids.of(residual)
        found: dict[str, Instrument] = {}
        if (
            "axis" in sought
            and not (axis and self.calm > 1)
            and (offset := self._axis_offset(centroids))
        ):
            found["axis"] = Axis(offset + (axis.offset if isinstance(axis, Axis) else 0))
        # A wrong axis passes for jitter, so one is mended before the next, unless all are small.
        if (
            "shifts" in sought
            and (self.glanced or not found)
            and (moved := self._shifts(shifts, residual, centroids, bool(axis)))
        ):
            found["shifts"] = shifts = moved
        if (
            "roll" in sought
            and (self.glanced or not found)
            and centroids
            and (roll := self._roll(flaws.get("roll"), residual))
        ):
            found["roll"] = roll
        if (
            "roll" in sought - set(flaws)
            and found
            and not self.whole
            and len(residual.values) >= LEAST_ROWS
        ):
            found["roll"] = Roll(0.0)
        if "axis" in sought and not axis and (self.asked or (found and not self.whole)):
            found.setdefault("axis", Axis(0.0))
        if "axis" in found and isinstance(shifts, Shifts):
            found["shifts"] = replace(shifts, gauge=self._gauge(True))
        return found

    def _axis_offset(self, centroids: alignment.Centroids | None) -> float:
        if centroids is None or centroids.size < max(centroids.error, LEAST_OFFSET / 3):
            return 0.0
        moves = self.translations.shifts[COLUMNS][centroids.live]
        offset, error = alignment.axis_among(centroids.offsets[centroids.live], moves)
        error = np.hypot(error, centroids.lever * self.ring_size)
        sigmas = _SIGMAS - (abs(offset) > _FAR)  # then jitter is the alternative, and less likely
        return offset if abs(offset) > max(sigmas * error, LEAST_OFFSET) else 0.0

    def _roll(self, old: Any, residual: Residual) -> Roll | None:
        if len(residual.values) < 2 * LEAST_ROWS:
            return None
        live = residual.live
        leans = alignment.leans(residual, Roll(0).patterns(residual.projected, 1)[0].values)[live]
        if not Roll(3 * leans.std() + 3 * abs(leans.mean())).matters(residual):
            return None
        step, error = alignment.axis_among(leans, self.translations.shifts[COLUMNS][live])
        clear = abs(step) > _SIGMAS * error and Roll(step / (4 if old else 1)).matters(residual)
        return Roll(np.clip(step, -0.2, 0.2) + (old.angle if old else 0)) if clear else None

    def _shifts(
        self, old: Any, residual: Residual, centroids: alignment.Centroids | None, with_axis: bool
    ) -> Shifts | None:
        known = old.directions if old else ()
        new = jittering(residual, [k for k in (ROWS, COLUMNS) if k not in known])
        if not (directions := {*known, *new, *[COLUMNS] * self.asked}):
            return None
        rays = residual.rays
        leap = np.zeros((len(residual.live), 2))
        if centroids:
            leap[:, COLUMNS] = centroids.offsets * (centroids.size > 2 * centroids.error)
            if len(rays.target) >= LEAST_ROWS and (new or self.asked):
                leap[:, ROWS] = alignment.row_shifts(rays)
        elif self.leaps > 0 and not known:
            leap = alignment.chained_shifts(rays)
        far = np.sqrt(np.square(leap).mean(0)) > _FAR
        if not far.any() and directions == set(known):
            return None
        directions |= set(np.flatnonzero(far).tolist())
        total, gauge = leap * far + (old.shifts if old else 0), self._gauge(with_axis)
        return Shifts(total, gauge, tuple(sorted(directions))).gauged(residual.live)

    def _pruned(self, flaws: Flaws, residual: Residual) -> "tuple[Watch, Flaws]":
        idle = {name for name, flaw in flaws.items() if not flaw.matters(residual)}
        if not (idle := idle - self.names if self.asked else idle):
            return self, flaws
        kept = {name: flaw for name, flaw in flaws.items() if name not in idle}
        return replace(self, dropped=self.dropped | idle, calm=_CALM - 1), kept


def _gentle(motion: Flaws, old: Flaws, rows: int) -> Flaws:
    """Leave a small leap to the steps that follow. On a large grid a false one costs iterations."""
    kept = dict(motion)
    for still, lever in ((Axis(0.0), 1.0), (Roll(0.0), rows / 2)):
        if new := motion.get(name := still.name):
            before = old.get(name, still)
            leap = lever * abs(new.calibration()[name] - before.calibration()[name])
            kept[name] = before if leap < _STEP else new
    return kept
