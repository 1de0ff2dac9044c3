"""The doubt about a discrete image's labels."""

from collections.abc import Sequence

import numpy as np
from scipy import special

_SCATTER = 0.05  # of the gap: a pixel this near a level is wholly of it
# With these, a share's 95% interval holds about that often on generated objects.
_WIDENING, _CONFOUNDED = 1.2, 0.25
_TOGETHER = 2  # pixels


def level_probabilities(
    levels: tuple[float, ...], mean: np.ndarray, doubt: np.ndarray
) -> np.ndarray:
    """Return the chance that each level is a pixel's nearest, if its error is logistic."""
    cuts = np.convolve(levels, [0.5, 0.5], "valid").astype(mean.dtype)[:, None]
    zero, one = mean.dtype.type(0), mean.dtype.type(1)
    return np.diff(special.expit((cuts - mean) / doubt), axis=0, prepend=zero, append=one)


def filled_share(levels: Sequence[float], label: int, mean: np.ndarray) -> float:
    """Return the share of a level in some pixels, if each is a mix of the two around its value."""
    place = np.interp(mean, levels, np.arange(len(levels)))
    return float(np.interp(abs(place - label), [_SCATTER, 1 - _SCATTER], [1, 0]).mean())


def reconciled(
    probabilities: np.ndarray, label: int, std: float, filled: float
) -> tuple[float, float]:
    """Return a label's share and its standard deviation, given a first ``std`` and `filled_share`.

    Where few views leave broad areas grey, the labels all lean one way. The grey values keep the
    mass that the views have measured, but they count pores that no label would. Neither can tell
    a middle level from a fine mix of those around it, so doubtful pixels then err together.
    """
    labelled = float(probabilities[label].mean())
    doubt = (1 - probabilities.max(0)).mean() * (len(probabilities) > 2)
    spread = np.hypot(_WIDENING * np.hypot(std, (filled - labelled) / 2), _CONFOUNDED * doubt)
    return (labelled + filled) / 2, float(spread)


def share_terms(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, float]:
    """Expand the share of the pixels whose errors lie between two quantiles in Hermite's series.

    Return the first term's factor on each error, in units of its standard deviation, and the
    variance of the later terms, whose correlations reach no farther than a pixel's neighbours.
    """
    first, second = (np.exp(-(special.ndtri(each.clip(0, 1)) ** 2) / 2) for each in (low, high))
    slopes, chances = (first - second) / np.sqrt(2 * np.pi), high - low
    rest = (chances * (1 - chances) - slopes**2).clip(0).sum(dtype=float)
    return slopes / len(slopes), float(_TOGETHER * rest / len(slopes) ** 2)
