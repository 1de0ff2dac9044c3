"""Total variation and quadratic smoothing, by one primal-dual solver.

Each minimises ``|A x - p|^2 / (2 weight) + penalty(D x)`` within the bounds, where ``D``
takes each pixel's differences to its right and lower neighbours inside the mask. In this
form a weight of 0 is the constraint ``A x = p``. The solver is Chambolle and Pock's, with
diagonal steps, over-relaxation, and a balance of primal and dual steps that follows the
distances that the two have travelled.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from astra_ep.baselines.problem import Estimate, Problem, check_settings, starting_state
from astra_ep.runtime.jit import kernel

_ISOTROPIC, _ANISOTROPIC, _QUADRATIC = range(3)
_RELAXATION = 1.9
_CHECK_EVERY = 20
_BALANCE_RANGE = 100.0


def isotropic_tv(
    problem: Problem,
    weight: float,
    *,
    iterations: int = 20_000,
    tolerance: float = 1e-5,
    start: Estimate | None = None,
) -> Estimate:
    """Minimise ``|A x - p|^2 / 2 + weight * sum(sqrt(dx^2 + dy^2))`` within the bounds.

    Parameters
    ----------
    problem : Problem
        Data, matrix, mask and bounds.
    weight : float
        Weight of the penalty. 0 gives the least penalty subject to ``A x = p``.
    iterations : int
        Most iterations to do. Each costs one pass over the matrix.
    tolerance : float
        Stop once the RMS violation of the optimality conditions, relative to the image's
        scale, is below this. With 0, all the iterations are done.
    start : Estimate, optional
        An earlier answer to the same problem, at any weight, to go on from.
    """
    return _minimise(problem, _ISOTROPIC, weight, iterations, tolerance, start)


def anisotropic_tv(
    problem: Problem,
    weight: float,
    *,
    iterations: int = 20_000,
    tolerance: float = 1e-5,
    start: Estimate | None = None,
) -> Estimate:
    """Minimise ``|A x - p|^2 / 2 + weight * sum(|dx| + |dy|)``: the paper's TV.

    The parameters are those of `isotropic_tv`.
    """
    return _minimise(problem, _ANISOTROPIC, weight, iterations, tolerance, start)


def quadratic(
    problem: Problem,
    weight: float,
    *,
    iterations: int = 20_000,
    tolerance: float = 1e-5,
    start: Estimate | None = None,
) -> Estimate:
    """Minimise ``|A x - p|^2 + weight * x^T L x``, with ``L`` the Laplacian: the paper's QP.

    The parameters are those of `isotropic_tv`.
    """
    return _minimise(problem, _QUADRATIC, weight, iterations, tolerance, start)


def _minimise(
    problem: Problem,
    penalty: int,
    weight: float,
    iterations: int,
    tolerance: float,
    start: Estimate | None,
) -> Estimate:
    check_settings(weight, iterations, tolerance)
    matrix = problem.matrix
    rays, pixels = matrix.shape
    state = starting_state(start, 3 * pixels + rays)  # pixels, ray duals, two edge duals a pixel
    stepped, anchor = state.copy(), state.copy()
    is_primal = np.arange(state.size) < pixels

    # A ray that misses the mask says nothing, and would make A x = p infeasible.
    crossing = problem.ray_lengths > 0
    sinogram = np.where(crossing, problem.sinogram, 0.0)
    lengths = np.where(crossing, problem.ray_lengths, 1.0)
    coverage = problem.coverage.mean()
    scale = 3 * np.linalg.norm(sinogram) / np.linalg.norm(problem.ray_lengths) or 1.0
    base_steps = np.concatenate(
        [1 / (problem.coverage + coverage), 1 / lengths, np.full(2 * pixels, coverage / 8)]
    )
    usual = 40 / coverage / (1.0 if penalty == _QUADRATIC else scale)
    # Turns one step's change into grey values, whatever the balance is then.
    to_grey = np.concatenate([base_steps[:pixels] / usual, 1 / lengths, np.ones(2 * pixels)])

    packed = matrix.indptr, matrix.indices.view(f"u{matrix.indices.itemsize}"), matrix.data
    neighbours = np.array([problem.grid.neighbours(step) for step in ((0, 1), (1, 0))], np.uint32)
    model = penalty, float(weight), problem.lower, problem.upper
    balance, done, rebalanced, converged = usual, 0, 0, False
    while done < iterations and not converged:
        steps = base_steps * np.where(is_primal, 1 / balance, balance)
        count = min(_CHECK_EVERY, iterations - done)
        for _ in range(count):
            _step(state, stepped, steps, *packed, sinogram, neighbours, *model)
        done += count
        violation = (state - stepped) / (_RELAXATION - 1) / steps * to_grey
        converged = bool(np.linalg.norm(violation) < tolerance * scale * np.sqrt(pixels))
        if done >= 1.5 * rebalanced:
            travel = (stepped - anchor) ** 2 / base_steps
            primal, dual = travel[:pixels].sum(), travel[pixels:].sum()
            if primal > 0 and dual > 0:
                balance = np.sqrt(balance * np.sqrt(dual / primal))
                balance = np.clip(balance, usual / _BALANCE_RANGE, usual * _BALANCE_RANGE)
            anchor, rebalanced = stepped.copy(), done
    return Estimate(problem.grid.image(stepped[:pixels]), converged, done, stepped)


@kernel
def _step(
    state: NDArray[np.float64],
    stepped: NDArray[np.float64],
    steps: NDArray[np.float64],
    starts: NDArray[np.integer],
    columns: NDArray[np.unsignedinteger],
    values: NDArray[np.floating],
    sinogram: NDArray[np.float64],
    neighbours: NDArray[np.uint32],
    penalty: int,
    weight: float,
    lower: float,
    upper: float,
) -> None:
    """Write one primal-dual step from `state` into `stepped`, and move `state` past it."""
    pixels, rays = neighbours.shape[1], len(sinogram)
    image, gradient = state[:pixels], stepped[:pixels]
    gradient[:] = 0.0

    # The duals go first, so that each ray is projected and spread back while it is in cache.
    for ray in range(rays):
        crossed = columns[starts[ray] : starts[ray + 1]]
        lengths = values[starts[ray] : starts[ray + 1]]
        residual = -sinogram[ray]
        for k in range(len(crossed)):
            residual += lengths[k] * image[crossed[k]]
        at = pixels + ray
        stepped[at] = (state[at] + steps[at] * residual) / (1 + steps[at] * weight)
        ahead = 2 * stepped[at] - state[at]
        for k in range(len(crossed)):
            gradient[crossed[k]] += lengths[k] * ahead

    step = steps[-1]
    for pixel in range(pixels):
        right, below = neighbours[0, pixel], neighbours[1, pixel]
        at = pixels + rays + 2 * pixel
        across = state[at] + step * (image[right] - image[pixel])
        down = state[at + 1] + step * (image[below] - image[pixel])
        if penalty == _ANISOTROPIC:
            across, down = min(1.0, max(-1.0, across)), min(1.0, max(-1.0, down))
        else:
            excess = 1 + step if penalty == _QUADRATIC else np.sqrt(across**2 + down**2)
            shrink = 1 / max(1.0, excess)
            across, down = across * shrink, down * shrink
        stepped[at], stepped[at + 1] = across, down
        across, down = 2 * across - state[at], 2 * down - state[at + 1]
        gradient[right] += across
        gradient[below] += down
        gradient[pixel] -= across + down

    for pixel in range(pixels):
        stepped[pixel] = min(upper, max(lower, image[pixel] - steps[pixel] * gradient[pixel]))
    for at in range(len(state)):
        state[at] += _RELAXATION * (stepped[at] - state[at])
