"""The keeper of the rays' term."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.gaussians import Site
from astra_ep.measurement.consistency import noise_bound
from astra_ep.measurement.end_rows import EndRows
from astra_ep.measurement.flaws import Fit, Flaw, Rays, Split
from astra_ep.measurement.noise import LearnedNoise, NoiseLaw
from astra_ep.measurement.sinogram import Sinogram
from astra_ep.notes import Note
from astra_ep.operators import Term
from astra_ep.operators.filtered import Filtered
from astra_ep.runtime.sampling import elementwise, sample_of, total

_SAMPLE = 2**20  # rays
_UNFIT, _STALLED = 1.7, 0.985  # a misfit over the noise's bound, and over the least one so far
_PATIENCE = 10  # iterations


@dataclass(frozen=True, eq=False)
class Measurement:
    """The projected image goes in; each ray's precision and target come out. Make one by `first`.

    Attributes
    ----------
    noise_std : float
        Of a ray of weight one.
    weights : flat array
        The sinogram's, times the noise law's and those of any ``ends``.
    rays : Rays
        After the correction of all flaws.
    ends : EndRows or None
        None keeps all rows.
    noise_is_held, noise_is_capped : bool
        Whether ``noise_std`` is kept from rising for now, or by the rule's ceiling.
    least_misfit : float
        The smallest noise that any iteration's residual has shown.
    most_noise : float
        The last `noise_bound`, or 0 once the image has failed to explain the data that well.
    """

    sinogram: Sinogram
    law: NoiseLaw
    rule: LearnedNoise
    flaws: tuple[Flaw, ...]
    noise_std: float
    weights: np.ndarray
    rays: Rays
    ends: EndRows | None = None
    noise_is_held: bool = False
    noise_is_capped: bool = False
    least_misfit: float = np.inf
    most_noise: float = np.inf

    @classmethod
    def first(
        cls,
        sinogram: Sinogram,
        law: NoiseLaw,
        rule: LearnedNoise,
        flaws: tuple[Flaw, ...],
        ends: EndRows | None = None,
    ) -> "Measurement":
        """Return the measurement before any image has been seen."""
        weights = _weighted(sinogram, law.factors(sinogram.values, sinogram), ends)
        rays = _uncorrected(sinogram, weights)
        for flaw in flaws:
            rays = flaw.correct(rays)
        return cls(sinogram, law, rule, flaws, rule.first(sinogram, weights), weights, rays, ends)

    @property
    def settled(self) -> bool:
        """Whether no judgement of the noise or of a flaw is still to come."""
        calibrated = all(flaw.settled for flaw in self.flaws)
        return self.law.settled and calibrated and not self.noise_is_held

    def term(self) -> Term:
        """Return the rays as a site."""
        precision = elementwise(lambda w: w / self.noise_std**2, self.rays.weights.ravel())
        operator, target = self.sinogram.operator, self.rays.target.ravel()
        for ray_filter, kept in filter(None, (flaw.forgiveness for flaw in self.flaws)):
            operator = Filtered(operator, ray_filter)
            target = ray_filter.apply((target + np.ravel(kept).astype(target.dtype))[None])[0]
        return Term(operator, Site(precision, elementwise(np.multiply, precision, target)))

    def informed(self, coarse: "Measurement") -> "Measurement":
        """Return it with what the measurement of a coarse start has learned."""
        summed = self.sinogram.summed_in(coarse.sinogram)
        flaws = tuple(flaw.informed(coarse.flaws, summed) for flaw in self.flaws)
        ends = self.ends and coarse.ends and coarse.ends.refined(self.sinogram, coarse.sinogram)
        return Measurement.first(self.sinogram, self.law, self.rule, flaws, ends)

    def learn(
        self,
        projected: np.ndarray,
        data_dof: float,
        iteration: int,
        image: np.ndarray = Fit._field_defaults["image"],
        split: Split = Fit._field_defaults["split"],
    ) -> "Measurement":
        """Learn the flaws, then the noise, from the residual of the projected image."""
        sinogram = self.sinogram
        residual_dof = self.rule.residual_dof(sinogram.ray_count, data_dof)
        residual_dof = max(residual_dof - sum(flaw.dof for flaw in self.flaws), residual_dof / 2)
        # A flaw that is still being learned would pass for noise.
        fitting = any(flaw.dof and not flaw.settled for flaw in self.flaws)
        law = self.law if fitting else self.law.learned(self.rays, projected, iteration)
        weights = self.weights
        ends = self.ends and self.ends.learned(self.rays, projected, sinogram)
        if law.follows or law is not self.law or ends != self.ends:
            weights = _weighted(sinogram, law.factors(projected, sinogram), ends)
        rays, flaws = _uncorrected(sinogram, weights), []
        share = residual_dof / sinogram.ray_count
        expected = self.noise_std * share**0.5
        fit = Fit(
            projected.reshape(rays.target.shape), expected, iteration, sinogram, share, image, split
        )
        for flaw in self.flaws:
            flaws.append(flaw.learn(rays, fit))
            rays = flaws[-1].correct(rays)
        counted = rays.weights
        if law.floor:  # each ray counts by the share of its variance that is noise
            noisy = (1 - law.floor * law.factors(projected, sinogram)) * (weights > 0)
            counted, count = counted.ravel() * noisy, float(np.square(noisy).sum())
            residual_dof = max(count - (sinogram.ray_count - residual_dof), count / 4, 1e-3)
        squares = total(_squares, rays.target, counted, projected)
        seen, most = (squares / residual_dof) ** 0.5, self.most_noise
        if self.rule.bounded and most and (most == np.inf or seen > most):
            most = noise_bound(rays, projected, sinogram, split, seen)
            stalled = iteration > _PATIENCE and seen > _STALLED * self.least_misfit
            if stalled and seen > _UNFIT * most:
                most = 0.0
        learned = replace(
            self,
            law=law,
            flaws=tuple(flaws),
            weights=weights,
            rays=rays,
            ends=ends,
            most_noise=most,
        )
        return learned._with_noise(seen, iteration)

    def _with_noise(self, seen: float, iteration: int) -> "Measurement":
        wanted, least = (
            self.rule.next(self.noise_std, min(seen, self.most_noise or seen)),
            min(seen, self.least_misfit),
        )
        if early := iteration <= self.rule.patience:
            lowest, most = self.rule.early_limits(self.sinogram, self.weights)
            wanted = max(wanted, lowest)
        else:
            most = self.rule.ceiling(self.sinogram, self.weights, least)
        return replace(
            self,
            noise_std=min(wanted, most),
            noise_is_held=(wanted > most and early) or seen > _UNFIT * (self.most_noise or seen),
            noise_is_capped=wanted > most and not early,
            least_misfit=least,
        )

    def misfit(self, projected: np.ndarray) -> float:
        """Return the weighted root mean square of the residual."""
        return float(np.sqrt(total(_squares, *self.rays, projected) / self.sinogram.ray_count))

    def log_evidence(self, projected: np.ndarray) -> float:
        """Return the rays' share of the log marginal likelihood."""
        some = self.rays.weights.ravel()[sample_of(self.weights.size, _SAMPLE)]
        logs = np.log(some[some > 0] / (2 * np.pi * self.noise_std**2)).sum(dtype=float)
        squares = self.sinogram.ray_count * (self.misfit(projected) / self.noise_std) ** 2
        return float(logs * self.weights.size / len(some) - squares) / 2

    @functools.cached_property
    def pixel_noise(self) -> float:
        """The standard deviation of one pixel, were all others known."""
        # The rays through the object count most: those through air may be far more precise.
        values = self.sinogram.values
        typical = total(lambda w, y: w * abs(y), self.weights, values) / total(abs, values)
        return float(self.noise_std / np.sqrt(typical * self.sinogram.pixel_energy))

    def ray_weights(self) -> np.ndarray:
        """Return the weight of each ray, in the place where it was recorded."""
        weights = self.rays.weights.copy()
        for flaw in reversed(self.flaws):
            weights = flaw.on_detector(weights)
        return weights

    def doubts(self, projected: np.ndarray) -> list[np.ndarray]:
        """Return the errors that the corrected data may share."""
        found = (flaw.doubt(projected.reshape(self.rays.target.shape)) for flaw in self.flaws)
        return [each for each in found if each is not None]

    def outlier_count(self) -> int:
        """Return how many rays the flaws have taken for outliers."""
        return sum(flaw.outlier_count() for flaw in self.flaws)

    def calibration(self) -> dict[str, Any]:
        """Return what the flaws have learned."""
        return {name: value for flaw in self.flaws for name, value in flaw.calibration().items()}

    def notes(self) -> list[Note]:
        """Return what the noise and the flaws have to say."""
        notes = [
            self.law.note(),
            self.ends and self.ends.note(),
            *(flaw.note() for flaw in self.flaws),
        ]
        if self.noise_is_capped:
            text = (
                f"it was kept at {self.noise_std:.3g}, the most that the data give evidence of, "
                "though the image misses them by more; give noise_std to overrule that"
            )
            notes.append(Note("noise_std", text))
        return list(filter(None, notes))


def _squares(target: np.ndarray, weights: np.ndarray, projected: np.ndarray) -> np.ndarray:
    return weights * (target - projected) ** 2


def _weighted(sinogram: Sinogram, factors: np.ndarray | float, ends: EndRows | None) -> np.ndarray:
    weights = sinogram.weights * factors if np.ndim(factors) else sinogram.weights
    return ends.weighted(weights, sinogram) if ends else weights


def _uncorrected(sinogram: Sinogram, weights: np.ndarray) -> Rays:
    shape = sinogram.operator.data_shape
    return Rays(sinogram.values.reshape(shape), weights.reshape(shape))
