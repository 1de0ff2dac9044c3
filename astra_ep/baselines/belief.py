"""Belief propagation for binary images, with an Ising chain along each ray.

The model is that of Gouillart, Krzakala, Mezard and Zdeborova (arXiv:1211.2379). They
impose a ray's sum on average, through a field. Here each chain is summed exactly over its
running count of ones, which needs fewer rays and admits Gaussian noise.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from astra_ep.baselines.problem import Estimate, Problem, check_settings, starting_state
from astra_ep.runtime.jit import kernel

_DAMPING = 0.5
_LARGEST_LOG_ODDS = 30.0
# Sums are whole numbers, so this much noise already makes a wrong one e^50 times less likely.
_LEAST_NOISE = 0.1
# Added to normalised weights, so that a product of two of them never underflows.
_FLOOR = 1e-140


def belief_propagation(
    problem: Problem,
    weight: float,
    *,
    noise_std: float = 0.0,
    iterations: int = 200,
    tolerance: float = 1e-4,
    start: Estimate | None = None,
) -> Estimate:
    """Estimate each pixel's probability of being 1 rather than 0.

    Parameters
    ----------
    problem : Problem
        Its matrix must hold only 0 and 1, with a straight ray in each row. Its bounds
        are not used.
    weight : float
        The coupling ``J`` in ``exp(J s_i s_j)``, for spins of -1 and 1 that follow each
        other on a ray. Across ``d`` steps of the grid, ``tanh(J)`` becomes ``tanh(J)^d``.
    noise_std : float
        Standard deviation of the sinogram's noise.
    iterations : int
        Most sweeps over the rays. A ray of ``n`` pixels costs ``n^2``.
    tolerance : float
        Stop once a sweep changes no probability by this much.
    start : Estimate, optional
        An earlier answer to the same problem, to go on from.
    """
    check_settings(weight, iterations, tolerance)
    if not 0 <= noise_std < np.inf:
        raise ValueError(f"noise_std must be finite and at least 0, got {noise_std!r}")
    if np.any(problem.matrix.data != 1):
        raise ValueError("matrix has entries other than 0 and 1; build it with binary=True")

    pixels, gaps = _chains(problem)
    correlation = np.tanh(weight) ** gaps
    flips = (1 - correlation) / (1 + correlation)
    noise = max(float(noise_std), _LEAST_NOISE)
    messages = starting_state(start, len(pixels))
    beliefs = np.bincount(pixels, messages, minlength=problem.matrix.shape[1])
    done, converged = 0, False
    while done < iterations and not converged:
        before = expit(beliefs)
        _sweep(problem.matrix.indptr, pixels, flips, problem.sinogram, noise, messages, beliefs)
        converged = bool(np.abs(expit(beliefs) - before).max() < tolerance)
        done += 1
    return Estimate(problem.grid.image(expit(beliefs)), converged, done, messages)


def _chains(problem: Problem) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """Return every ray's pixels in order along it, and the grid steps from each to the next."""
    counts, pixels = np.diff(problem.matrix.indptr), problem.matrix.indices
    ray = np.repeat(np.arange(len(counts)), counts)
    rows, columns = (axis[pixels] for axis in np.nonzero(problem.mask))
    y, x = (axis - np.bincount(ray, axis)[ray] / counts[ray] for axis in (rows, columns))
    angle = np.arctan2(np.bincount(ray, 2 * x * y), np.bincount(ray, x**2 - y**2))[ray] / 2
    order = np.lexsort((x * np.cos(angle) + y * np.sin(angle), ray))
    gaps = np.abs(np.diff(rows[order])) + np.abs(np.diff(columns[order]))
    return pixels[order], np.append(gaps, 1)


@kernel
def _sweep(
    starts: NDArray[np.integer],
    pixels: NDArray[np.integer],
    flips: NDArray[np.float64],
    sinogram: NDArray[np.float64],
    noise: float,
    messages: NDArray[np.float64],
    beliefs: NDArray[np.float64],
) -> None:
    """Update the log-odds that each ray in turn sends to its pixels, and their totals."""
    for ray in range(len(sinogram)):
        first, length = starts[ray], starts[ray + 1] - starts[ray]
        odds, likelihood = np.empty(length), np.empty(length + 1)
        for k in range(length):
            cavity = beliefs[pixels[first + k]] - messages[first + k]
            odds[k] = np.exp(min(_LARGEST_LOG_ODDS, max(-_LARGEST_LOG_ODDS, cavity)))
        least_miss = min(length, max(0, np.rint(sinogram[ray]))) - sinogram[ray]
        for count in range(length + 1):
            miss = count - sinogram[ray]
            likelihood[count] = np.exp((least_miss**2 - miss**2) / (2 * noise**2)) + _FLOOR
        sent = _chain_messages(odds, flips[first : first + length], likelihood)
        for k in range(length):
            target = min(_LARGEST_LOG_ODDS, max(-_LARGEST_LOG_ODDS, sent[k]))
            change = (1 - _DAMPING) * (target - messages[first + k])
            messages[first + k] += change
            beliefs[pixels[first + k]] += change


@kernel
def _chain_messages(
    odds: NDArray[np.float64], flips: NDArray[np.float64], likelihood: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return each pixel's log-odds in one chain, leaving out that pixel's own `odds`.

    A change of value between pixels k and k + 1 has the weight ``flips[k]``, and a total
    of c ones has the weight ``likelihood[c]``.
    """
    length = len(odds)
    sent = np.empty(length)
    if length == 0:
        return sent

    # ahead[k, v, c]: weight of the pixels after k, if pixel k is v and c ones precede it.
    ahead = np.empty((length, 2, length))
    for count in range(length):
        ahead[-1, 0, count], ahead[-1, 1, count] = likelihood[count], likelihood[count + 1]
    for k in range(length - 1, 0, -1):
        zero, one, flip, gain = ahead[k, 0], ahead[k, 1], flips[k - 1], odds[k]
        total = 0.0
        for count in range(k + 1):
            total += zero[count] + gain * one[count]
        scale, new_zero, new_one = 1 / total, ahead[k - 1, 0], ahead[k - 1, 1]
        for count in range(k):
            new_zero[count] = scale * (zero[count] + flip * gain * one[count]) + _FLOOR
            new_one[count] = scale * (flip * zero[count + 1] + gain * one[count + 1]) + _FLOOR

    # behind[k % 2, v, c]: weight of the pixels before k with c ones, if pixel k is v.
    behind = np.zeros((2, 2, length + 1))
    behind[0, 0, 0] = behind[0, 1, 0] = 1.0
    for k in range(length):
        zero, one, flip, gain = behind[k % 2, 0], behind[k % 2, 1], flips[k], odds[k]
        as_zero = as_one = total = 0.0
        for count in range(k + 1):
            as_zero += zero[count] * ahead[k, 0, count]
            as_one += one[count] * ahead[k, 1, count]
            total += zero[count] + gain * one[count]
        sent[k] = np.log(as_one / as_zero)
        scale, new_zero, new_one = 1 / total, behind[1 - k % 2, 0], behind[1 - k % 2, 1]
        new_zero[0], new_one[0] = scale * zero[0] + _FLOOR, scale * flip * zero[0] + _FLOOR
        for count in range(k + 1):
            new_zero[count + 1] = scale * (zero[count + 1] + flip * gain * one[count]) + _FLOOR
            new_one[count + 1] = scale * (flip * zero[count + 1] + gain * one[count]) + _FLOOR
    return sent
