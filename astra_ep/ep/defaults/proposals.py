"""The changes of the model that the defaults put to `astra_ep.ep.selection`."""

import functools
import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from astra_ep.ep.contest import Contest, Trial
from astra_ep.ep.defaults.inputs import Inputs
from astra_ep.ep.defaults.models import LARGE, coarse_model, make_model
from astra_ep.ep.diagnosis import leaves_noise, share_below_bound
from astra_ep.ep.model import Model, State
from astra_ep.ep.selection import Comparison
from astra_ep.measurement.calibration import Calibration
from astra_ep.notes import Note
from astra_ep.operators.beam import LEVEL
from astra_ep.operators.grid import Grid, as_volume
from astra_ep.operators.orbit import is_wide_cone
from astra_ep.operators.projection import Projection
from astra_ep.options import Options
from astra_ep.priors import Adaptive, Interval, Sparse
from astra_ep.priors.matching import OnPixels
from astra_ep.runtime.sampling import spaced

_GLANCED = 2**17  # voxels
_NARROWEST, _GLANCE_ITERATIONS = 72, 40
_BELOW = 0.1  # of the squared residual, that negative values would explain
_NEGATIVE = 0.2  # of the signal
_HELPS = 0.8  # of it: a reference that hardly helps to predict the rays draws its own detail
_UNBOUNDED = 0.6  # of the squared error: the bound is worth much wherever it holds
_SPARSE, _WARM = 0.6, 0.4  # the share of empty pixels, and the spike's temperature for points
_SPECKLED = 0.6  # of an image's energy, that lies in single pixels
_APART = 0.8  # of the noise: slices sharpened by less change the image by under a decibel
_SHARPER = 0.96  # of the squared error: data made from the same voxels came to 0.98
_POINTS = 0.85  # of the squared error: specks of a few pixels fit nearly as well as points


def proposed(model: Model, inputs: Inputs, algorithm: str, options: Options) -> list[Trial]:
    """Return the comparisons that the options leave open."""

    def remade(incumbent: State, options: Options = options, **changes: Any) -> Model:
        old = incumbent.model
        kept: dict[str, Any] = {"lower": old.bounds[0], "centred": old.centred}
        kept |= {"sinogram": old.measurement.sinogram, "calibration": calibration_of(old)}
        changed = replace(inputs, **kept | changes)
        new = make_model(changed, algorithm, options)
        return replace(new, judged=old.judged, refinement=old.refinement)

    def unbounded(incumbent: State) -> Model | None:
        if inputs.truncation and inputs.sinogram.values.min() > -_NEGATIVE * inputs.sinogram.signal:
            return None  # the bound is all that fixes the offset of an object that is cut off
        least = 1 - _UNBOUNDED if inputs.grid.size > LARGE else _BELOW
        if leaves_noise(incumbent) or share_below_bound(incumbent) < least:
            return None
        return remade(incumbent, lower=np.broadcast_to(-np.inf, inputs.grid.size))

    def flawless(incumbent: State) -> Model | None:
        found = calibration_of(incumbent)
        return remade(incumbent, calibration=found.plain()) if found and found.flaws else None

    def sharpened(incumbent: State) -> Model | None:
        sinogram, last = inputs.sinogram, incumbent.last
        assert last is not None and views is not None
        sharp = Projection(replace(views, sharp=True), options.threads).restricted(
            inputs.grid.pixels
        )
        apart = sharp.forward(last.posterior.pixels.mean) - last.projected
        if sinogram.rms(apart) < _APART * incumbent.measurement.noise_std:
            return None
        changed = replace(sinogram, operator=sharp)
        return remade(incumbent, sinogram=changed, calibration=calibration_of(incumbent))

    def pointwise(incumbent: State) -> Model | None:
        prior = incumbent.pixel_prior.prior
        if isinstance(prior, Sparse):
            if prior.sparsity < _SPARSE:
                return None
            prior = replace(prior, temperature=_WARM)
        elif _speckle(incumbent) < _SPECKLED:
            return None
        alone: dict[str, Any] = {"pair_prior": "none", "engine": incumbent.model.engine.name}
        model = remade(incumbent, replace(options, **alone), calibration=calibration_of(incumbent))
        return replace(model, pixel_prior=OnPixels(prior))

    trials: list[Trial] = []
    views = inputs.sinogram.operator.views
    if inputs.reference and not inputs.reference.agrees_with(inputs.sinogram):
        lost = Note(
            "reference", "the data do not bear it out, so the image rests on them alone", True
        )
        alone = functools.partial(remade, centred=False)
        trials.append(Comparison("reference", alone, True, None, lost, _HELPS, spans=False))
    # This comes first, since a false background feigns negative values.
    if inputs.calibration and not inputs.calibration.watch.asked and inputs.grid.size <= LARGE:
        lost = Note("calibrate", "flaws were tried, and do not clearly explain the data better")
        trials.append(Comparison("calibrate", flawless, True, None, lost))
    free = options.pixel_prior is None and (options.bounds or [None])[0] is None
    free &= not any(note.explains or note.topic == "projector" for note in model.notes)
    if free and type(model.pixel_prior.prior) is Interval and options.noise_std != 0:
        text = "the data show negative values, so the default lower bound of 0 was lifted"
        won = Note("bounds", f"{text}; bounds=(0, None) keeps it", warns=True)
        lost = Note("bounds", "negative values were tried, and explain the data little better")
        trials.append(Comparison("bounds", unbounded, False, won, lost, _UNBOUNDED, _explains))
    # Within a slice the same change wins its trial, and spoils the image.
    level = views and views.is_cone and views.slopes.max() < LEVEL
    if level and options.calibrate != "none" and inputs.grid.size <= LARGE and not inputs.is_coarse:
        won = Note(
            "slices", "interpolation blurs them more than the data show, so they were sharpened"
        )
        lost = Note("slices", "sharper slices were tried, and explain the data little better")
        trials.append(Comparison("slices", sharpened, False, won, lost, _SHARPER, leaves=1.0))
    if algorithm != "EP_BIN" and options.pixel_prior is None and _is_adaptive(model, options):
        won = Note("pair_prior", "the object is best explained as points, so nothing is smoothed")
        lost = Note("pair_prior", "points without smoothing were tried, and explain no more")
        trials.append(Comparison("pair_prior", pointwise, False, won, lost, _POINTS))
    return trials


