"""The preset "paper": the priors and learning rules of Muntoni et al., with exact variances."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from astra_ep.ep.defaults.default import Preset
from astra_ep.measurement import Flaw
from astra_ep.measurement.noise import LearnedNoise, ResidualNoise
from astra_ep.priors import Interval, Laplacian, Levels, Prior, Sparse
from astra_ep.priors.rules import GradientSteps
from astra_ep.priors.steadied import BoundedSpikeSlab, Steadied
from astra_ep.priors.terms import PairPrior

# rho is held. A grid has two edges a pixel, so their spikes count flatness twice, and the free
# energy's gradient drives rho up until the image is flat.
_FLAT_FRACTION = 0.45
_PATIENCE = 80  # iterations that the sites get to find the edges, before noise or spike may grow
_SPIKE_WIDTH = 0.015  # of the bounds' span, once a sharp spike has failed to settle
_GROWTH = 2  # of J, at most: a higher J smooths the image, which raises J


class Paper(Preset):
    """Moment matching throughout: no cooled bound, network, outlier or trial."""

    engines = ("dense", "exact")  # type: ignore[assignment]
    error_bars = "posterior"
    holds_trials = False

    def learned_noise(self, floor: float, pixel_prior: Prior) -> LearnedNoise:
        return ResidualNoise(floor, _PATIENCE, float(np.min(self.inputs.lower)))

    def outliers(self) -> tuple[Flaw, ...]:
        return ()

    def interval(self) -> Prior:
        return Interval(self.inputs.lower, self._finite_top(), grow_upper=self.inputs.upper is None)

    def sparse(self) -> Prior:
        bounds = self.inputs.lower, self._finite_top()
        return Sparse(*bounds, grow_upper=self.inputs.upper is None, learning_rule=GradientSteps())

    def levels(self, levels: list[float], lower: np.ndarray, fixed: Mapping[str, Any]) -> Prior:
        return Levels(levels, [1 / len(levels)] * len(levels), GradientSteps())

    def laplacian(self, pixel_prior: Prior) -> PairPrior:
        return Laplacian(counting="pixels", growth=_GROWTH)

    def spike_slab(self) -> PairPrior:
        """Start lambda where the paper's slab is normalised, in units of the bounds' span."""
        span = float(np.mean(self._finite_top() - self.inputs.lower))
        span = span if 0 < span < np.inf else 4 * self.inputs.sinogram.grey_scale
        rule = GradientSteps(weight_rate=0)
        prior = BoundedSpikeSlab(_FLAT_FRACTION, 2 * np.pi / span**2, rule)
        return Steadied(prior, _SPIKE_WIDTH * span, _PATIENCE)

    def pair_prior(self, algorithm: str, pixel_prior: Prior) -> Prior | PairPrior:
        return self.spike_slab() if algorithm == "EP_DIFF" else self.laplacian(pixel_prior)
