"""Grey levels for measured data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from astra_ep.gaussians import Marginal
from astra_ep.priors.base import Prior, Tilted
from astra_ep.priors.interval import BOUND_TEMPERATURE, Interval

_WAIT, _RAMP = 4, 8  # iterations before soft levels begin to pull, and until they pull fully
_HARDNESS = 30  # the slope of their cost at a level is half this, in nats over the gap
_SCATTER = 0.05  # of the gap: how far measured values stray from their level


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
    levels_are_bounds: bool = True  # whether no pixel may lie beyond the outer levels
    pace: int = 1  # what each iteration adds to the age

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
        return self._interval().tilt(pulled)

    def learn(self, cavity: Marginal) -> Prior:
        return replace(self, age=self.age + self.pace)

    def estimate(self, cavity: Marginal, tilted: Tilted) -> Marginal:
        return self._interval().estimate(cavity, tilted)

    def probabilities(self, cavity: Marginal, estimate: Marginal) -> np.ndarray:
        """Return the probability that each level is the pixel's nearest, (levels, pixels)."""
        levels = np.array(self.grey_levels)[:, None]
        cuts = (levels[1:] + levels[:-1]) / 2
        below = special.ndtr((cuts - estimate.mean) / np.sqrt(estimate.variance))
        return np.diff(below, axis=0, prepend=0, append=1)

    def _interval(self) -> Interval:
        """Return the flat prior on the values that a pixel may take."""
        lower, upper = self.lower, self.upper
        if self.levels_are_bounds:
            lower, upper = (np.clip(self.grey_levels[k], self.lower, self.upper) for k in (0, -1))
        return Interval(lower, upper, self.temperature)
