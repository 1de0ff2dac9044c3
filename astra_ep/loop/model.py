"""Turn an algorithm's name and the options into priors, a noise model and an engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from astra_ep.engines.base import Engine
from astra_ep.engines.choice import ENGINES, choose_engine
from astra_ep.engines.dense import DenseEngine
from astra_ep.engines.scalable import ScalableEngine
from astra_ep.loop.defaults import check_held, pair_prior_for, pixel_prior_for
from astra_ep.loop.noise import NoiseModel
from astra_ep.loop.outline import fit_outline, within_outline
from astra_ep.loop.problem import Problem
from astra_ep.options import Options
from astra_ep.priors import (
    Adaptive,
    SoftLevels,
    Transform,
)
from astra_ep.priors.base import PairPrior, Prior


@dataclass(frozen=True)
class Model:
    """All that stays the same through a run; the priors are the ones to start from."""

    problem: Problem
    options: Options
    engine: Engine
    noise: NoiseModel
    pixel_prior: Prior
    pair_prior: PairPrior
    transform_priors: tuple[Prior, ...]
    held: Mapping[str, Any]
    learns_levels: bool


def make_model(problem: Problem, algorithm: str, options: Options) -> Model:
    """Resolve every default."""
    published = options.preset == "paper"
    held = dict(options.parameters or {})
    if options.grey_levels is not None:
        held["grey_levels"] = list(options.grey_levels)
    fixed = options.noise_std
    if fixed is None and "noise_std" in held:
        check_held({"noise_std": held["noise_std"]}, {"noise_std": 0.0})
        fixed = held["noise_std"]
    noiseless = fixed is not None and fixed <= Engine.least_noise * problem.signal
    engine_kind = _engine_kind(problem, options, noiseless)
    exact = noiseless and engine_kind is not ScalableEngine

    pixel_prior = pixel_prior_for(problem, algorithm, options, held, exact)
    is_named = not isinstance(options.pixel_prior, Prior)
    if is_named and isinstance(pixel_prior, SoftLevels) and options.outline is not False:
        problem = _outlined(problem, held.get("grey_levels"), always=bool(options.outline))
        pixel_prior = pixel_prior_for(problem, algorithm, options, held, exact)
    pair_prior = pair_prior_for(problem, algorithm, options, pixel_prior)
    check_held(held, {"noise_std": 0.0} | pixel_prior.parameters() | pair_prior.parameters())

    engine = engine_kind(problem.operator, problem.grid, problem.data, problem.pool, options.seed)
    if isinstance(engine, DenseEngine):
        engine.transforms = [_on_grid(transform, problem) for transform in options.transforms]
    if isinstance(engine, ScalableEngine):
        engine.hurries_broad_features = isinstance(pair_prior, Adaptive)
    floor, robust = engine.least_noise * problem.signal, options.robust and not published
    return Model(
        problem=problem,
        options=options,
        engine=engine,
        noise=NoiseModel(problem, options.noise_model, fixed, floor, exact, robust, published),
        pixel_prior=pixel_prior.holding(held),
        pair_prior=pair_prior.holding(held),
        transform_priors=tuple(transform.prior for transform in options.transforms),
        held=held,
        learns_levels=is_named
        and "grey_levels" in pixel_prior.learned
        and "grey_levels" not in held,
    )


def _outlined(problem: Problem, levels: Sequence[float] | None, always: bool) -> Problem:
    """Confine the object to a round outline, if it stands in empty space and has one."""
    if levels is not None and levels[0] != 0:
        return problem
    circle = fit_outline(problem, levels and levels[1:], always)
    return within_outline(problem, circle, levels[-1] if levels else None) if circle else problem


def _engine_kind(problem: Problem, options: Options, noiseless: bool) -> type[Engine]:
    allowed = tuple(ENGINES)
    if options.transforms:
        allowed = ("dense",)
        if options.engine not in (None, "dense"):
            raise ValueError(f"engine: transforms need 'dense', got {options.engine!r}")
    elif options.preset == "paper":
        allowed = ("dense", "exact")
    return choose_engine(
        problem.operator,
        problem.grid.size,
        problem.rays,
        (options.engine,) if options.engine else allowed,
        prefer_exact=noiseless,
        memory=options.memory_bytes,
    )


def _on_grid(transform: Transform, problem: Problem) -> sparse.csr_matrix:
    """Keep a transform's columns inside the mask, and the rows that then remain."""
    if not isinstance(transform, Transform):
        raise TypeError(
            f"transforms: expected astra_ep.priors.Transform objects, got {transform!r}"
        )
    if transform.matrix.shape[1] != problem.operator.pixel_count:
        raise ValueError(
            f"transforms: expected a column for each of {problem.operator.pixel_count} pixels, "
            f"got shape {transform.matrix.shape}"
        )
    matrix = sparse.csr_matrix(transform.matrix, dtype=float)[:, problem.grid.columns]
    matrix = matrix[np.asarray(abs(matrix).sum(1)).ravel() > 0]
    if not matrix.shape[0]:
        raise ValueError("transforms: expected entries inside the mask, got none")
    return matrix
