"""The doubt about a discrete image's labels."""

from collections.abc import Iterable

import numpy as np
from scipy import special


def level_probabilities(
    levels: tuple[float, ...], mean: np.ndarray, doubt: np.ndarray
) -> np.ndarray:
    """Return the chance that each level is a pixel's nearest, if its error is logistic."""
    cuts = np.convolve(levels, [0.5, 0.5], "valid").astype(mean.dtype)[:, None]
    zero, one = mean.dtype.type(0), mean.dtype.type(1)
    return np.diff(special.expit((cuts - mean) / doubt), axis=0, prepend=zero, append=one)


def share_std(probabilities: np.ndarray, label: int, errors: Iterable[np.ndarray]) -> float:
    """Return the standard deviation of the share of some pixels that truly have a label.

    Each of ``errors`` is a draw for these pixels, in units of their standard deviations. It picks
    their labels as a Gaussian copula does: with their probabilities, and with its correlations.
    """
    below = probabilities[:label].sum(0, dtype=float)
    low, high = special.ndtri(np.clip([below, below + probabilities[label]], 0, 1))
    shares = np.array([np.mean((each > low) & (each <= high)) for each in errors])
    chances = probabilities[label].astype(float)
    alone = (chances * (1 - chances)).sum() / len(chances) ** 2  # which a few draws may miss
    return float(np.sqrt(max(shares.var(ddof=1), alone)))
