"""EP's moment matching, which puts a `Prior` on pixels, differences or any other rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from astra_ep.gaussians import Marginal, Site, blend_variances, cavity_of
from astra_ep.operators import Grid, Identity, Operator, Term
from astra_ep.priors.base import Holder, Prior, Tilted
from astra_ep.priors.terms import Context, PairPrior, Scales, TermPrior, Update
from astra_ep.runtime.threads import current_pool

_RUN = 2**14  # variables in one task
_LEAST_RUNS = 8


class Match(NamedTuple):
    """One EP update, with the estimate that it came from."""

    update: Update
    estimate: Marginal


@dataclass(frozen=True)
class Matched(Holder, TermPrior):
    """A `Prior` on each row of a term."""

    prior: Prior

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        return self.match(term, marginal, context).update

    def match(self, term: Term, marginal: Marginal, context: Context) -> Match:
        """Take the cavities, tilt them by the prior, match the moments and learn."""
        count, damping = len(marginal.mean), context.tuning.damping_of(self.prior)
        found = [np.empty_like(marginal.mean) for _ in range(6)]

        def match_part(part: slice) -> float:
            own = replace(self, prior=self.prior.part(part) or self.prior)
            mean, variance, *site = (
                np.asarray(each[part], float) for each in (*marginal, *term.site)
            )
            old, cavity = Site(*site), cavity_of(Marginal(mean, variance), Site(*site))
            tilted = Tilted(*own.prior.tilt(cavity))
            wanted = tilted._replace(
                variance=np.maximum(tilted.variance, context.sharpest * cavity.variance)
            )
            new = own._next_site(cavity, wanted, old, damping, context)
            for array, values in zip(
                found, (*cavity, *own.prior.estimate(cavity, tilted), *new), strict=True
            ):
                array[part] = values
            # log of the tilted mass over the site's, less what cancels against the Gaussian's
            offset = (mean - cavity.mean) ** 2 / cavity.variance
            return float(
                (tilted.log_mass + (offset - np.log(variance / cavity.variance)) / 2).sum()
            )

        parts = [slice(None)]
        if count >= _LEAST_RUNS * _RUN and self.prior.part(slice(None)):
            parts = [slice(first, first + _RUN) for first in range(0, count, _RUN)]
        evidence = sum(current_pool().map(match_part, parts))
        cavity, estimate, site = Marginal(*found[:2]), Marginal(*found[2:4]), Site(*found[4:])
        learned = replace(self, prior=self._learned(cavity, marginal, context))
        return Match(Update(term._replace(site=site), learned, evidence, 1 - damping), estimate)

    def _next_site(
        self, cavity: Marginal, tilted: Tilted, old: Site, damping: float, context: Context
    ) -> Site:
        return self.prior.next_site(cavity, tilted, old, damping, context.scales.grey)

    def _learned(self, cavity: Marginal, marginal: Marginal, context: Context) -> Prior:
        return self.prior.learn(cavity).with_fixed(context.tuning.fixed)


@dataclass(frozen=True)
class OnPixels(Matched):
    """A prior on each pixel. Its tilted moments give the image that is reported."""

    def first_term(self, grid: Grid, guess: np.ndarray, scales: Scales) -> Term:
        precision = np.full_like(guess, 0.1 / scales.grey**2)
        return Term(Identity(grid.size), Site(precision, precision * guess))


@dataclass(frozen=True)
class OnDifferences(Matched, PairPrior):
    """A prior on the difference along each axis."""

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        if not term.operator.ray_count:
            return Update(term, self, 0.0, 1.0)
        return super().update(term, marginal, context)

    def _next_site(
        self, cavity: Marginal, tilted: Tilted, old: Site, damping: float, context: Context
    ) -> Site:
        # Match without damping: strength scales the new site before it meets the old one.
        wanted = super()._next_site(cavity, tilted, old, 0.0, context)
        return blend_variances(old, Site(*(context.tuning.strength * x for x in wanted)), damping)


@dataclass(frozen=True)
class OnRows(Matched):
    """A prior on each row of an operator. Its parameters are its own, neither told nor fixed."""

    operator: Operator

    def first_term(self, grid: Grid, guess: np.ndarray, scales: Scales) -> Term:
        spread = np.asarray(self.operator.matrix().power(2).sum(1)).ravel() * scales.grey**2
        return Term(self.operator, Site(1 / spread, np.zeros(len(spread))))

    def parameters(self) -> dict[str, Any]:
        return {}

    def with_fixed(self, values: Mapping[str, Any]) -> "OnRows":
        return self

    def _learned(self, cavity: Marginal, marginal: Marginal, context: Context) -> Prior:
        return self.prior.learn(cavity)
