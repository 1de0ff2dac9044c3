"""From the state of a run to its `Result`."""

from typing import Any

import numpy as np

from astra_ep.ep import diagnosis, status
from astra_ep.ep.contest import Contest
from astra_ep.ep.model import PIXELS, RAYS, Model, State
from astra_ep.ep.step import split_data
from astra_ep.gaussians import Marginal
from astra_ep.notes import Note
from astra_ep.operators import Grid
from astra_ep.operators.orbit import density
from astra_ep.priors import Prior
from astra_ep.result import Result
from astra_ep.uncertainty.ending import Ending, Spread
from astra_ep.uncertainty.error_bars import ErrorBars


def report(contest: Contest, error_bars: ErrorBars) -> tuple[Result, list[Note], Note | None]:
    """Return the result, its notes, and the one among them that says why it is no answer."""
    state = contest.state
    model, measurement, last = state.model, state.measurement, state.last
    assert last is not None
    grid = model.grid
    outcome, trouble = diagnosis.judge(state)
    if outcome in (status.COLLAPSED, status.DIVERGED) or not trouble:
        cause = diagnosis.cause_of_misfit(state)
        trouble = (
            trouble._replace(text=f"{trouble.text}. {cause}")
            if trouble and cause
            else trouble or cause
        )
    notes = [*model.notes, *contest.notes, *measurement.notes()]
    notes += filter(None, [*(prior.note() for prior in state.priors), trouble])
    if contest.rival:
        notes.append(
            Note(contest.trials[0].name, "the run stopped during this trial, so it had no effect")
        )
    if outcome == status.CONVERGED and not contest.finished:
        outcome = status.ITERATION_LIMIT

    ending = _ending(state, contest.doubts)
    refined = model.refinement(state) if outcome == status.CONVERGED and model.refinement else None
    if refined and refined.variance is not None:
        ending = ending._replace(spread=Spread(refined.variance))
    mean, spread, errors, probabilities, more = error_bars.report(ending, corrects=not refined)
    notes += more
    if refined:
        mean = refined.mean
        probabilities = probabilities if refined.probabilities is None else refined.probabilities
        notes.append(refined.note)
    prior = state.pixel_prior.prior
    if probabilities is None and type(prior).probabilities is not Prior.probabilities:
        marginal = Marginal(mean, last.spread.variance if spread is None else spread**2)
        probabilities = prior.probabilities(last.cavity, marginal)
    std = np.full(grid.shape, np.nan, mean.dtype) if spread is None else grid.image(spread)
    result = Result(
        mean=grid.image(mean),
        std=std,
        converged=outcome == status.CONVERGED,
        iterations=len(contest.history),
        parameters=state.parameters(),
        history=contest.history,
        engine=model.engine.name,
        status=outcome,
        notes=tuple(map(str, notes)),
        calibration={**model.calibration, **measurement.calibration()},
        ray_weights=measurement.ray_weights(),
        _sampler=errors,
        **_label_images(grid, probabilities),
        **_change(model, mean, std),
    )
    return result, notes, trouble if outcome in (status.COLLAPSED, status.DIVERGED) else None


def blank_result(model: Model) -> Result:
    """An all-zero sinogram has no scale to learn from: the image is as empty as it may be."""
    grid, mean = model.grid, np.clip(np.zeros(model.grid.size), *model.bounds)
    sure = Marginal(mean, np.full(grid.size, 1e-30))
    probabilities = model.pixel_prior.prior.probabilities(sure, sure)
    empty = Note("sinogram", "it is all zeros, so nothing was learned and the error bars are zero")
    return Result(
        mean=grid.image(mean),
        std=np.zeros(grid.shape),
        converged=True,
        iterations=0,
        parameters=dict(model.tuning.fixed),
        history=(),
        engine=model.engine.name,
        status=status.NO_DATA,
        notes=tuple(map(str, (*model.notes, empty))),
        ray_weights=model.measurement.rays.weights.copy(),
        **_label_images(grid, probabilities),
        **_change(model, mean, np.zeros(grid.shape)),
    )


def _ending(state: State, doubts: tuple[np.ndarray, ...]) -> Ending:
    last = state.last
    assert last is not None
    model, posterior = state.model, last.posterior
    for data in state.measurement.doubts(last.projected):
        operator = state.measurement.sinogram.operator
        image = operator.inverse(data) if density(operator.views) else None
        image = split_data(model.engine, posterior, data)[0] if image is None else image
        doubts += (model.grid.values(image),)
    return Ending(
        engine=state.model.engine,
        posterior=posterior,
        estimate=last.estimate,
        spread=last.spread,
        measurement=state.measurement,
        projected=last.projected,
        data_dof=posterior.dof(RAYS),
        bound_share=posterior.terms[PIXELS].site.precision * posterior.pixels.variance,
        change=state.change,
        moved=last.moved,
        bounds=model.bounds,
        levels=tuple(state.pixel_prior.parameters().get("grey_levels", ())),
        levels_learned="grey_levels" not in model.tuning.fixed,
        doubts=doubts,
        centre=model.reference if model.centred else None,
        familiar=model.familiar,
    )


def _change(model: Model, mean: np.ndarray, std: np.ndarray) -> dict[str, Any]:
    if model.reference is None:
        return {}
    earlier, its_std = map(model.grid.image, model.reference)
    spread = std.copy() if model.centred else np.hypot(std, its_std)  # then it is in std already
    return {"change": model.grid.image(mean) - earlier, "change_std": spread}


def _label_images(grid: Grid, probabilities: np.ndarray | None) -> dict[str, Any]:
    if probabilities is None:
        return {}
    images = np.moveaxis(grid.image(probabilities.T), -1, 0).copy()
    images[0, ~grid.mask] = 1
    return {"labels": images.argmax(0), "probabilities": images}
