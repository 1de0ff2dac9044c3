"""What the options stand for when no preset is named."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from astra_ep.ep.defaults.inputs import Inputs
from astra_ep.measurement import Flaw
from astra_ep.measurement.noise import CappedNoise, LearnedNoise
from astra_ep.measurement.outliers import Outliers
from astra_ep.operators.orbit import density
from astra_ep.priors import (
    Adaptive,
    Interval,
    Laplacian,
    Levels,
    Prior,
    SoftLevels,
    Sparse,
    SpikeSlab,
)
from astra_ep.priors.interval import BOUND_TEMPERATURE
from astra_ep.priors.staged import Staged
from astra_ep.priors.terms import PairPrior

_SMOOTH_ITERATIONS = 18


@dataclass(frozen=True)
class Preset:
    """The priors, measurement and learning rules for one set of inputs.

    ``noiseless`` data are fitted exactly, by an engine with exact variances.
    """

    inputs: Inputs
    noiseless: bool = False

    engines = ("dense", "exact", "scalable")
    error_bars = "calibrated"
    holds_trials = True

    def learned_noise(self, floor: float, pixel_prior: Prior) -> LearnedNoise:
        return (CappedNoise if isinstance(pixel_prior, SoftLevels) else LearnedNoise)(floor)

    def outliers(self) -> tuple[Flaw, ...]:
        return () if self.noiseless else (Outliers(),)

    def interval(self) -> Prior:
        return Interval(self.inputs.lower, self.inputs.top, BOUND_TEMPERATURE)

    def sparse(self) -> Prior:
        temperature = 1.0 if self.noiseless else BOUND_TEMPERATURE
        return Sparse(self.inputs.lower, self._finite_top(), temperature, self.inputs.upper is None)

    def levels(self, levels: list[float], lower: np.ndarray, fixed: Mapping[str, Any]) -> Prior:
        known = "grey_levels" in fixed
        if self.noiseless and known:  # only these can afford pure spikes
            return Levels(levels, [1 / len(levels)] * len(levels))
        drawn = density(self.inputs.sinogram.operator.views) and not self.inputs.truncation
        pace = 2 if drawn else 1  # dense views draw the shapes at once
        return SoftLevels(
            lower, self.inputs.top, grey_levels=levels, levels_are_bounds=known, pace=pace
        )

    def laplacian(self, pixel_prior: Prior) -> PairPrior:
        if self.noiseless and isinstance(pixel_prior, Levels):
            # At full strength, smooth contours freeze before they fit the data.
            return Laplacian(counting="priors", share=0.5)
        return Laplacian(
            counting="priors" if isinstance(pixel_prior, Levels | SoftLevels) else "data"
        )

    def spike_slab(self) -> Prior | PairPrior:
        return SpikeSlab(0.5, 1 / self.inputs.sinogram.grey_scale**2)

    def pair_prior(self, algorithm: str, pixel_prior: Prior) -> Prior | PairPrior:
        """Return the algorithm's own."""
        if algorithm == "EP_DIFF" or (algorithm == "EP_SPARSE" and not self.noiseless):
            return Adaptive()
        if isinstance(pixel_prior, SoftLevels):
            if not self.inputs.has_wedge:
                return Adaptive()
            # Unseen contours freeze under the adaptive prior; a smooth one lets them find a place.
            return Staged(self.laplacian(pixel_prior), Adaptive(), _SMOOTH_ITERATIONS)
        return self.laplacian(pixel_prior)

    def _finite_top(self) -> np.ndarray:
        """Return the upper bound, or one to grow from."""
        if self.inputs.upper is None:
            return np.maximum(self.inputs.lower, 0) + 4 * self.inputs.sinogram.grey_scale
        return self.inputs.upper
