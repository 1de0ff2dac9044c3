"""A check of the error bars that needs no true image: predict views that were held out."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from astra_ep import checks
from astra_ep.ep.defaults.volumes import needs_slices
from astra_ep.ep.model import RAYS
from astra_ep.ep.reliability import ErrorBarCheck
from astra_ep.ep.solver import Solver
from astra_ep.operators import Operator
from astra_ep.problem import Problem
from astra_ep.recipe import Recipe
from astra_ep.scans.scan import Scan
from astra_ep.volumes.survey import thin_slab

_EVERY = 6  # one view in so many is held out
_LEAST_KEPT = 2
_SLICES = 8  # of a scan
_DRAWS = {False: 24, True: 6}  # by whether the data have rows, over which the draws are pooled too
_POOLING = 1.5  # detector pixels
_SHADOW = 0.05  # of the data's top: fainter rays pass beside the object, and test only the noise


def check_error_bars(
    sinogram: ArrayLike | Scan,
    operator: Any = None,
    algorithm: str = "EP_DIFF",
    *,
    views: ArrayLike | None = None,
    iterations: int = 0,
    shape: tuple[int, ...] | None = None,
    **keywords: Any,
) -> ErrorBarCheck:
    """Hold some views out, predict them from the others, and see whether the intervals hold.

    It takes the arguments of `reconstruct`, which it runs twice. A volume is done in one piece, on
    this machine, so choose a few slices of a large one. Of a scan it takes those in the middle,
    with their padding.

    Parameters
    ----------
    views : list of int, optional
        The views to hold out; by default every sixth.

    Returns
    -------
    ErrorBarCheck
        Its ``coverage``, whether that ``holds``, a ``plot``, and the ``result`` from all views.
    """
    problem = Problem(sinogram, operator, algorithm, iterations=iterations, shape=shape, **keywords)
    return check_held_out(problem, views, warnings.warn)[0]


def check_held_out(
    problem: Problem, views: Any, warn: Callable[[Warning], None]
) -> tuple[ErrorBarCheck, list[int]]:
    """Reconstruct without some views, and predict them. Name the slices that a scan lent to it.

    The run from all views only says what the held-out ones should have read without their flaws.
    """
    if problem.recipe.box:
        raise ValueError("box: held-out views need the whole object; check without it")
    (sinogram, recipe, operator, names), iterations = _piece(problem), problem.iterations
    if recipe.options.error_bars == "none":
        raise ValueError("error_bars: there are none to check, as it is 'none'; omit it")
    whole = recipe.solver(sinogram, operator, warn)
    axis = operator.axes.index("view") if "view" in operator.axes else 0
    if not whole.model.measurement.sinogram.signal:
        raise ValueError("sinogram: it is all zeros, so there is nothing to predict")
    _held_views(views, whole.model.measurement.rays.weights, axis)
    result = whole.run(iterations)
    if scan := problem.scan:
        units: dict[str, Any] = {"voxel_size": scan.voxel_size, "value_unit": scan.value_unit}
        result = replace(result, _inputs=tuple(scan.source.snapshot), **units)
    measured = whole.state.measurement
    target, trusted = measured.rays.target, measured.rays.weights.ravel() > measured.weights / 2
    given = measured.sinogram.weights * trusted
    held = _held_views(views, measured.rays.weights, axis)
    del whole, measured

    kept = np.ones(operator.data_shape, bool)
    if (mask := recipe.options.ray_mask) is not None:
        kept &= checks.shaped("ray_mask", mask, kept.shape) != 0
    np.moveaxis(kept, axis, 0)[held] = False
    solver = recipe.changed(ray_mask=kept, callback=None).solver(sinogram, operator, lambda _: None)
    partial, (learned, last) = solver.run(iterations), (solver.state.measurement, solver.state.last)
    assert last is not None
    predicted = learned.sinogram.operator.forward(last.estimate.mean)
    weights = (given * learned.law.factors(predicted, learned.sinogram)).reshape(target.shape)
    predicted = predicted.reshape(target.shape)
    of_image = _projected_variance(solver).reshape(target.shape)
    for along in (k for k, name in enumerate(operator.axes) if name in ("row", "column")):
        of_image = ndimage.gaussian_filter1d(of_image, _POOLING, along)

    target, weights, predicted, of_image = (
        np.moveaxis(each, axis, 0)[held] for each in (target, weights, predicted, of_image)
    )
    of_noise = partial.parameters["noise_std"] ** 2 / np.where(weights > 0, weights, np.nan)
    signal = np.maximum(abs(predicted), abs(target) - 3 * np.sqrt(of_noise))
    counted = signal >= _SHADOW * np.nanquantile(signal, 0.99)
    check = ErrorBarCheck(
        views=held,
        errors=np.where(counted, predicted - target, np.nan),
        std=np.sqrt(of_image + of_noise),
        image_share=float(np.mean((of_image / (of_image + of_noise))[counted])),
        status=partial.status,
        result=result,
    )
    return check, names


def _piece(problem: Problem) -> tuple[Any, Recipe, Operator, list[int]]:
    """Return the data to check, with their recipe and operator: of a scan, its middle slices."""
    if problem.scan is None:
        return problem.data, problem.recipe, problem.operator, []
    volume, options = problem.volume(), problem.recipe.options
    source = volume.source
    apart = source.separable and (options.couple_slices is False or needs_slices(options))
    slab = thin_slab(source, volume.job.recipe, range(source.count), 1 if apart else _SLICES)
    (task,) = source.tasks([slab])
    return task.data, *volume.job.problem(task), [source.names[index] for index in slab.kept]


def _held_views(views: Any, weights: np.ndarray, axis: int) -> np.ndarray:
    """Return the views to hold out: those asked for, or an even choice among those in use."""
    live = np.flatnonzero(np.moveaxis(weights, axis, 0).reshape(weights.shape[axis], -1).any(1))
    if len(live) <= _LEAST_KEPT:
        raise ValueError(
            f"sinogram: expected {_LEAST_KEPT + 1} views or more to hold one out, got {len(live)}"
        )
    if views is None:
        return live[min(_EVERY, len(live)) // 2 :: _EVERY]
    given = np.asarray(views)
    if given.ndim == 1 and given.dtype.kind in "iu" and np.isin(given, live).all():
        held = np.unique(given)
        if 0 < len(held) <= len(live) - _LEAST_KEPT:
            return held
    raise ValueError(
        f"views: expected a list of indices among the {len(live)} views in use, from {live[0]} to "
        f"{live[-1]}, that keeps {_LEAST_KEPT} or more; got {checks.describe(views)}"
    )


def _projected_variance(solver: Solver) -> np.ndarray:
    """Return the variance of each ray's prediction, from the result's own samples.

    A true error leaves the fitted rays within their noise, so each sample is first made to.
    """
    last, model, sampler = solver.state.last, solver.state.model, solver.sampler
    assert last is not None and sampler is not None
    plain, rng = model.measurement.sinogram.operator, np.random.default_rng(model.engine.seed)
    rays, count = last.posterior.terms[RAYS], _DRAWS["row" in plain.axes]
    errors: np.ndarray = sampler.draw(count, rng)[:, model.grid.mask].T.astype(
        model.engine.precision, order="C"
    )
    with solver.pool.active():
        pull = rays.site.precision[:, None] * rays.operator.forward_block(errors)
        shift = rays.operator.adjoint_block(pull) + rays.perturbations(count, rng)
        errors -= model.engine.rough_solve(last.posterior, shift)
        return np.square(plain.forward_block(errors)).mean(1)
