"""The priors that an algorithm's name and the options stand for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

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


def pixel_prior_for(
    problem: Problem, algorithm: str, options: Options, held: Mapping[str, Any], exact: bool
) -> Prior:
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
        temperature = 1.0 if published or exact else BOUND_TEMPERATURE
        return Sparse(problem.lower, top, temperature, rising, published=published)
    if choice == "binary":
        return _level_prior(problem, options, held, exact)
    raise TypeError(f"pixel_prior: expected a name or an astra_ep.priors.Prior, got {choice!r}")


def _level_prior(problem: Problem, options: Options, held: Mapping[str, Any], exact: bool) -> Prior:
    known = "grey_levels" in held
    count = options.num_levels or (np.size(held["grey_levels"]) if known else 2)
    levels = held["grey_levels"] if known else np.linspace(0, 2 * problem.scale, count).tolist()
    check_held({"grey_levels": levels}, {"grey_levels": [0.0] * max(count, 2)})
    if (np.diff(levels) <= 0).any():
        raise ValueError(f"parameters: expected rising grey_levels, got {levels!r}")
    lower = problem.lower
    if levels[0] < 0 and (options.bounds is None or options.bounds[0] is None):
        lower = np.minimum(lower, levels[0])
    upper = np.full(len(lower), np.inf) if problem.upper is None else problem.upper
    if options.preset == "paper" or (exact and known):  # only these can afford pure spikes
        return Levels(levels, [1 / count] * count, options.preset == "paper")
    return SoftLevels(lower, upper, grey_levels=levels, confined=known)


def pair_prior_for(
    problem: Problem, algorithm: str, options: Options, pixel_prior: Prior
) -> PairPrior:
    published = options.preset == "paper"
    choice = options.pair_prior
    if choice is None and algorithm == "EP_DIFF":
        choice = "spike-slab" if published else "adaptive"
    elif choice is None and isinstance(pixel_prior, SoftLevels):
        # Contours freeze under the adaptive prior, so a smooth one lets them find their place.
        choice = Staged(Laplacian(counting="priors"), Adaptive(), _SMOOTH_ITERATIONS)
    laplacian = Laplacian(counting="pixels" if published else "data")
    if not published and isinstance(pixel_prior, Levels | SoftLevels):
        laplacian = Laplacian(counting="priors")
    named = {
        None: laplacian,
        "laplacian": laplacian,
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


def check_held(held: Mapping[str, Any], known: Mapping[str, Any]) -> None:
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
