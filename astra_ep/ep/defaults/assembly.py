"""Put a solver together: a model, the trials that may replace it, and error bars."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from astra_ep.ep.contest import Trial
from astra_ep.ep.defaults import detail, noiseless, outline, pixelated, proposals, sizes, unseen
from astra_ep.ep.defaults.framing import framed
from astra_ep.ep.defaults.inputs import Inputs
from astra_ep.ep.defaults.models import PRESETS, allowed_engines, make_model
from astra_ep.ep.frame import Frame
from astra_ep.ep.model import Model, State
from astra_ep.ep.refinement import Refined
from astra_ep.ep.solver import Observers, Solver
from astra_ep.measurement.truncation import Truncation
from astra_ep.notes import Note
from astra_ep.operators import Operator
from astra_ep.options import Options, check_algorithm
from astra_ep.priors import Adaptive, Interval, Laplacian, Levels, SoftLevels, Sparse
from astra_ep.priors.centred import Centred
from astra_ep.priors.sparse_gradients import SparseGradients
from astra_ep.priors.staged import Staged
from astra_ep.runtime.threads import ThreadPool
from astra_ep.uncertainty.error_bars import ErrorBars
from astra_ep.uncertainty.field_of_view import (
    blind_variance,
    blindness,
    depth_doubt,
    depth_variance,
    interior_offset,
    missing_views,
    outside_variance,
    unseen_variance,
)

MAX_ITERATIONS = 300


def make_solver(
    sinogram: Any,
    operator: Operator,
    algorithm: str = "EP_DIFF",
    options: Options | None = None,
    warn: Callable[[Warning], None] | None = None,
) -> Solver:
    """Check the input and return a solver that has done no iteration yet.

    Parameters
    ----------
    sinogram : array of ``operator.data_shape``, or flat
    operator : Operator
    algorithm : {"EP_DIFF", "EP_INT", "EP_SPARSE", "EP_BIN"}
    options : Options, optional
    warn : callable, optional
        Receives each warning instead of `warnings.warn`.
    """
    algorithm, options = check_algorithm(algorithm), options or Options()
    preset, pool = PRESETS[options.preset], ThreadPool(options.threads)
    with pool.active():
        if len(operator.image_shape) == 3:
            sizes.check_size(algorithm, options, operator.image_shape, operator.ray_count)
        frame, inputs, options = framed(sinogram, operator, algorithm, options)
        inputs = _with_reference(inputs, options)
        blind = blindness(inputs.grid, inputs.sinogram) if inputs.grid.ndim == 3 else None
        inputs, error_bars = _with_error_bars(inputs, options, blind)
        inputs = proposals.glanced(inputs, options)
        model = make_model(inputs, algorithm, options)
        refinement = _refinement(model, inputs, options)
        model = replace(model, judged=_judged(inputs, frame, blind), refinement=refinement)
        trained = _has_default_priors(model, options)
        views = inputs.sinogram.operator.views
        cone = bool(views and views.is_cone)
        error_bars = replace(error_bars, trained=trained, corrects=model.eased and not cone)
        trials: list[Trial] = []
        if preset.holds_trials and inputs.sinogram.signal:
            model, trials = outline.proposed(model, inputs, algorithm, options)
            trials = proposals.proposed(model, inputs, algorithm, options) + trials
            trials += noiseless.proposed(model, inputs, algorithm, options)
            trials += pixelated.proposed(model, options)
    observers = Observers(warn or _warn, options.progress, options.callback)
    most = options.max_iterations or MAX_ITERATIONS
    return Solver(model, trials, error_bars, most, pool, observers, frame)


def _with_reference(inputs: Inputs, options: Options) -> Inputs:
    if inputs.reference is None:
        return inputs
    if inputs.grid.ndim < 2 or "scalable" not in allowed_engines(options):
        raise ValueError(
            "reference: it needs a slice or a volume and the engine 'scalable'; omit engine, "
            "preset and transforms"
        )
    reference, note = inputs.reference.aligned(inputs.grid, inputs.sinogram)
    return replace(inputs, reference=reference, centred=True, notes=(*inputs.notes, note))


def _judged(inputs: Inputs, frame: Frame, blind: np.ndarray | None) -> np.ndarray | None:
    """Return the voxels that must settle. Guessed ones drift for long, within their error bars."""
    guessed = [] if blind is None else [blind]
    if inputs.truncation and (inputs.grid.ndim == 3 or np.any(frame.pads)):
        guessed.append(missing_views(inputs.grid, inputs.sinogram))
    if np.any(frame.pads):
        guessed.append(1 - frame.padded(np.ones(frame.image_shape, np.float32), "constant").ravel())
    total = np.sum(guessed, axis=0)
    return total == total.min() if guessed else None


def _refinement(
    model: Model, inputs: Inputs, options: Options
) -> Callable[[State], Refined | None] | None:
    """Return the last step that the default priors allow on exact data."""
    if options.preset or options.pixel_prior or options.pair_prior or options.transforms:
        return None
    if model.reference:
        return None
    pixels = type(model.pixel_prior.prior)
    if pixels is Levels:
        return unseen.labelled
    suited = (
        pixels is Interval
        and isinstance(model.priors[0], Adaptive | SparseGradients)
        and inputs.grid.ndim == 2
    )
    few_rays = inputs.sinogram.ray_count < inputs.grid.size
    return (
        detail.restored
        if suited and few_rays and noiseless.may_try(model, inputs, options)
        else None
    )


def _has_default_priors(model: Model, options: Options) -> bool:
    """Return whether the error bars' network was trained with priors like these."""
    pixels = model.pixel_prior.prior
    pairs = [each.prior if isinstance(each, Centred) else each for each in model.priors]
    return (
        options.preset is None
        and model.grid.ndim in (2, 3)
        and type(pixels) in (Interval, Sparse, SoftLevels)
        and len(pairs) == 1
        and isinstance(pairs[0], Adaptive | Laplacian | Staged)
    )


