"""The kinds of error bar that the option ``error_bars`` names."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from astra_ep.engines import Engine, Posterior
from astra_ep.gaussians import Marginal
from astra_ep.priors.terms import ErrorModel
from astra_ep.runtime.threads import current_pool
from astra_ep.uncertainty.sampler import PosteriorSampler


class Spread(NamedTuple):
    """Each pixel's variance, in two parts."""

    correlated: np.ndarray
    unresolved: np.ndarray | float = 0.0  # independent from pixel to pixel

    @property
    def variance(self) -> np.ndarray:
        """The sum of both."""
        return self.correlated + self.unresolved


def calibrated_spread(estimate: Marginal, model: ErrorModel | None, grey_scale: float) -> Spread:
    """Return the spread of EP's estimate under a prior's model of its own error."""
    if model is None:
        return Spread(estimate.variance)
    correlated = estimate.variance * model.variance_scale
    typical = np.average(correlated, weights=np.sqrt(abs(estimate.mean) + 1e-6 * grey_scale))
    return Spread(correlated, model.unresolved_variance + model.variance_floor * typical)


Report = tuple[np.ndarray, PosteriorSampler] | None


class ErrorBars:
    """None at all, which saves their cost."""

    def report(
        self, engine: Engine, posterior: Posterior, estimate: Marginal, calibrated: Spread
    ) -> Report:
        """Return each pixel's variance and the errors' joint distribution."""
        return None


class PosteriorErrorBars(ErrorBars):
    """EP's own marginals, which are honest as far as the prior suits the object."""

    def report(
        self, engine: Engine, posterior: Posterior, estimate: Marginal, calibrated: Spread
    ) -> Report:
        return _report(engine, posterior, Spread(estimate.variance), 0.0)


@dataclass(frozen=True)
class CalibratedErrorBars(ErrorBars):
    """A predictor of the true error. Each of ``added`` maps the image to more variance."""

    added: tuple[Callable[[np.ndarray], np.ndarray], ...] = ()

    def report(
        self, engine: Engine, posterior: Posterior, estimate: Marginal, calibrated: Spread
    ) -> Report:
        return _report(engine, posterior, calibrated, sum(add(estimate.mean) for add in self.added))


@dataclass(frozen=True)
class PredictedErrorBars(CalibratedErrorBars):
    """The same for a prior that is told which directions are measured: no samples correct it."""

    def report(
        self, engine: Engine, posterior: Posterior, estimate: Marginal, calibrated: Spread
    ) -> Report:
        correlated = calibrated.correlated + sum(add(estimate.mean) for add in self.added)
        sampler = PosteriorSampler(
            engine, posterior, current_pool(), correlated, calibrated.unresolved
        )
        return correlated + calibrated.unresolved, sampler


def _report(
    engine: Engine, posterior: Posterior, spread: Spread, added: np.ndarray | float
) -> Report:
    """Carry a spread over from an iteration's variances to the engine's final ones."""
    final = engine.final_variance(posterior)
    correlated = spread.correlated * final / posterior.pixels.variance + added
    sampler = PosteriorSampler(
        engine, posterior, current_pool(), correlated, spread.unresolved, final
    )
    return correlated + spread.unresolved, sampler
