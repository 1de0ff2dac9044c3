"""The one-dimensional Gaussians that priors and engines exchange, and EP's algebra on them."""

from typing import NamedTuple

import numpy as np

_LEAST_CAVITY = 1e-9  # of the marginal's precision; less is rounding error


class Marginal(NamedTuple):
    """Means and variances of some variables."""

    mean: np.ndarray
    variance: np.ndarray


class Site(NamedTuple):
    """Gaussian factors ``exp(shift * t - precision * t**2 / 2)``, one for each variable t."""

    precision: np.ndarray
    shift: np.ndarray


def cavity_of(marginal: Marginal, site: Site) -> Marginal:
    """Divide each marginal by its own site."""
    precision = np.maximum(
        1 / marginal.variance - site.precision, _LEAST_CAVITY / marginal.variance
    )
    pull = site.precision * marginal.mean - site.shift
    return Marginal(marginal.mean + pull / precision, 1 / precision)


def matching_site(
    cavity: Marginal, target: Marginal, least: float | np.ndarray, most: float | np.ndarray
) -> Site:
    """Return the site that turns the cavity into the target.

    Its precision is clamped to ``[least, most]``, which keeps the posterior proper; the mean is
    matched all the same.
    """
    wanted = 1 / np.maximum(target.variance, 1e-30 * cavity.variance) - 1 / cavity.variance
    precision = np.maximum(np.minimum(wanted, most), least)
    return Site(precision, precision * target.mean + (target.mean - cavity.mean) / cavity.variance)


def blend_precisions(old: Site, new: Site, damping: float) -> Site:
    """Average precisions and shifts, with weight ``damping`` on the old ones."""
    return Site(*(damping * a + (1 - damping) * b for a, b in zip(old, new, strict=True)))


def blend_variances(old: Site, new: Site, damping: float) -> Site:
    """Average variances and means, so that a site hardens slowly and softens at once."""
    before, after = damping / old.precision, (1 - damping) / new.precision
    precision = 1 / (before + after)
    return Site(precision, precision * (before * old.shift + after * new.shift))
