"""From the last iteration to the image that is reported, and its error bars."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from astra_ep.notes import Note
from astra_ep.runtime.threads import current_pool
from astra_ep.uncertainty.blur import blur_doubt
from astra_ep.uncertainty.contrast import Contrast
from astra_ep.uncertainty.ending import Ending, Spread
from astra_ep.uncertainty.labels import level_probabilities
from astra_ep.uncertainty.learned.evidence import Evidence
from astra_ep.uncertainty.learned.features import Scene
from astra_ep.uncertainty.learned.network import packaged_weights
from astra_ep.uncertainty.learned.prediction import predict
from astra_ep.uncertainty.sampler import Errors, PosteriorSampler, Sampler

NOISELESS_BELOW = 3e-4  # the noise over the data's root mean square, where the training ends
_WANDERS, _CALM = 3.0, 0.5  # standard deviations, in one step: of a pixel, and of the image
_BROAD = 2.0  # pixels, over which a slice's averages stay: correcting them fades faint features
_TOLD = 1e-3  # of the pixels
_CORRECTED = Note(
    "correction", "a network's prediction of the error was taken off the last iterate"
)


class Report(NamedTuple):
    """The image, each pixel's standard deviation, and the errors' joint distribution."""

    mean: np.ndarray
    std: np.ndarray | None = None
    sampler: Errors | None = None
    probabilities: np.ndarray | None = None  # of the grey levels, if not the prior's own
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class ErrorBars:
    """Of a ``kind``: none, EP's own marginals, or a prediction of the true error.

    A network predicts that error's mean and spread, if it was ``trained`` with these priors. Each
    of ``added`` maps the image to more variance, and all pixels share an ``offset``. The data may
    have a ``blur``, in pixels, or more if that is ``sought``.

    If it ``corrects``, the mean is taken off the image, whatever the kind. That suits dense views
    in a plane. From few views it made measured scans predict the other views worse, and in a cone
    it cost soft objects a decibel.
    """

    kind: str
    added: tuple[Callable[[np.ndarray], np.ndarray], ...] = ()
    offset: float = 0.0
    trained: bool = False
    corrects: bool = False
    blur: float = 0.0
    sought: bool = False

    def unmodelled(self, ending: Ending) -> np.ndarray | float:
        """Return the variance that no prior knows of, as from what lies outside the field."""
        added = sum(add(ending.estimate.mean) for add in self.added)
        if len(pixels := _wandering(ending)):
            added = added + np.zeros_like(ending.estimate.mean)
            added[pixels] += ending.moved[pixels] ** 2
        return added + np.square(ending.centre[1]) if ending.centre else added

    def report(self, ending: Ending, corrects: bool = True) -> Report:
        """Return the image and the error bars of a run that ends here."""
        mean, measurement, grid = ending.estimate.mean, ending.measurement, ending.engine.grid
        noisy = measurement.noise_std >= NOISELESS_BELOW * measurement.sinogram.signal
        known, calibrated = self.trained and ending.familiar and noisy, self.kind == "calibrated"
        shifts = known and has_shift(ending.spread.unresolved, ending.levels)
        corrects &= shifts and self.corrects
        told = (_CORRECTED,) * corrects
        if corrects or (known and calibrated):
            evidence = Evidence.of(ending)
            scene = Scene.of(evidence, self.unmodelled(ending))
            std, doubt, sampler, shift = predict(scene, packaged_weights(), shifts and not corrects)
            if corrects:
                shift -= grid.local_mean(shift, _BROAD) if grid.ndim == 2 else 0
                mean = _shifted(mean, shift, ending.bounds)
        if self.kind == "none":
            return Report(mean, notes=told)
        if not calibrated:
            own = _of_posterior(ending, Spread(ending.estimate.variance), 0.0)
            return Report(mean, *own, notes=told)
        doubts = [*ending.doubts, *[np.full_like(mean, self.offset)] * bool(self.offset)]
        notes, chances = [*told, *_widenings(ending)], None
        if known:
            chances = level_probabilities(ending.levels, mean, doubt) if ending.levels else None
            contrast = Contrast.of(ending, evidence, mean)
            errors = Errors(sampler, None, contrast, _level_doubt(ending, sampler))
            if blurred := blur_doubt(grid.box(mean), evidence.residual, self.blur, self.sought):
                sharper, note = grid.values(blurred[0]), blurred[1]
                doubts.append(np.sign(sharper) * np.sqrt((sharper**2 - std**2).clip(0)))
                notes.append(note)
        else:
            std, errors = _of_posterior(ending, ending.spread, self.unmodelled(ending))
            unknown = "these priors" if noisy else "data with so little noise"
            text = f"they are not calibrated for {unknown}, and rest on the posterior"
            notes.append(Note("error_bars", text))
        if doubts:  # all pixels share them, as one
            shared = np.sign(sum(doubts)) * np.sqrt(sum(each**2 for each in doubts))
            errors = replace(errors, shared=grid.image(shared.astype(np.float32)))
            std = np.hypot(std, shared).astype(std.dtype)
        return Report(mean, std, errors, chances, tuple(notes))


def has_shift(unresolved: np.ndarray | float, levels: tuple[float, ...]) -> bool:
    """Return whether the prior is the adaptive one, without grey levels, which it would blur."""
    return bool(np.ndim(unresolved)) and not levels


def _shifted(
    mean: np.ndarray, shift: np.ndarray, bounds: tuple[np.ndarray, np.ndarray | None]
) -> np.ndarray:
    """A pixel stays as it is where single precision would round it past a bound."""
    found = np.clip(mean + shift, *bounds, out=shift)
    return np.where(found == np.clip(found, *bounds), found, mean)


def _wandering(ending: Ending) -> np.ndarray:
    """Return the pixels that still move far beyond their own spread, though the rest are calm."""
    if ending.change > _CALM:
        return np.zeros(0, int)
    return np.flatnonzero(np.square(ending.moved) > _WANDERS**2 * ending.spread.variance)


def _widenings(ending: Ending) -> list[Note]:
    share = len(_wandering(ending)) / len(ending.moved)
    causes = {
        f"{share:.1%} of the pixels that still move": share > _TOLD,
        "a flaw or a change of the model, which the data do not fully fix": bool(ending.doubts),
    }
    return [
        Note("error_bars", f"they are widened for {why}") for why, holds in causes.items() if holds
    ]


def _level_doubt(ending: Ending, sampler: Sampler) -> float:
    """Return the error of the average at the top level, if that was learned, over its gap."""
    if not (ending.levels and ending.levels_learned):
        return 0.0
    *_, below, top = ending.levels
    full = ending.engine.grid.image(ending.estimate.mean > top - 0.1 * (top - below))
    return float(max(sampler.variance_along(full / max(full.sum(), 1)), 0) ** 0.5 / (top - below))


def _of_posterior(
    ending: Ending, spread: Spread, added: np.ndarray | float
) -> tuple[np.ndarray, Errors]:
    """Carry a spread over from an iteration's variances to the engine's final ones."""
    engine, posterior = ending.engine, ending.posterior
    final = engine.final_variance(posterior)
    correlated = spread.correlated * final / posterior.pixels.variance + added
    sampler = PosteriorSampler(
        engine, posterior, current_pool(), correlated, spread.unresolved, final
    )
    return np.sqrt(correlated + spread.unresolved), Errors(sampler)
