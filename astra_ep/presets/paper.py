"""The preset "paper": the priors and learning rules of Muntoni et al., with exact variances."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from astra_ep.measurement import Flaw
from astra_ep.measurement.noise import LearnedNoise, ResidualNoise
from astra_ep.presets.default import Preset
from astra_ep.priors import Interval, Laplacian, Levels, Prior, Sparse, SpikeSlab
from astra_ep.priors.rules import GradientSteps
from astra_ep.priors.terms import PairPrior


class Paper(Preset):
    """Moment matching throughout: no cooled bound, network, outlier or trial."""

    engines = ("dense", "exact")  # type: ignore[assignment]
    error_bars = "posterior"
    holds_trials = False

    def learned_noise(self, floor: float) -> LearnedNoise:
        return ResidualNoise(floor)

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
        return Laplacian(counting="pixels")

    def spike_slab(self) -> Prior:
        return SpikeSlab(0.5, 1 / self.inputs.sinogram.grey_scale**2, GradientSteps())

    def pair_prior(self, algorithm: str, pixel_prior: Prior) -> Prior | PairPrior:
        return self.spike_slab() if algorithm == "EP_DIFF" else self.laplacian(pixel_prior)
