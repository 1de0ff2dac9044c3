"""The prior of discrete tomography: every pixel takes one of a few grey levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from astra_ep.gaussians import Marginal
from astra_ep.priors.base import Prior, Tilted
from astra_ep.priors.mixtures import gaussian_part, mix, next_weights


@dataclass(frozen=True, eq=False)
class Levels(Prior):
    """Spikes at ``grey_levels`` with weights ``level_weights`` (for two, the paper's s and 1 - s).

    ``published`` selects the paper's gradient step for the weights instead of EM.
    """

    grey_levels: Sequence[float] = (0.0, 1.0)
    level_weights: Sequence[float] = (0.5, 0.5)
    published: bool = False

    learned = ("grey_levels", "level_weights")

    def tilt(self, cavity: Marginal) -> Tilted:
        return self._mix(cavity)[0]

    def learn(self, cavity: Marginal) -> Prior:
        weights = next_weights(np.array(self.level_weights), self._mix(cavity)[1], self.published)
        return replace(self, level_weights=tuple(weights))

    def probabilities(self, cavity: Marginal, estimate: Marginal) -> np.ndarray:
        """Return each level's probability, (levels, pixels)."""
        return self._mix(cavity)[1]

    def _mix(self, cavity: Marginal) -> tuple[Tilted, np.ndarray]:
        spikes = [gaussian_part(cavity, level, 0.0) for level in self.grey_levels]
        return mix(spikes, np.array(self.level_weights))
