"""One iteration of EP, as a function from one immutable state to the next."""

import functools
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from astra_ep.engines import Engine, Posterior
from astra_ep.ep import stopping
from astra_ep.ep.model import PIXELS, RAYS, LastIterate, State, Trail, scales_of
from astra_ep.operators.filtered import filtered
from astra_ep.priors.matching import Match, OnPixels
from astra_ep.uncertainty.ending import Spread


def step(state: State) -> State:
    """Solve for the posterior, update each term from its marginal, and measure the change."""
    model, iteration = state.model, state.iteration + 1
    posterior = model.engine.infer(state.terms, state.warm)
    projected, data_dof = posterior.marginals[RAYS].mean, posterior.dof(RAYS)
    measurement, image = state.measurement, posterior.pixels.mean
    bound_share = state.terms[PIXELS].site.precision * posterior.pixels.variance
    context = model.context(measurement, iteration, image, state.terms[RAYS], data_dof, bound_share)

    @functools.cache
    def matched() -> Match:  # as late as may be, since the other priors need the memory
        return state.pixel_prior.match(state.terms[PIXELS], posterior.pixels, context)

    compared = projected
    if measurement.rule.of_estimate:
        compared = measurement.sinogram.operator.forward(matched().estimate.mean)
    split = functools.partial(split_data, model.engine, posterior)
    measurement = measurement.learn(compared, data_dof, iteration, model.grid.box(image), split)
    later = context._replace(
        scales=scales_of(measurement),
        gram=posterior.gram,
        response=posterior.response,
        estimate=lambda: matched().estimate.mean,
    )
    others = zip(
        state.priors, state.terms[PIXELS + 1 :], posterior.marginals[PIXELS + 1 :], strict=True
    )
    updates = [prior.update(term, seen, later) for prior, term, seen in others]
    pixels = matched()
    updates, estimate = [pixels.update, *updates], pixels.estimate

    if not all(np.isfinite(values).all() for values in estimate):
        raise FloatingPointError(f"EP diverged in iteration {iteration}; try a higher damping")
    error_model = next((update.error_model for update in updates if update.error_model), None)
    volume = (model.grid.size * np.log(2 * np.pi) - posterior.log_determinant) / 2
    evidence = state.measurement.log_evidence(projected) + sum(u.log_evidence for u in updates)
    trail = state.trail or Trail(estimate.mean, 1.0)
    last = LastIterate(
        posterior=posterior,
        projected=projected,
        estimate=estimate,
        spread=Spread.of(estimate, error_model),
        free_energy=-float(evidence + volume),
        moved=(estimate.mean - trail.mean) / trail.step_length,
    )
    change = stopping.change(state, last, measurement)
    scheduled = not all(prior.settled for prior in (state.pixel_prior, *state.priors))
    scheduled |= not measurement.settled
    return State(
        model=model,
        measurement=measurement,
        pixel_prior=cast(OnPixels, pixels.update.prior),
        priors=tuple(update.prior for update in updates[1:]),
        terms=(measurement.term(), *(update.term for update in updates)),
        warm=posterior.warm,
        iteration=iteration,
        last=last,
        trail=Trail(estimate.mean, min(update.step_length for update in updates)),
        change=change,
        settled=change <= model.tolerance and not scheduled,
    )


def split_data(
    engine: Engine, posterior: Posterior, data: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the image that the posterior would make of these data alone, and their residual."""
    operator, (precision, _), _ = posterior.terms[RAYS]
    flat = filtered(operator, data.ravel())
    image = engine.rough_solve(posterior, operator.adjoint(precision * flat)[:, None])[:, 0]
    return engine.grid.box(image), (flat - operator.forward(image)).reshape(data.shape)


@dataclass(frozen=True)
class Record:
    """What one iteration did.

    Attributes
    ----------
    iteration : int
    change : float
        How far the run is from a fixed point, in standard deviations; see `stopping.change`.
    free_energy : float
        Minus the EP estimate of the log evidence. The Gaussian pair priors are left
        unnormalised, and the iterative engine gives the product of its variances.
    noise_std : float
    data_dof : float
        The degrees of freedom that the data fix.
    wild_rays : int
        How many rays have less than half their weight.
    trial : str
        The name of the model on trial that the iteration was spent on, or "".
    """

    iteration: int
    change: float
    free_energy: float
    noise_std: float
    data_dof: float
    wild_rays: int
    trial: str = ""

    @classmethod
    def of(cls, state: State, iteration: int, trial: str) -> "Record":
        """Return the record of the iteration that led to a state."""
        last, measurement = state.last, state.measurement
        assert last is not None
        figures = state.change, last.free_energy, measurement.noise_std, last.posterior.dof(RAYS)
        return cls(iteration, *figures, measurement.outlier_count(), trial)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of version 0.1 have ``freedom`` for ``data_dof``."""
        vars(self).update({k.replace("freedom", "data_dof"): value for k, value in state.items()})