def _warn(warning: Warning) -> None:
    warnings.warn(warning, stacklevel=5)


def _with_error_bars(
    inputs: Inputs, options: Options, blind: np.ndarray | None
) -> tuple[Inputs, ErrorBars]:
    """Return the inputs with a note on the field of view, and the error bars."""
    name, truncation = options.error_bars or PRESETS[options.preset].error_bars, inputs.truncation
    calibrated = name == "calibrated"
    if truncation:
        inputs = replace(inputs, notes=(*inputs.notes, _truncation_note(truncation, calibrated)))
    elif "column" not in inputs.sinogram.operator.axes:
        text = "it was not checked, because a flat sinogram does not show the detector's ends"
        inputs = replace(inputs, notes=(*inputs.notes, Note("field of view", text)))
    if blind is not None:
        text = "few rays cross some voxels, or none, so their values are guesses"
        text += ", with error bars to match unless error_bars='posterior'" * calibrated
        inputs = replace(inputs, notes=(*inputs.notes, Note("coverage", text)))
    if not (calibrated or options.preset is None):
        return inputs, ErrorBars(name)
    added, grid, sinogram = [], inputs.grid, inputs.sinogram
    if truncation:
        added.append(functools.partial(unseen_variance, grid, sinogram))
        added.append(functools.partial(outside_variance, grid, sinogram, truncation))
    if blind is not None:
        added.append(functools.partial(blind_variance, grid, sinogram))
    if share := depth_doubt(sinogram.operator.views):
        added.append(functools.partial(depth_variance, grid, share))
    if share and calibrated:
        text = "all rays run nearly one way, so error bars are widened for the depth of layers"
        inputs = replace(inputs, notes=(*inputs.notes, Note("depth", text)))
    offset = interior_offset(sinogram, truncation) if truncation else 0.0
    blur, sought = options.smoothing or 0.0, options.calibrate != "none"
    return inputs, ErrorBars(name, tuple(added), offset, blur=blur, sought=sought)


def _truncation_note(truncation: Truncation, widened: bool) -> Note:
    if truncation.by_grid:
        text = (
            f"rays beside the grid or its mask are in shadow in {truncation.share:.0%} of the "
            "views. What lies outside gives a bright rim; use a grid that holds the whole object"
        )
    else:
        text = (
            f"the shadow runs past an end of the detector in {truncation.share:.0%} of the views, "
            "so the object is wider than the detector"
        ) + (
            ". What lies outside the grid gives a bright rim; if the grid does not hold the whole "
            "object, use one about 1.5 times as wide"
        ) * (not truncation.padded)
    if widened:
        text += ". Error bars are widened to match, unless error_bars='posterior'"
    return Note("field of view", text, widened or not truncation.padded, not truncation.padded)
