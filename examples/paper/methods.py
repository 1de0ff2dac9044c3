"""How each method is run on a case.

A baseline is told the noise, and its weight is chosen on the true image. EP is told neither.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import astra_ep
from astra_ep import baselines, phantoms
from astra_ep.baselines import Estimate

from .cases import Case

BOUNDS = (0, 1)
PAPER, DEFAULT = "paper", "default"
CONVEX = {
    "TV": baselines.anisotropic_tv,
    "TV-iso": baselines.isotropic_tv,
    "QP": baselines.quadratic,
}


class Outcome(NamedTuple):
    """How one method did on one case. `weight` is the best one of a baseline."""

    error: float
    converged: bool
    iterations: int
    seconds: float
    weight: float | None


def run(method: str, case: Case) -> tuple[Outcome, np.ndarray]:
    """Run a baseline, or EP named like ``EP_DIFF/paper``; return its outcome and image."""
    sinogram, matrix = case.measure(parallel=method == "BP")  # BP-random gets the others' rays
    mask = phantoms.disc(case.size)
    setting = {"shape": mask.shape, "mask": mask, "bounds": BOUNDS}
    began = time.perf_counter()
    if method.startswith("EP_"):
        algorithm, variant = method.split("/")
        if variant == PAPER:
            setting["preset"] = "paper"
        if algorithm == "EP_BIN":
            setting["grey_levels"] = BOUNDS
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", astra_ep.ConvergenceWarning)  # the outcome records it
            found = astra_ep.reconstruct(sinogram, matrix, algorithm, progress=False, **setting)
        weight, image = None, found.mean
    else:
        weight, found = _baseline(method, baselines.Problem(sinogram, matrix, **setting), case)
        image = found.image
    seconds = round(time.perf_counter() - began, 2)
    return Outcome(
        case.error(image), bool(found.converged), found.iterations, seconds, weight
    ), image


def _baseline(method: str, problem: baselines.Problem, case: Case) -> tuple[float, Estimate]:
    if method.startswith("BP"):

        def propagate(weight: float, _: Estimate | None) -> Estimate:
            # Never warm-started: BP's fixed point depends on where it begins.
            return baselines.belief_propagation(problem, weight, noise_std=case.noise_std)

        return best_weight(propagate, case.error, guess=0.4, octaves=2)

    # Near the rate at which it recovers a phantom, TV's objective is almost flat.
    delicate = method == "TV" and not case.subject.startswith("head")
    solve = partial(
        CONVEX[method], problem, iterations=300_000, tolerance=3e-6 if delicate else 1e-5
    )
    if not case.noise:
        return 0.0, solve(0.0)
    return best_weight(
        lambda weight, start: solve(weight, start=start),
        case.error,
        guess=8 * case.noise_std**2 if method == "QP" else 2 * case.noise_std,
        octaves=3,
    )


def best_weight(
    solve: Callable[[float, Estimate | None], Estimate],
    error: Callable[[np.ndarray], float],
    guess: float,
    octaves: int,
) -> tuple[float, Estimate]:
    """Return the weight with the least error, and its estimate.

    Every power of two within `octaves` of `guess` is tried. The search goes on outwards
    while that helps, and ends with half and quarter octaves around the best.
    """
    estimates: dict[float, Estimate] = {}
    errors: dict[float, float] = {}

    def best_after(*octaves_to_try: float) -> float:
        for octave in octaves_to_try:
            if octave not in errors and 0 not in errors.values():
                nearest = min(estimates, key=lambda tried: abs(tried - octave), default=None)
                estimates[octave] = solve(guess * 2**octave, estimates.get(nearest))
                errors[octave] = error(estimates[octave].image)
        return min(errors, key=errors.__getitem__)

    best = best_after(*sorted(range(-octaves, octaves + 1), key=abs))
    while errors[further := best_after(best - 1, best + 1)] < 0.998 * errors[best]:
        best = further
    for step in (0.5, 0.25):
        best = best_after(best - step, best + step)
    return guess * 2**best, estimates[best]
