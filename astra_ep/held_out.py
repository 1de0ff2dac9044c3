"""A check of the error bars that needs no true image: predict views that were held out."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from astra_ep import checks
from astra_ep.ep.defaults import make_solver
from astra_ep.ep.model import RAYS
from astra_ep.ep.reliability import ErrorBarCheck
from astra_ep.ep.solver import Solver
from astra_ep.operators import Operator
from astra_ep.options import Options
from astra_ep.result import Result

_EVERY = 6  # one view in so many is held out
_LEAST_KEPT = 2
_DRAWS = {False: 24, True: 6}  # by whether the data have rows, over which the draws are pooled too
_POOLING = 1.5  # detector pixels
_SHADOW = 0.05  # of the data's top: fainter rays pass beside the object, and test only the noise


def check_held_out(
    sinogram: Any,
    operator: Operator,
    algorithm: str,
    options: Options,
    iterations: int = 0,
    views: Any = None,
    warn: Callable[[Warning], None] = warnings.warn,
) -> ErrorBarCheck:
    """Reconstruct from all views, which shows the scan's flaws, and then without some."""
    if options.error_bars == "none":
        raise ValueError("error_bars: there are none to check, as it is 'none'; omit it")
    shape, whole = operator.data_shape, make_solver(sinogram, operator, algorithm, options, warn)
    axis = operator.axes.index("view") if "view" in operator.axes else 0
    if not whole.model.measurement.sinogram.signal:
        raise ValueError("sinogram: it is all zeros, so there is nothing to predict")
    _held_views(views, whole.model.measurement.rays.weights, axis)
    result = whole.run(iterations)
    target, weights = whole.state.measurement.rays
    del whole

    held = _held_views(views, weights, axis)
    kept = weights.copy()
    np.moveaxis(kept, axis, 0)[held] = 0
    plain = replace(options, weights=kept, ray_mask=None, noise_model="gaussian", calibrate="none")
    solver = make_solver(target, operator, algorithm, replace(plain, callback=None), lambda _: None)
    partial = solver.run(iterations)
    predicted = operator.forward(partial.mean).reshape(shape)
    of_image = _projected_variance(solver, partial).reshape(shape)
    for along in (k for k, name in enumerate(operator.axes) if name in ("row", "column")):
        of_image = ndimage.gaussian_filter1d(of_image, _POOLING, along)

    target, weights, predicted, of_image = (
        np.moveaxis(each, axis, 0)[held] for each in (target, weights, predicted, of_image)
    )
    of_noise = partial.parameters["noise_std"] ** 2 / np.where(weights > 0, weights, np.nan)
    signal = np.maximum(abs(predicted), abs(target) - 3 * np.sqrt(of_noise))
    counted = signal >= _SHADOW * np.nanquantile(signal, 0.99)
    return ErrorBarCheck(
        views=held,
        errors=np.where(counted, predicted - target, np.nan),
        std=np.sqrt(of_image + of_noise),
        image_share=float(np.mean((of_image / (of_image + of_noise))[counted])),
        status=partial.status,
        result=result,
    )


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


def _projected_variance(solver: Solver, result: Result) -> np.ndarray:
    """Return the variance of each ray's prediction, from the result's own samples.

    A true error leaves the fitted rays within their noise, so each sample is first made to.
    """
    last, model = solver.state.last, solver.model
    assert last is not None
    plain, rng = model.measurement.sinogram.operator, np.random.default_rng(model.engine.seed)
    rays, count = last.posterior.terms[RAYS], _DRAWS["row" in plain.axes]
    errors: np.ndarray = np.transpose(
        [(result.samples(1, seed)[0] - result.mean)[model.grid.mask] for seed in range(count)]
    ).astype(model.engine.precision)
    with solver.pool.active():
        pull = rays.site.precision[:, None] * rays.operator.forward_block(errors)
        shift = rays.operator.adjoint_block(pull) + rays.perturbations(count, rng)
        errors -= model.engine.rough_solve(last.posterior, shift)
        return np.square(plain.forward_block(errors)).mean(1)
