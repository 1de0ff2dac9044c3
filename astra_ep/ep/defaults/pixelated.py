"""Try flat regions where no pixel is partly filled, as in a scan simulated from a phantom.

The adaptive prior expects partial volumes. It leaves a little of each such edge in the residual,
takes that for noise, and misses by ten decibels what flat regions would give.
"""

from dataclasses import replace

import numpy as np

from astra_ep.ep.contest import Trial
from astra_ep.ep.defaults.models import LARGE
from astra_ep.ep.defaults.proposals import calibration_of
from astra_ep.ep.model import PIXELS, Model, State, scales_of
from astra_ep.ep.selection import Comparison
from astra_ep.ep.step import split_data
from astra_ep.measurement import Measurement
from astra_ep.notes import Note
from astra_ep.operators.grid import as_volume
from astra_ep.options import Options
from astra_ep.priors import Adaptive, SoftLevels
from astra_ep.priors.sparse_gradients import SparseGradients
from astra_ep.uncertainty.blur import to_nearer_side

_EDGE, _LEAST_EDGES = 0.3, 20  # a step over the grey scale, and the pixels at such steps
_PARTIAL = 0.07  # of its step, by which the median one of those is off the nearer side
_HALF_FULL = 0.04  # of those, under grey levels: partial volumes or too few views leave more
_AMOUNT, _ALIKE = 0.35, 0.15  # how much of that the residual asks for, and their correlation
_SIGMAS = 6  # which will do for that, among many rays
_POWERS = {False: 2.0, True: 0.8}  # by whether there are grey levels, which flatten too
_FLATTER = 0.99  # of the squared error
_HOPELESS = 3, 1.03  # an iteration, and a ratio of the errors
_LEAVES = 0.2  # of the change: with that, the intervals of generated phantoms hold


def proposed(model: Model, options: Options) -> list[Trial]:
    """Return the trials, if the options leave the priors open and they are cheap."""
    if options.pair_prior or options.pixel_prior or model.grid.size > LARGE:
        return []
    won = Note("pair_prior", "no pixel is partly filled, so flat regions explain the object")
    lost = Note("pair_prior", "flat regions were tried, and explain little more")
    trial = Comparison("flat_regions", _flattened, False, won, lost, _FLATTER)
    # Flat regions cannot hide a background, so they judge the flaws more sharply.
    none = Note("calibrate", "flaws were tried, and flat regions explain the data without them")
    flaws = Comparison("calibrate", _flawless, True, None, none, spans=False)
    return [replace(trial, hopeless=_HOPELESS, leaves=_LEAVES), flaws]


def _flattened(run: State) -> Model | None:
    if [type(each) for each in run.priors] != [Adaptive] or not looks_pixelated(run):
        return None
    return _going_on(run, run.measurement)


def _flawless(run: State) -> Model | None:
    old, found = run.measurement, calibration_of(run)
    if run.model.familiar or not (found and found.flaws) or found.watch.asked:
        return None
    flaws = tuple(found.plain() if each is found else each for each in old.flaws)
    return _going_on(run, Measurement.first(old.sinogram, old.law, old.rule, flaws, old.ends))


def _going_on(run: State, measurement: Measurement) -> Model:
    """Return a model that starts where a run stands, with sparse gradients on its neighbours."""
    priors = (SparseGradients(_POWERS[_has_levels(run)], flat=1e-3, warm_up=6),)

    def start(model: Model) -> State:
        assert run.trail is not None
        term = priors[0].informed_term(model.grid, run.trail.mean, scales_of(measurement))
        terms = measurement.term(), run.terms[PIXELS], term
        return State(model, measurement, run.pixel_prior, priors, terms, run.warm)

    return replace(run.model, priors=priors, start=start, eased=False, familiar=_has_levels(run))


def _has_levels(run: State) -> bool:
    return isinstance(run.pixel_prior.prior, SoftLevels)


def looks_pixelated(state: State) -> bool:
    """Return whether edges are nearly whole steps, and the residual asks for the rest."""
    last, grid, measurement = state.last, state.model.grid, state.measurement
    assert last is not None
    rest, steps = to_nearer_side(as_volume(grid.image(last.estimate.mean)), (1, 3, 3))
    edges = steps > _EDGE * measurement.sinogram.grey_scale
    partial = abs(rest[edges]) / steps[edges]
    if len(partial) < _LEAST_EDGES or np.median(partial) > _PARTIAL:
        return False
    if _has_levels(state):  # they sharpen every edge, and the residual cannot tell
        return bool(np.mean(partial > 0.25) < _HALF_FULL)
    shadow = measurement.sinogram.operator.forward(grid.values(rest))
    roots = np.sqrt(measurement.rays.weights.ravel())
    pattern = roots * split_data(state.model.engine, last.posterior, shadow)[1]
    residual = roots * (measurement.rays.target.ravel() - last.projected)
    shared, size = pattern @ residual, np.linalg.norm(pattern)
    sure = min(_ALIKE * np.linalg.norm(residual), _SIGMAS * measurement.noise_std)
    return bool(shared > size * max(_AMOUNT * size, sure))
