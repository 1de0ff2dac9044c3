"""Threaded arithmetic on boxes, whose sums do not depend on the number of threads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from astra_ep.runtime.jit import kernel
from astra_ep.runtime.threads import map_spans

_RUN = 4096  # elements summed in single precision


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return the inner product."""
    sums = np.empty(-(-a.size // _RUN))
    arrays = a.reshape(-1), b.reshape(-1), sums
    map_spans(lambda *span: _dots(*arrays, *span), len(sums), 32)
    return float(sums.sum())


def combine(scale: float, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """``out = scale * a + b``, where ``out`` is ``a`` or ``b``."""
    if out is a:
        _each(_scale_and_add, np.float32(scale), b, out)
    else:
        _each(_add_scaled, np.float32(scale), a, out)


def add_product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """``out += a * b``."""
    _each(_add_product, a, b, out)


def _each(function: Callable[..., None], *arguments: Any) -> None:
    flat = [each.reshape(-1) if each.ndim else each for each in arguments]
    map_spans(
        lambda first, last: function(*(each[first:last] if each.ndim else each for each in flat)),
        len(flat[-1]),
        2**17,
    )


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


@kernel
def _add_product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] += a[k] * b[k]
