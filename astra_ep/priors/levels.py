"""The prior of discrete tomography: every pixel takes one of a few grey levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from astra_ep.gaussians import Marginal
from astra_ep.priors.base import Prior, Tilted
from astra_ep.priors.mixtures import gaussian_part, mix, thinned
from astra_ep.priors.rules import EM, LearningRule


@dataclass(frozen=True, eq=False)
class Levels(Prior):
    """Spikes at ``grey_levels`` with ``level_weights`` (for two, the paper's s and 1 - s)."""

    grey_levels: Sequence[float] = (0.0, 1.0)
    level_weights: Sequence[float] = (0.5, 0.5)
    learning_rule: LearningRule = EM

    learned = ("grey_levels", "level_weights")
    min_site_precision = 0.01

    def tilt(self, cavity: Marginal) -> Tilted:
        return self._mix(cavity)[0]

    def learn(self, cavity: Marginal) -> Prior:
        weights = self.learning_rule.weights(
            np.array(self.level_weights), self._mix(thinned(cavity)[1])[1]
        )
        return replace(self, level_weights=tuple(weights))

    def probabilities(self, cavity: Marginal, estimate: Marginal) -> np.ndarray:
        return self._mix(cavity)[1]

    def part(self, variables: slice) -> Prior:
        return self

    def _mix(self, cavity: Marginal) -> tuple[Tilted, np.ndarray]:
        spikes = [gaussian_part(cavity, level, 0.0) for level in self.grey_levels]
        return mix(spikes, np.array(self.level_weights))
