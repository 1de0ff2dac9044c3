"""The kinds of error bar that the option ``error_bars`` names."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from astra_ep.notes import Note
from astra_ep.runtime.threads import current_pool
from astra_ep.uncertainty.ending import Ending, Spread
from astra_ep.uncertainty.labels import level_probabilities
from astra_ep.uncertainty.learned.evidence import Evidence
from astra_ep.uncertainty.learned.features import Scene
from astra_ep.uncertainty.learned.network import packaged_weights
from astra_ep.uncertainty.learned.prediction import predict
from astra_ep.uncertainty.sampler import PosteriorSampler, Sampler

NOISELESS_BELOW = 3e-4  # the noise over the data's root mean square, where the training ends


class Report(NamedTuple):
    """Each pixel's standard deviation, and the errors' joint distribution."""

    std: np.ndarray
    sampler: Sampler
    probabilities: np.ndarray | None = None  # of the grey levels, if not the prior's own
    notes: tuple[Note, ...] = ()


class ErrorBars:
    """None at all, which saves their cost."""

    def report(self, ending: Ending) -> Report | None:
        """Return the error bars of a run that ends here."""
        return None


class PosteriorErrorBars(ErrorBars):
    """EP's own marginals, which are honest as far as the prior suits the object."""

    def report(self, ending: Ending) -> Report:
        return _of_posterior(ending, Spread(ending.estimate.variance), 0.0)


@dataclass(frozen=True)
class CalibratedErrorBars(ErrorBars):
    """A prediction of the true error, by a network if that was ``trained`` with these priors.

    Each of ``added`` maps the image to more variance.
    """

    added: tuple[Callable[[np.ndarray], np.ndarray], ...] = ()
    trained: bool = False

    def report(self, ending: Ending) -> Report:
        mean, measurement = ending.estimate.mean, ending.measurement
        added = sum(add(mean) for add in self.added)
        noisy = measurement.noise_std >= NOISELESS_BELOW * measurement.sinogram.signal
        if not (self.trained and noisy):
            unknown = "these priors" if noisy else "data with so little noise"
            text = f"they are not calibrated for {unknown}, and rest on the posterior"
            report = _of_posterior(ending, ending.spread, added)
            return report._replace(notes=(Note("error_bars", text),))
        weights = packaged_weights(ending.engine.grid.ndim)
        std, doubt, sampler = predict(Scene.of(Evidence.of(ending), added), weights)
        levels = ending.levels
        chances = level_probabilities(levels, mean, doubt) if levels else None
        return Report(std, sampler, chances)


def _of_posterior(ending: Ending, spread: Spread, added: np.ndarray | float) -> Report:
    """Carry a spread over from an iteration's variances to the engine's final ones."""
    engine, posterior = ending.engine, ending.posterior
    final = engine.final_variance(posterior)
    correlated = spread.correlated * final / posterior.pixels.variance + added
    sampler = PosteriorSampler(
        engine, posterior, current_pool(), correlated, spread.unresolved, final
    )
    return Report(np.sqrt(correlated + spread.unresolved), sampler)
