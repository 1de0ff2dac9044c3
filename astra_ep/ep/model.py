"""What a preset hands to the loop, and what the loop carries from one iteration to the next."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from astra_ep.engines import Engine, Posterior
from astra_ep.ep.reference import Reference
from astra_ep.ep.refinement import Refined
from astra_ep.gaussians import Marginal, Site, cavity_of
from astra_ep.measurement import Measurement
from astra_ep.notes import Note
from astra_ep.operators import Grid, Term
from astra_ep.priors.matching import OnPixels
from astra_ep.priors.terms import Context, Scales, TermPrior, Tuning
from astra_ep.runtime.sampling import sample_of
from astra_ep.uncertainty.ending import Spread

RAYS, PIXELS = 0, 1
"""The places of these two terms in the posterior. The terms of the other priors follow."""

# The share of the object's pixels that the data fix, and the strength that then did best on
# generated dense scans. Where the data resolve fine texture, the prior should let it be.
_FIXED, _STRENGTHS = (0.02, 0.06, 0.15, 0.3), (0.82, 0.7, 0.58, 0.5)
_SOLID = 0.05  # of the grey scale


@dataclass(frozen=True)
class Model:
    """One posterior to approximate. Its measurement and priors are the ones to start from.

    ``notes`` and ``calibration`` tell what was chosen in making it. ``judged`` marks the pixels
    that the stopping test looks at, if not all. ``refinement`` may improve on a converged image.
    """

    grid: Grid
    bounds: tuple[np.ndarray, np.ndarray | None]
    engine: Engine
    measurement: Measurement
    pixel_prior: OnPixels
    priors: tuple[TermPrior, ...]
    tuning: Tuning
    tolerance: float
    start: Callable[["Model"], "State"]
    notes: tuple[Note, ...] = ()
    calibration: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)  # unless a prior learns them
    reference: Reference | None = None
    centred: bool = False  # whether its prior is on the difference from that
    eased: bool = False  # whether the strength follows the data's degrees of freedom
    familiar: bool = True  # as in `Ending`
    judged: np.ndarray | None = None
    refinement: Callable[["State"], Refined | None] | None = None

    def context(
        self,
        measurement: Measurement,
        iteration: int,
        image: np.ndarray,
        rays: Term,
        data_dof: float,
        bound_share: np.ndarray,
    ) -> Context:
        """Gather what the priors see."""
        scales, tuning = scales_of(measurement), self.tuning
        if self.eased:  # the first solve has a far looser prior, so its count tells nothing
            solid = np.mean(abs(image[sample_of(len(image))]) > _SOLID * scales.grey) * len(image)
            ease = np.interp(data_dof / (solid + 1) * (iteration > 1), _FIXED, _STRENGTHS)
            tuning = tuning._replace(strength=tuning.strength * float(ease))
        return Context(
            iteration,
            image,
            rays,
            int(np.count_nonzero(rays.site.precision)),
            max(data_dof, 1e-6),
            bound_share,
            scales,
            tuning,
            self.engine.sharpest,
        )


@dataclass(frozen=True)
class LastIterate:
    """The posterior of an iteration, with all that judging and reporting it takes."""

    posterior: Posterior
    projected: np.ndarray  # of the Gaussian's mean
    estimate: Marginal  # the image, and EP's own variance
    spread: Spread  # the error that the priors expect
    free_energy: float
    moved: np.ndarray  # the estimate since the iteration before, over the length of the step

    @property
    def cavity(self) -> Marginal:
        """That of the pixels."""
        mean, variance, *site = (
            np.asarray(x, float)
            for x in (*self.posterior.pixels, *self.posterior.terms[PIXELS].site)
        )
        return cavity_of(Marginal(mean, variance), Site(*site))


class Trail(NamedTuple):
    """The little that an iteration reads of the one before."""

    mean: np.ndarray  # of the estimate
    step_length: float  # the shortest among the updates that followed it


@dataclass(frozen=True)
class State:
    """Everything that the next iteration reads, and the ``last`` one, which it does not."""

    model: Model
    measurement: Measurement
    pixel_prior: OnPixels
    priors: tuple[TermPrior, ...]
    terms: tuple[Term, ...]
    warm: Any  # where the engine starts its solve
    iteration: int = 0
    last: LastIterate | None = None
    trail: Trail | None = None
    change: float = np.inf
    settled: bool = False

    def parameters(self) -> dict[str, Any]:
        """Return what has been learned."""
        learned = {"noise_std": self.measurement.noise_std, **self.model.parameters}
        for prior in (self.pixel_prior, *self.priors):
            learned |= prior.parameters()
        return learned


def scales_of(measurement: Measurement) -> Scales:
    """Return the sizes of the signal and of the noise."""
    sinogram = measurement.sinogram
    return Scales(
        sinogram.grey_scale, measurement.pixel_noise, measurement.noise_std / sinogram.signal
    )
