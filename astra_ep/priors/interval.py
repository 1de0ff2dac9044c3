"""A flat prior between two bounds."""

from dataclasses import dataclass, replace

import numpy as np

from astra_ep.gaussians import Marginal, Site, blend_precisions, matching_site
from astra_ep.priors.base import Prior, Tilted
from astra_ep.priors.truncated import truncated_moments

Bound = float | np.ndarray

BOUND_TEMPERATURE = 0.01
_MAX_SITE_RATIO = 30  # a cooled bound's site, over its cavity's precision


def uniform_part(cavity: Marginal, lower: Bound, upper: Bound) -> Tilted:
    """Tilt by a flat density on the interval; where that is unbounded, its height is one."""
    lower, upper = (np.full(cavity.mean.shape, bound, float) for bound in (lower, upper))
    # A pixel whose bounds meet is known: give it a width far below any cavity's.
    known = np.flatnonzero(upper <= lower)
    upper[known] += np.maximum(1e-9 * np.sqrt(cavity.variance[known]), 1e-13 * abs(upper[known]))
    log_mass, mean, variance = truncated_moments(*cavity, lower, upper)
    mean[known] = lower[known]
    span = upper - lower
    return Tilted(log_mass - np.log(np.where(np.isfinite(span), span, 1)), mean, variance)


@dataclass(frozen=True, eq=False)
class Interval(Prior):
    """A flat prior between two bounds.

    Parameters
    ----------
    lower, upper : float or array
        The bounds, which may be infinite.
    temperature : float
        Below 1 the bounds act on a narrower cavity. At 1 the moments are the posterior's, whose
        mean lifts an empty background off its bound; towards 0 the mean becomes the mode.
    grow_upper : bool
        Whether ``upper`` moves up, to stay at twice the brightest sure pixel or more.
    """

    lower: Bound = 0.0
    upper: Bound = np.inf
    temperature: float = 1.0
    grow_upper: bool = False

    @property
    def damping(self) -> float:  # type: ignore[override]
        return 0.3 if self.temperature < 1 else 0.8

    def tilt(self, cavity: Marginal) -> Tilted:
        tilted = self._moments(self._cooled(cavity))
        if self.temperature == 1:
            return tilted
        return Tilted(
            self.temperature * tilted.log_mass, tilted.mean, tilted.variance / self.temperature
        )

    def learn(self, cavity: Marginal) -> Prior:
        if not self.grow_upper:
            return self
        brightest = np.max(cavity.mean - 2 * np.sqrt(cavity.variance))
        return replace(self, upper=np.maximum(self.upper, 2 * brightest))

    def part(self, variables: slice) -> Prior:
        bounds = map(np.asarray, (self.lower, self.upper))
        lower, upper = (each[variables] if each.size > 1 else each for each in bounds)
        return replace(self, lower=lower, upper=upper)

    def estimate(self, cavity: Marginal, tilted: Tilted) -> Marginal:
        if self.temperature == 1:
            return super().estimate(cavity, tilted)
        # A cooled bound is overconfident: report the cavity's spread around the estimate.
        around = uniform_part(Marginal(tilted.mean, cavity.variance), self.lower, self.upper)
        return Marginal(tilted.mean, around.variance + (around.mean - tilted.mean) ** 2)

    def next_site(
        self, cavity: Marginal, tilted: Tilted, old: Site, damping: float, scale: float
    ) -> Site:
        # The prior is log-concave, so a site may harden at once without freezing a wrong value.
        target = Marginal(tilted.mean, tilted.variance)
        most = (_MAX_SITE_RATIO if self.temperature < 1 else 1e6) / cavity.variance
        return blend_precisions(
            old, matching_site(cavity, target, self.min_site_precision / scale**2, most), damping
        )

    def _cooled(self, cavity: Marginal) -> Marginal:
        return Marginal(cavity.mean, self.temperature * cavity.variance)

    def _moments(self, cavity: Marginal) -> Tilted:
        return uniform_part(cavity, self.lower, self.upper)
