"""From the options that name priors and fix their parameters to the keepers of their terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from astra_ep.ep.defaults.default import Preset
from astra_ep.operators import Grid
from astra_ep.options import Options
from astra_ep.priors import Adaptive, Prior, Transform
from astra_ep.priors.each_slice import EachSlice, slice_grids
from astra_ep.priors.level_fitting import FittedLevels
from astra_ep.priors.matching import OnDifferences, OnPixels
from astra_ep.priors.sparse_gradients import SparseGradients
from astra_ep.priors.terms import PairPrior, TermPrior

_PIXEL_PRIORS = {
    "EP_INT": "interval",
    "EP_SPARSE": "sparse",
    "EP_BIN": "binary",
    "EP_DIFF": "interval",
}


def fixed_parameters(options: Options) -> dict[str, Any]:
    """Return the parameters that are not to be learned."""
    fixed = dict(options.parameters or {})
    if options.grey_levels is not None:
        fixed["grey_levels"] = list(options.grey_levels)
    if "noise_std" in fixed:
        check_fixed({"noise_std": fixed["noise_std"]}, {"noise_std": 0.0})
    return fixed


def pixel_prior_for(
    preset: Preset, algorithm: str, options: Options, fixed: Mapping[str, Any]
) -> OnPixels:
    """Return the prior on each pixel."""
    inputs, choice = preset.inputs, options.pixel_prior or _PIXEL_PRIORS[algorithm]
    if choice != "binary" and (options.grey_levels or options.num_levels):
        raise ValueError(
            f"grey_levels, num_levels: they need EP_BIN, got {algorithm} with {choice!r}"
        )
    if isinstance(choice, Prior):
        return OnPixels(choice.on(inputs.grid))
    if choice == "interval":
        return OnPixels(preset.interval())
    if choice == "sparse":
        if not all(
            np.isfinite(bound).all() for bound in (inputs.lower, inputs.upper) if bound is not None
        ):
            raise ValueError("bounds: the sparse prior needs finite ones, got an infinite bound")
        return OnPixels(preset.sparse())
    if choice == "binary":
        return _levels(preset, options, fixed)
    raise TypeError(f"pixel_prior: expected a name or an astra_ep.priors.Prior, got {choice!r}")


def _levels(preset: Preset, options: Options, fixed: Mapping[str, Any]) -> OnPixels:
    inputs, known = preset.inputs, "grey_levels" in fixed
    count = options.num_levels or (np.size(fixed["grey_levels"]) if known else 2)
    guess = np.linspace(0, 2 * inputs.sinogram.grey_scale, count).tolist()
    levels, lower = fixed.get("grey_levels", guess), inputs.lower
    check_fixed({"grey_levels": levels}, {"grey_levels": [0.0] * max(count, 2)})
    if (np.diff(levels) <= 0).any():
        raise ValueError(f"parameters: expected rising grey_levels, got {levels!r}")
    if levels[0] < 0 and (options.bounds is None or options.bounds[0] is None):
        lower = np.minimum(lower, levels[0])
    prior = preset.levels(levels, lower, fixed)
    return (
        OnPixels(prior)
        if known
        else FittedLevels(prior, (inputs.lower.min(), inputs.top.max()), inputs.grid)
    )


def other_priors_for(
    preset: Preset, algorithm: str, options: Options, pixel_prior: Prior
) -> tuple[TermPrior, ...]:
    """Return the prior on neighbours, if any, and those on transforms."""
    grid, choice = preset.inputs.grid, options.pair_prior
    if choice is None and algorithm == "EP_SPARSE" and (options.parameters or {}).get("coupling"):
        choice = "laplacian"
    named = {
        None: lambda: preset.pair_prior(algorithm, pixel_prior),
        "laplacian": lambda: preset.laplacian(pixel_prior),
        "spike-slab": preset.spike_slab,
        "adaptive": Adaptive,
        "none": lambda: None,
    }
    pair = named[choice]() if choice is None or isinstance(choice, str) else choice
    if not isinstance(pair, Prior | PairPrior | None):
        raise TypeError(f"pair_prior: expected a name or a prior of astra_ep.priors, got {pair!r}")
    pairs: list[TermPrior] = []
    if isinstance(pair, Adaptive) and preset.noiseless and grid.ndim == 2:
        pairs = [SparseGradients()]
    elif pair and grid.ndim == 3 and options.couple_slices is False:
        pairs = [EachSlice(tuple(_on(plane, pair) for plane in slice_grids(grid)))]
    elif pair:
        pairs = [_on(grid, pair)]
    for transform in options.transforms:
        if not isinstance(transform, Transform):
            raise TypeError(
                f"transforms: expected astra_ep.priors.Transform objects, got {transform!r}"
            )
    return *pairs, *(transform.on(grid) for transform in options.transforms)


def _on(grid: Grid, pair: Prior | PairPrior) -> PairPrior:
    return OnDifferences(pair.on(grid)) if isinstance(pair, Prior) else pair.on(grid)


def check_fixed(fixed: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    """Raise unless each fixed parameter is one of the known, with its shape and in its range."""
    for name, value in fixed.items():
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
