"""Moments of a Gaussian cut to an interval, accurate far into the tails."""

import math

import numpy as np

from astra_ep.runtime.jit import kernel

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@kernel
def _tail(a: float) -> tuple[float, float, float]:
    """For z > a >= 0: the mass over the density at a, E[z - a] and E[(z - a)^2]."""
    if a < 5:
        mills = math.sqrt(math.pi / 2) * math.exp(a * a / 2) * math.erfc(a / math.sqrt(2))
        first = 1 / mills - a
        return mills, first, 1 - a * first
    # Laplace's continued fraction, whose tails are the ratios of successive moments.
    above, below, step = 0.0, 1.0, 1 / (a * a)  # a fraction, which spares a division in each step
    for k in range(8 + int(130 / a), 1, -1):
        above, below = k * step * below, below + above
    ratio = a * above / below
    first = 1 / (a + ratio)
    return 1 / (a + first), first, first * ratio


@kernel
def _standard(a: float, b: float, span: float) -> tuple[float, float, float]:
    """For a < z < b = a + span with |a| <= b: the log mass, E[z] - max(a, 0) and Var[z]."""
    if a < -8.5:
        return 0.0, 0.0, 1.0
    if span * max(b, 1.0) < 2:  # narrow: closed forms cancel, and quadrature is exact
        mass = first = second = 0.0
        for k in range(len(_NODES)):
            t = span * (_NODES[k] + 1) / 2
            weight = _WEIGHTS[k] * math.exp(-t * (a + t / 2))
            mass, first, second = mass + weight, first + weight * t, second + weight * t * t
        log_mass = math.log(mass * span / 2) - a * a / 2 - _LOG_ROOT_TWO_PI
        return log_mass, first / mass + min(a, 0.0), second / mass - (first / mass) ** 2
    if a < 0:
        mass = 1 - math.erfc(-a / math.sqrt(2)) / 2
        first = math.exp(-a * a / 2 - _LOG_ROOT_TWO_PI)
        second = a * first
        if b < 40:
            density = math.exp(-b * b / 2 - _LOG_ROOT_TWO_PI)
            mass -= math.erfc(b / math.sqrt(2)) / 2
            first, second = first - density, second - b * density
        return math.log(mass), first / mass, 1 + second / mass - (first / mass) ** 2
    mass, first, second = _tail(a)
    if span * (a + b) < 100:  # take away the tail beyond b
        far_mass, far_first, far_second = _tail(b)
        share = far_mass / mass * math.exp(-span * (a + b) / 2)
        first = (first - share * (span + far_first)) / (1 - share)
        second = (second - share * (span * span + 2 * span * far_first + far_second)) / (1 - share)
        mass *= 1 - share
    return math.log(mass) - a * a / 2 - _LOG_ROOT_TWO_PI, first, second - first * first


@kernel
def truncated_moments(
    mean: np.ndarray, variance: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return rows of log mass, mean and variance of N(mean, variance) on lower < x < upper."""
    out = np.empty((3, len(mean)))
    for i in range(len(mean)):
        std = math.sqrt(variance[i])
        a, b = (lower[i] - mean[i]) / std, (upper[i] - mean[i]) / std
        near, sign = lower[i], 1.0
        if -a > b:
            a, b, near, sign = -b, -a, upper[i], -1.0
        log_mass, offset, spread = _standard(a, b, (upper[i] - lower[i]) / std)
        out[0, i] = log_mass
        out[1, i] = (near if a >= 0 else mean[i]) + sign * std * offset
        out[2, i] = variance[i] * spread
    return out
