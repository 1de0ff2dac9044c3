"""The kinds of error bar that the option ``error_bars`` names."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from astra_ep.notes import Note
from astra_ep.operators import Grid
from astra_ep.runtime.threads import current_pool
from astra_ep.uncertainty.blur import blur_of, sharpening
from astra_ep.uncertainty.contrast import Contrast
from astra_ep.uncertainty.ending import Ending, Spread
from astra_ep.uncertainty.labels import level_probabilities
from astra_ep.uncertainty.learned.evidence import Evidence
from astra_ep.uncertainty.learned.features import Scene
from astra_ep.uncertainty.learned.network import packaged_weights
from astra_ep.uncertainty.learned.prediction import predict
from astra_ep.uncertainty.sampler import Errors, PosteriorSampler, Sampler

NOISELESS_BELOW = 3e-4  # the noise over the data's root mean square, where the training ends


class Report(NamedTuple):
    """Each pixel's standard deviation, and the errors' joint distribution."""

    std: np.ndarray
    sampler: Errors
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

    Each of ``added`` maps the image to more variance, and all pixels share an ``offset``.
    """

    added: tuple[Callable[[np.ndarray], np.ndarray], ...] = ()
    offset: float = 0.0
    trained: bool = False
    doubts_blur: bool = False

    def unmodelled(self, ending: Ending) -> np.ndarray | float:
        """Return the variance that no prior knows of, as from what lies outside the field."""
        added = sum(add(ending.estimate.mean) for add in self.added)
        if ending.wandering and len(ending.wandering[0]):
            added = added + np.zeros_like(ending.estimate.mean)
            added[ending.wandering[0]] += ending.wandering[1]
        return added + np.square(ending.centre[1]) if ending.centre else added

    def report(self, ending: Ending) -> Report:
        mean, measurement, grid = ending.estimate.mean, ending.measurement, ending.engine.grid
        noisy = measurement.noise_std >= NOISELESS_BELOW * measurement.sinogram.signal
        doubts = [*ending.doubts, *[np.full_like(mean, self.offset)] * bool(self.offset)]
        if not (self.trained and noisy):
            unknown = "these priors" if noisy else "data with so little noise"
            text = f"they are not calibrated for {unknown}, and rest on the posterior"
            report = _of_posterior(ending, ending.spread, self.unmodelled(ending))
            return _sharing(report._replace(notes=(Note("error_bars", text),)), doubts, grid)
        evidence = Evidence.of(ending)
        std, doubt, sampler = predict(
            Scene.of(evidence, self.unmodelled(ending)), packaged_weights()
        )
        chances = level_probabilities(ending.levels, mean, doubt) if ending.levels else None
        errors = Errors(sampler, None, Contrast.of(ending, evidence), _level_doubt(ending, sampler))
        report = Report(std, errors, chances)
        blur = blur_of(grid.box(mean)) if self.doubts_blur else 0.0
        if (sharper := sharpening(grid.box(mean), blur, evidence.residual)) is not None:
            sharper = grid.values(sharper)
            doubts.append(np.sign(sharper) * np.sqrt((sharper**2 - std**2).clip(0)))
            text = (
                f"even the sharpest edges are blurred by {blur:.1f} pixels. That may be the "
                "detector's doing, so the error bars reach to sharp ones; calibrate='none' takes "
                "them for the object's"
            )
            report = report._replace(notes=(Note("blur", text),))
        return _sharing(report, doubts, grid)


def _level_doubt(ending: Ending, sampler: Sampler) -> float:
    """Return the error of the average at the top level, if that was learned, over its gap."""
    if not (ending.levels and ending.levels_learned):
        return 0.0
    *_, below, top = ending.levels
    full = ending.engine.grid.image(ending.estimate.mean > top - 0.1 * (top - below))
    return float(max(sampler.variance_along(full / max(full.sum(), 1)), 0) ** 0.5 / (top - below))


def _sharing(report: Report, doubts: list[np.ndarray], grid: Grid) -> Report:
    """Add some errors that all pixels share, as one."""
    if not doubts:
        return report
    shared = np.sign(sum(doubts)) * np.sqrt(sum(each**2 for each in doubts))
    errors = replace(report.sampler, shared=grid.image(shared.astype(np.float32)))
    return report._replace(
        std=np.hypot(report.std, shared).astype(report.std.dtype), sampler=errors
    )


def _of_posterior(ending: Ending, spread: Spread, added: np.ndarray | float) -> Report:
    """Carry a spread over from an iteration's variances to the engine's final ones."""
    engine, posterior = ending.engine, ending.posterior
    final = engine.final_variance(posterior)
    correlated = spread.correlated * final / posterior.pixels.variance + added
    sampler = PosteriorSampler(
        engine, posterior, current_pool(), correlated, spread.unresolved, final
    )
    return Report(np.sqrt(correlated + spread.unresolved), Errors(sampler))
