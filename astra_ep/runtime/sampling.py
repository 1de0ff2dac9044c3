"""Large arrays: statistics are taken on a sample, and arithmetic goes a run at a time."""

from collections.abc import Callable

import numpy as np

from astra_ep.runtime.threads import current_pool

_RUN = 2**17  # elements, whose temporaries stay in the cache


def sample_of(count: int, enough: int = 2**16) -> slice:
    """Return an even choice among so many items, by an odd stride, since widths are often even."""
    return slice(None, None, count // enough | 1)


def spaced(count: int, most: int) -> slice:
    """Return at ``most`` so many of some rows or views, evenly spaced from the first."""
    return slice(None, None, -(-count // most))


def elementwise(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Return a function of arrays of one size, in the first one's shape, without temporaries."""
    flat = [each.reshape(-1) for each in arrays]
    first = function(*(each[:_RUN] for each in flat))
    out = np.empty(len(flat[0]), first.dtype)
    out[:_RUN] = first

    def fill(start: int) -> None:
        out[start : start + _RUN] = function(*(each[start : start + _RUN] for each in flat))

    current_pool().map(fill, range(_RUN, len(out), _RUN))
    return out.reshape(arrays[0].shape)


def total(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> float:
    """Return the sum of the same."""
    flat = [each.reshape(-1) for each in arrays]

    def part(start: int) -> float:
        return float(function(*(each[start : start + _RUN] for each in flat)).sum())

    return sum(current_pool().map(part, range(0, len(flat[0]), _RUN)))
