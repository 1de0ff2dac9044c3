"""The prior of discrete tomography: every pixel takes one of a few grey levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from astra_ep.gaussians import Marginal
from astra_ep.priors.base import Prior, Tilted
from astra_ep.priors.mixtures import gaussian_part, mix, next_weights
from astra_ep.priors.pixels import BOUND_TEMPERATURE, Bound, Interval

_WAIT, _RAMP = 4, 8  # iterations before soft levels begin to pull, and until they pull fully
_HARDNESS = 10  # the slope of their cost at a level is half this, in nats over the gap
_SCATTER = 0.05  # of the gap: how far measured values stray from their level


@dataclass(frozen=True, eq=False)
class Levels(Prior):
    """Spikes at ``grey_levels`` with weights ``level_weights`` (for two, the paper's s and 1 - s).

    ``published`` selects the paper's gradient step for the weights instead of EM.
    """

    grey_levels: Sequence[float] = (0.0, 1.0)
    level_weights: Sequence[float] = (0.5, 0.5)
    published: bool = False

    learned = ("grey_levels", "level_weights")
    loosest = 0.01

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


@dataclass(frozen=True, eq=False)
class SoftLevels(Interval):
    """Grey levels for measured data, whose border pixels are partly filled.

    Values between the levels are allowed, at a cost that peaks midway. That cost is concave, so
    each iteration bounds it by a Gaussian at the nearest level, a variational step. It comes in
    gradually, once the data have drawn the shapes.
    """

    temperature: float = BOUND_TEMPERATURE
    grey_levels: Sequence[float] = (0.0, 1.0)
    age: int = 0  # iterations so far
    confined: bool = True  # whether the outer levels are bounds too

    learned = ("grey_levels",)

    @property
    def settled(self) -> bool:  # type: ignore[override]
        return self.age > _WAIT + _RAMP

    def tilt(self, cavity: Marginal) -> Tilted:
        levels = np.array(self.grey_levels)
        above = np.searchsorted(levels, cavity.mean).clip(1, len(levels) - 1)
        gap = levels[above] - levels[above - 1]
        filled = ((cavity.mean - levels[above - 1]) / gap).clip(0, 1)
        nearest, distance = levels[above - (filled < 0.5)], np.minimum(filled, 1 - filled)
        hardness = _HARDNESS * np.clip((self.age - _WAIT) / _RAMP, 0, 1)
        pull = hardness * (0.5 - distance) / (distance + _SCATTER) / gap**2
        variance = 1 / (1 / cavity.variance + pull)
        pulled = Marginal(cavity.mean + variance * pull * (nearest - cavity.mean), variance)
        return Interval(*self._limits(), self.temperature).tilt(pulled)

    def learn(self, cavity: Marginal) -> Prior:
        return replace(self, age=self.age + 1)

    def estimate(self, cavity: Marginal, tilted: Tilted) -> Marginal:
        return Interval(*self._limits(), self.temperature).estimate(cavity, tilted)

    def probabilities(self, cavity: Marginal, estimate: Marginal) -> np.ndarray:
        """Return the probability that each level is the pixel's nearest, (levels, pixels)."""
        levels = np.array(self.grey_levels)[:, None]
        cuts = (levels[1:] + levels[:-1]) / 2
        below = special.ndtr((cuts - estimate.mean) / np.sqrt(estimate.variance))
        return np.diff(below, axis=0, prepend=0, append=1)

    def _limits(self) -> tuple[Bound, Bound]:
        """Return the least and greatest value that a pixel may take."""
        if not self.confined:
            return self.lower, self.upper
        lowest, highest = self.grey_levels[0], self.grey_levels[-1]
        return np.clip(lowest, self.lower, self.upper), np.clip(highest, self.lower, self.upper)
