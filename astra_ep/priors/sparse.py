"""A spike at zero beside an interval."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from astra_ep.gaussians import Marginal, Site
from astra_ep.priors.base import Prior, Tilted
from astra_ep.priors.interval import Bound, Interval, uniform_part
from astra_ep.priors.mixtures import gaussian_part, mix, thinned
from astra_ep.priors.rules import EM, LearningRule


@dataclass(frozen=True, eq=False)
class Sparse(Interval):
    """A spike at zero with weight ``sparsity`` (the paper's s), beside a flat interval.

    Where the bounds exclude zero, the spike sits on the nearer one. On noisy data it needs a
    ``temperature`` well below 1, or empty regions eat into faint ones until the image is lost.
    """

    upper: Bound = 1.0
    sparsity: float = 0.5
    learning_rule: LearningRule = EM

    learned = ("sparsity",)

    def learn(self, cavity: Marginal) -> Prior:
        chosen, some = thinned(cavity)
        shares = cast(Sparse, self.part(chosen))._mix(self._cooled(some))[1]
        sparsity = float(self.learning_rule.weights(self._weights(), shares)[0])
        return Interval.learn(replace(self, sparsity=sparsity), cavity)

    def next_site(
        self, cavity: Marginal, tilted: Tilted, old: Site, damping: float, scale: float
    ) -> Site:
        kind = Prior if self.temperature == 1 else Interval  # uncooled, it has two modes
        return kind.next_site(self, cavity, tilted, old, damping, scale)

    @property
    def min_site_precision(self) -> float:  # type: ignore[override]
        return 1.0 if self.temperature == 1 else Interval.min_site_precision

    def _moments(self, cavity: Marginal) -> Tilted:
        return self._mix(cavity)[0]

    def _weights(self) -> np.ndarray:
        return np.array([self.sparsity, 1 - self.sparsity])

    def _mix(self, cavity: Marginal) -> tuple[Tilted, np.ndarray]:
        spike = gaussian_part(cavity, np.clip(0.0, self.lower, self.upper), 0.0)
        if not (self.grow_upper and self.temperature < 1):
            return mix([spike, uniform_part(cavity, self.lower, self.upper)], self._weights())
        # A top that is only a guess sets the slab's height, and cuts nothing off.
        slab = uniform_part(cavity, self.lower, np.inf)
        slab = slab._replace(log_mass=slab.log_mass - np.log(np.subtract(self.upper, self.lower)))
        return mix([spike, slab], self._weights())
