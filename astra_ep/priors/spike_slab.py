"""The paper's prior on a difference: zero, or Gaussian."""

from dataclasses import dataclass, replace

import numpy as np

from astra_ep.gaussians import Marginal
from astra_ep.priors.base import Prior, Tilted
from astra_ep.priors.mixtures import gaussian_part, mix, thinned
from astra_ep.priors.rules import EM, LearningRule


@dataclass(frozen=True)
class SpikeSlab(Prior):
    """Zero with probability ``flat_fraction`` (the paper's rho), else Gaussian.

    ``slab_precision`` is the paper's lambda; the slab is normalised. ``spike_width`` is the
    standard deviation of the differences that count as zero.
    """

    flat_fraction: float = 0.5
    slab_precision: float = 10.0
    learning_rule: LearningRule = EM
    spike_width: float = 0.0

    learned = ("flat_fraction", "slab_precision")
    min_site_precision = 1.0

    def tilt(self, cavity: Marginal) -> Tilted:
        return mix(self._parts(cavity), self._weights())[0]

    def learn(self, cavity: Marginal) -> Prior:
        parts, rule = self._parts(thinned(cavity)[1]), self.learning_rule
        shares = mix(parts, self._weights())[1]
        moments = parts[1].mean ** 2 + parts[1].variance
        return replace(
            self,
            flat_fraction=float(rule.weights(self._weights(), shares)[0]),
            slab_precision=rule.precision(self.slab_precision, shares[1], moments),
        )

    def part(self, variables: slice) -> Prior:
        return self

    def _weights(self) -> np.ndarray:
        return np.array([self.flat_fraction, 1 - self.flat_fraction])

    def _parts(self, cavity: Marginal) -> list[Tilted]:
        variances = self.spike_width**2, 1 / self.slab_precision
        return [gaussian_part(cavity, 0.0, variance) for variance in variances]
