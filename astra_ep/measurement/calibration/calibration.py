"""The flaws that have been taken up, as one link in the measurement's chain."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from astra_ep.measurement.calibration.absorber import Absorber, RingFilter
from astra_ep.measurement.calibration.air import NO_AIR
from astra_ep.measurement.calibration.base import Instrument, Residual
from astra_ep.measurement.calibration.drift import Drift
from astra_ep.measurement.calibration.hardening import Hardening
from astra_ep.measurement.calibration.motion import Axis, Roll, Shifts
from astra_ep.measurement.calibration.response import Response
from astra_ep.measurement.calibration.rings import Rings
from astra_ep.measurement.calibration.watch import Watch
from astra_ep.measurement.directions import Translations
from astra_ep.measurement.flaws import Fit, Flaw, Forgiveness, Rays
from astra_ep.measurement.outliers import outlier_limit
from astra_ep.measurement.resampling import Warp
from astra_ep.notes import Note
from astra_ep.runtime.sampling import elementwise, sample_of, total

NAMES = ("rings", "drift", "scatter", "hardening", "axis", "shifts")


@dataclass(frozen=True, eq=False)
class Calibration(Flaw):
    """They are fitted together, and undone in this order: rings, drift, motion, response."""

    watch: Watch
    rings: Rings | None = None
    flaws: Mapping[str, Instrument] = field(default_factory=dict)
    forgiveness: Forgiveness | None = None
    given: Mapping[str, Any] = field(default_factory=dict)  # flaws that are held as they are
    told: frozenset[str] = frozenset()  # those that need no warning

    @property
    def settled(self) -> bool:  # type: ignore[override]
        return self.watch.settled

    @property
    def dof(self) -> float:
        values = (each.calibration()[name] for name, each in self.flaws.items())
        return sum(map(np.count_nonzero, values)) + (self.rings.dof if self.rings else 0)

    @property
    def supported(self) -> bool:  # type: ignore[override]
        return any(flaw.supported for flaw in self.flaws.values())

    def plain(self) -> "Calibration":
        """Return it with the rings and what was given, and nothing else to seek."""
        return Calibration(
            Watch(frozenset(), False, self.watch.translations), self.rings, given=self.given
        )

    def doubt(self, projected: np.ndarray) -> np.ndarray | None:
        rows = projected.reshape(-1, *projected.shape[-2:])
        flaws = filter(None, (*self._named().values(), self.watch.suspect))
        doubts = [found for flaw in flaws if (found := flaw.doubt(rows)) is not None]
        return functools.reduce(np.add, doubts) if doubts else None

    def correct(self, rays: Rays) -> Rays:
        corrected = self._corrected(_in_rows(rays))
        return Rays(*(each.reshape(rays.target.shape) for each in corrected))

    def on_detector(self, weights: np.ndarray) -> np.ndarray:
        rows = weights.reshape(-1, *weights.shape[-2:])
        return self._warp().transposed(rows, 1).reshape(weights.shape)

    def learn(self, rays: Rays, fit: Fit) -> "Calibration":
        moving = self.rings or any(not isinstance(each, Response) for each in self.flaws.values())
        if not (moving or self.watch.looks(fit.iteration)):
            return self
        rays = _in_rows(rays)
        now, residual = self, self._residual(rays, fit)
        if self.flaws or self.rings:
            now = self._stepped(rays, residual)
            residual = now._residual(rays, fit)
        watch, flaws = self.watch.look(now.flaws, residual, fit)
        now = replace(now, watch=watch, flaws=flaws, forgiveness=None)
        if not (flaws or now.rings):
            return now
        if flaws is not self.flaws:
            residual = now._residual(rays, fit)
        absorber = now._absorber(residual)
        if absorber.idle:
            return now
        return replace(now, forgiveness=Forgiveness(absorber, now._kept(absorber, residual)))

    def coarser(self, translations: Translations) -> "Calibration | None":
        """Return one for the sums of neighbouring rays, as this one has corrected them."""
        watch = replace(
            self.watch, translations=translations, air=NO_AIR, ring_size=2 * self.watch.ring_size
        )
        return Calibration(watch) if watch.names and not self.given else None

    def informed(self, coarse: Sequence[Flaw], rays_summed: float) -> "Calibration":
        for other in coarse:
            if isinstance(other, Calibration):
                found = {name: each.refined(rays_summed) for name, each in other.flaws.items()}
                watch, flaws = self.watch.informed(self.flaws, found)
                suspect = other.watch.suspect and other.watch.suspect.refined(rays_summed)
                return replace(self, watch=replace(watch, suspect=suspect), flaws=flaws)
        return self

    def calibration(self) -> dict[str, Any]:
        return {name: each.calibration()[name] for name, each in self._named().items()}

    def note(self) -> Note | None:
        learned = [
            each
            for name, each in self._named().items()
            if each is not self.given.get(name) and np.any(each.calibration()[name])
        ]
        if not learned:
            return None
        asked = self.watch.asked
        text = (
            f"the data {'were' if asked else 'show flaws, and were'} corrected for "
            f"{', '.join(each.clause() for each in learned)}. Result.calibration holds them"
        ) + "; calibrate='none' leaves them in" * (not asked)
        return Note("calibrate", text, not asked and any(e.name not in self.told for e in learned))

    def _named(self) -> dict[str, Any]:
        known = {**self.given, **self.flaws} | ({"rings": self.rings} if self.rings else {})
        return {name: known[name] for name in (*NAMES, "roll") if name in known}

    def _warp(self) -> Warp:
        """Return all motions as one, since each resampling blurs."""
        axis, roll, shifts = map(self._named().get, ("axis", "roll", "shifts"))
        moves = np.array([[0, axis.offset if isinstance(axis, Axis) else 0.0]])
        moves = moves + shifts.shifts if isinstance(shifts, Shifts) else moves
        return Warp(moves, roll.angle if isinstance(roll, Roll) else 0.0)

    def _corrected(self, rays: Rays) -> Rays:
        for flaw in filter(None, map(self._named().get, ("rings", "drift"))):
            rays = flaw.correct(rays)
        rays = self._warp().of_rays(rays)
        for flaw in filter(None, map(self._named().get, ("scatter", "hardening"))):
            rays = flaw.correct(rays)
        return rays

    def _residual(self, rays: Rays, fit: Fit) -> Residual:
        target, weights = self._corrected(rays)
        projected = fit.projected.reshape(target.shape)
        misfit, sample = Rays(target, weights).misfits(projected), sample_of(target.size)
        used = weights.ravel()[sample] > 0
        limit = outlier_limit(misfit.ravel()[sample][used]) or 1.0
        squares = total(lambda size: np.minimum(size, limit) ** 2, misfit)
        std = np.sqrt(squares / np.count_nonzero(weights))
        trusted = elementwise(lambda w, m: w * (limit / np.maximum(m, limit)) ** 2, weights, misfit)
        top = np.quantile(abs(projected.ravel()[sample]), 0.999)
        return Residual(
            np.subtract(target, projected, out=misfit),
            trusted,
            projected,
            self.watch.colour * float(std) / max(fit.residual_share, 0.05) ** 0.5 + 1e-30,
            float(top),
        )

    def _absorber(self, residual: Residual) -> Absorber:
        hardening, (_, weights, projected, std, _) = self._named().get("hardening"), residual
        gain = hardening.gain(projected) if isinstance(hardening, Hardening) else 1.0
        patterns = [flaw.patterns(projected, gain) for flaw in self.flaws.values()]
        rings = RingFilter(self.rings, weights, self._warp(), gain) if self.rings else None
        return Absorber(patterns, weights, std, rings)

    def _kept(self, absorber: Absorber, residual: Residual) -> np.ndarray | float:
        """Return the rings, which the filter must see, since it forgives them only in part."""
        if not (self.rings and absorber.rings):
            return 0.0
        rings = absorber.rings.spread(self.rings.offsets[None].astype(residual.values.dtype))[0]
        return np.broadcast_to(rings, residual.values.shape)

    def _stepped(self, rays: Rays, residual: Residual) -> "Calibration":
        absorber = self._absorber(residual)
        kept = self._kept(absorber, residual)
        steps = iter(absorber.steps(residual.values + kept))
        flaws = {name: flaw.moved(steps) for name, flaw in self.flaws.items()}
        if isinstance(drift := flaws.get("drift"), Drift) and drift.level + drift.excess > 0:
            flaws["drift"] = drift.lowered(residual)
        now = replace(self, flaws=flaws)
        if not (self.rings and absorber.rings):
            return now
        left = now._corrected(rays).target - residual.projected + kept
        return replace(
            now, rings=replace(self.rings, offsets=absorber.rings.offsets(left[None])[0])
        )


def _in_rows(rays: Rays) -> Rays:
    return Rays(*(each.reshape(-1, *each.shape[-2:]) for each in rays))