def glanced(inputs: Inputs, options: Options) -> Inputs:
    """Return large inputs with the flaws that win on a far coarser grid, where fits cost little."""
    levels = [inputs]
    while inputs.grid.size > LARGE and levels[-1].calibration and _too_fine(levels[-1]):
        if not levels[-1].sinogram.operator.halves or (coarse := levels[-1].coarser()) is None:
            break
        levels.append(coarse)
    if len(levels) == 1 or not (coarse := levels.pop()).calibration:
        return inputs
    model, plain = coarse_model(coarse, options)
    contest = Contest(model.start(model), tuple(proposed(model, coarse, "EP_DIFF", plain)))
    while not contest.finished and len(contest.history) < _GLANCE_ITERATIONS:
        contest = contest.advanced()
        found = calibration_of(contest.state)
        if found and found.settled and not (found.flaws or inputs.truncation):
            break
    assert found and contest.state.trail
    image, grids = contest.state.trail.mean, [each.grid for each in (*levels, coarse)][::-1]
    # All that the fine grid can add is a motion by a fraction of a coarse pixel.
    dropped = (found.watch.dropped | {"drift"}) - {"axis"}
    if not found.watch.names and len(levels) == 1:  # that has lost, on a grid nearly as fine
        dropped |= {"axis", "shifts", "roll"}
    for level in reversed(levels):
        assert level.calibration
        found = level.calibration.informed([found], level.sinogram.summed_in(coarse.sinogram))
        coarse = level
    watch = found.watch.after_glance(found.flaws, dropped)
    views, ends = inputs.sinogram.operator.views, contest.state.measurement.ends or inputs.ends
    helps = inputs.truncation or (views and is_wide_cone(views))
    rough = functools.partial(_refined, image, grids) if helps else None
    ends = ends.refined(inputs.sinogram, contest.state.measurement.sinogram)
    return replace(inputs, calibration=replace(found, watch=watch), ends=ends, rough=rough)


def _refined(image: np.ndarray, grids: list[Grid]) -> np.ndarray:
    for coarse, fine in itertools.pairwise(grids):
        image = fine.refined(image, coarse)
    return image


def _explains(state: State) -> bool:
    """A wrong geometry also fits better without a bound, but still not well."""
    return not state.measurement.sinogram.operator.has_views or leaves_noise(state, 2)


def _speckle(state: State) -> float:
    """Return the share of the image's energy that a mean over neighbours loses."""
    assert state.trail is not None
    volume = as_volume(state.model.grid.image(state.trail.mean))
    planes = volume[spaced(len(volume), 4)]
    fine = planes - ndimage.uniform_filter(planes, (1, 3, 3))
    return float(np.square(fine).sum() / (np.square(planes).sum() + 1e-300))


def _is_adaptive(model: Model, options: Options) -> bool:
    return options.pair_prior is None and isinstance(model.priors[0], Adaptive)


def _too_fine(inputs: Inputs) -> bool:
    return inputs.grid.size > _GLANCED and max(inputs.grid.shape[-2:]) >= _NARROWEST


def calibration_of(run: State | Model) -> Calibration | None:
    """Return a run's flaws of the instrument, or those that a model starts from, if any."""
    return next((each for each in run.measurement.flaws if isinstance(each, Calibration)), None)
