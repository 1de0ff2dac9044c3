"""Threaded arithmetic on boxes, whose sums do not depend on the number of threads."""

from collections.abc import Callable

import numpy as np

from astra_ep.runtime.jit import kernel
from astra_ep.runtime.threads import map_spans

_RUN = 4096  # elements summed in single precision
_LEAST = 2**17  # elements for a thread


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return the inner product."""
    sums = np.empty(-(-a.size // _RUN))
    arrays = a.reshape(-1), b.reshape(-1), sums
    map_spans(lambda *span: _dots(*arrays, *span), len(sums), _LEAST // _RUN)
    return float(sums.sum())


def combine(scale: float, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> np.ndarray:
    """``out = scale * a + b``, where ``out`` is ``a`` or ``b``."""
    update, other = (_scale_and_add, b) if out is a else (_add_scaled, a)
    return _each(lambda *parts: update(np.float32(scale), *parts), other, out)


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return ``a * b``."""
    return _each(np.multiply, a, b, np.empty_like(a))


def _each(function: Callable[..., object], *arrays: np.ndarray) -> np.ndarray:
    flat = [each.reshape(-1) for each in arrays]
    map_spans(lambda a, b: function(*(each[a:b] for each in flat)), len(flat[-1]), _LEAST)
    return arrays[-1]


@kernel
def _dots(a: np.ndarray, b: np.ndarray, sums: np.ndarray, first: int, last: int) -> None:
    for run in range(first, last):
        left, right, total = a[run * _RUN : (run + 1) * _RUN], b[run * _RUN :], np.float32(0)
        for k in range(len(left)):
            total += left[k] * right[k]
        sums[run] = total


@kernel
def _scale_and_add(scale: float, added: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = scale * out[k] + added[k]


@kernel
def _add_scaled(scale: float, added: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] += scale * added[k]
