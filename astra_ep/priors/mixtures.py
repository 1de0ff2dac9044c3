"""Tilted moments of priors that are mixtures."""

import numpy as np

from astra_ep.gaussians import Marginal
from astra_ep.priors.base import Tilted

_ENOUGH = 2**18  # variables to learn a few parameters from


def thinned(cavity: Marginal) -> tuple[slice, Marginal]:
    """Return an even choice of the variables if they are very many, and their cavities."""
    chosen = slice(None, None, len(cavity.mean) // _ENOUGH * 2 + 1)
    return chosen, Marginal(*(np.asarray(each[chosen], float) for each in cavity))


def gaussian_part(
    cavity: Marginal, centre: float | np.ndarray, variance: float | np.ndarray
) -> Tilted:
    """Tilt by N(centre, variance); a variance of zero is a spike."""
    total, offset = cavity.variance + variance, cavity.mean - centre
    log_mass = -(offset**2 / total + np.log(2 * np.pi * total)) / 2
    return Tilted(log_mass, centre + offset * variance / total, cavity.variance * variance / total)


def mix(parts: list[Tilted], weights: np.ndarray) -> tuple[Tilted, np.ndarray]:
    """Combine the components' moments; also return each one's probability, (parts, variables)."""
    log_mass, means, variances = (np.array(values) for values in zip(*parts, strict=True))
    with np.errstate(divide="ignore"):
        log_mass += np.log(np.reshape(weights, (len(parts), -1)))
    top = log_mass.max(0)
    shares = np.exp(log_mass - top)
    total = shares.sum(0)
    shares /= total
    mean = (shares * means).sum(0)
    variance = (shares * (variances + (means - mean) ** 2)).sum(0)
    return Tilted(top + np.log(total), mean, variance), shares
