"""Turn an algorithm's name and the options into priors, a noise model and an engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from astra_ep.engines.base import Engine
from astra_ep.engines.choice import ENGINES, choose_engine
from astra_ep.engines.dense import DenseEngine
from astra_ep.loop.noise import NoiseModel
from astra_ep.loop.outline import fit_outline, within_outline
from astra_ep.loop.problem import Problem
from astra_ep.options import Options
from astra_ep.priors import (
    Adaptive,
    Interval,
    Laplacian,
    Levels,
    SoftLevels,
    Sparse,
    SpikeSlab,
    Transform,
)
from astra_ep.priors.base import PairPrior, Prior
from astra_ep.priors.pairs import Differences, Independent, Staged
from astra_ep.priors.pixels import BOUND_TEMPERATURE

_PIXEL_PRIORS = {
    "EP_INT": "interval",
    "EP_SPARSE": "sparse",
    "EP_BIN": "binary",
    "EP_DIFF": "interval",
}
_SMOOTH_ITERATIONS = 18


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
    pixel_prior = _pixel_prior(problem, algorithm, options, held)
    is_named = not isinstance(options.pixel_prior, Prior)
    if is_named and isinstance(pixel_prior, SoftLevels) and options.outline is not False:
        problem = _outlined(problem, held.get("grey_levels"), always=bool(options.outline))
        pixel_prior = _level_prior(problem, options, held)
    pair_prior = _pair_prior(problem, algorithm, options, pixel_prior)
    _check_held(held, {"noise_std": 0.0} | pixel_prior.parameters() | pair_prior.parameters())
    fixed = held.get("noise_std") if options.noise_std is None else options.noise_std
    return Model(
        problem=problem,
        options=options,
        engine=_engine(problem, options, noiseless=fixed == 0),
        noise=NoiseModel(
            problem, options.noise_model, fixed, options.robust and not published, published
        ),
        pixel_prior=pixel_prior.holding(held),
        pair_prior=pair_prior.holding(held),
        transform_priors=tuple(transform.prior for transform in options.transforms),
        held=held,
        learns_levels=is_named
        and "grey_levels" in pixel_prior.learned
        and "grey_levels" not in held,
    )


def _pixel_prior(problem: Problem, algorithm: str, options: Options, held: dict[str, Any]) -> Prior:
    choice = options.pixel_prior or _PIXEL_PRIORS[algorithm]
    if choice != "binary" and (options.grey_levels or options.num_levels):
        raise ValueError(
            f"grey_levels, num_levels: they need EP_BIN, got {algorithm} with {choice!r}"
        )
    if isinstance(choice, Prior):
        return choice.on(problem.grid)
    published, rising = options.preset == "paper", problem.upper is None
    top = (
        np.maximum(problem.lower, 0) + 4 * problem.scale if problem.upper is None else problem.upper
    )
    if choice == "interval":
        if published:
            return Interval(problem.lower, top, 1.0, rising)
        return Interval(problem.lower, np.inf if rising else top, BOUND_TEMPERATURE)
    if choice == "sparse":
        if not np.isfinite(top - problem.lower).all():
            raise ValueError("bounds: the sparse prior needs finite ones, got an infinite bound")
        return Sparse(problem.lower, top, rising=rising, published=published)
    if choice == "binary":
        return _level_prior(problem, options, held)
    raise TypeError(f"pixel_prior: expected a name or an astra_ep.priors.Prior, got {choice!r}")


def _has_hard_levels(options: Options, held: Mapping[str, Any]) -> bool:
    """Only the published method and noiseless data with known levels can afford pure spikes."""
    return options.preset == "paper" or (options.noise_std == 0 and "grey_levels" in held)


def _level_prior(problem: Problem, options: Options, held: Mapping[str, Any]) -> Prior:
    known = "grey_levels" in held
    count = options.num_levels or (np.size(held["grey_levels"]) if known else 2)
    levels = held["grey_levels"] if known else np.linspace(0, 2 * problem.scale, count).tolist()
    _check_held({"grey_levels": levels}, {"grey_levels": [0.0] * max(count, 2)})
    if (np.diff(levels) <= 0).any():
        raise ValueError(f"parameters: expected rising grey_levels, got {levels!r}")
    lower = problem.lower
    if levels[0] < 0 and (options.bounds is None or options.bounds[0] is None):
        lower = np.minimum(lower, levels[0])
    upper = np.full(len(lower), np.inf) if problem.upper is None else problem.upper
    if _has_hard_levels(options, held):
        return Levels(levels, [1 / count] * count, options.preset == "paper")
    return SoftLevels(lower, upper, grey_levels=levels, confined=known)


def _outlined(problem: Problem, levels: Sequence[float] | None, always: bool) -> Problem:
    """Confine the object to a round outline, if it stands in empty space and has one."""
    if levels is not None and levels[0] != 0:
        return problem
    circle = fit_outline(problem, levels and levels[1:], always)
    return within_outline(problem, circle, levels[-1] if levels else None) if circle else problem


def _pair_prior(
    problem: Problem, algorithm: str, options: Options, pixel_prior: Prior
) -> PairPrior:
    published = options.preset == "paper"
    choice = options.pair_prior
    if choice is None and algorithm == "EP_DIFF":
        choice = "spike-slab" if published else "adaptive"
    elif choice is None and isinstance(pixel_prior, SoftLevels):
        # Contours freeze under the adaptive prior, so a smooth one lets them find their place.
        choice = Staged(Laplacian(), Adaptive(), _SMOOTH_ITERATIONS)
    named = {
        None: Laplacian(published=published),
        "laplacian": Laplacian(published=published),
        "none": Independent(),
        "adaptive": Adaptive(),
        "spike-slab": SpikeSlab(0.5, 1 / problem.scale**2, published),
    }
    prior = named[choice] if choice is None or isinstance(choice, str) else choice
    if isinstance(prior, Prior):
        return Differences(prior.on(problem.grid))
    if not isinstance(prior, PairPrior):
        raise TypeError(f"pair_prior: expected a name or a prior of astra_ep.priors, got {prior!r}")
    return prior


def _check_held(held: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    for name, value in held.items():
        if name not in known:
            raise ValueError(f"parameters: these priors learn {sorted(known)}, got {name!r}")
        numbers = np.asarray(value)
        shaped = numbers.dtype.kind in "iuf" and numbers.shape == np.shape(known[name])
        lowest = -np.inf if name == "grey_levels" else 0
        highest = 1 if name in ("sparsity", "flat_fraction", "level_weights") else np.inf
        if not (
            shaped and (np.isfinite(numbers) & (numbers >= lowest) & (numbers <= highest)).all()
        ):
            raise ValueError(
                f"parameters: expected {name!r} to have shape {np.shape(known[name])} and lie from "
                f"{lowest} to {highest}, got {value!r}"
            )


def _engine(problem: Problem, options: Options, noiseless: bool) -> Engine:
    allowed = tuple(ENGINES)
    if options.transforms:
        allowed = ("dense",)
        if options.engine not in (None, "dense"):
            raise ValueError(f"engine: transforms need 'dense', got {options.engine!r}")
    elif options.preset == "paper":
        allowed = ("dense", "exact")
    kind = choose_engine(
        problem.operator,
        problem.grid.size,
        problem.rays,
        (options.engine,) if options.engine else allowed,
        prefer_exact=noiseless,
        memory=options.memory_bytes,
    )
    engine = kind(problem.operator, problem.grid, problem.data, problem.team, options.seed)
    if isinstance(engine, DenseEngine):
        engine.transforms = [_on_grid(transform, problem) for transform in options.transforms]
    return engine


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
