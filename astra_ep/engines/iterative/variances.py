"""Variances from each pixel's neighbourhood alone, by Gaussian belief propagation.

That ignores the grid's loops. Yet on a uniform grid with no other term it gives the exact variance
of each difference, and it never lets a site exceed its marginal's precision, which EP needs.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from astra_ep.operators import Differences, Term

_SWEEPS = 3


def local_variances(own: np.ndarray, terms: Sequence[Term]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return each pixel's precision as a box, and the variances of each term's differences.

    ``own`` is the box of the precisions that the pixels have without these terms.
    """
    bundles = [list(_bundles(term)) for term in terms]
    total = own
    for _ in range(_SWEEPS * bool(terms) + 1):
        before, total = total, own.copy()
        for bundle in (each for term in bundles for each in term):
            bundle.add_messages(None if before is own else before, total)
    return total, [
        np.concatenate([bundle.variances(total) for bundle in term], dtype=np.float32)
        for term in bundles
    ]


class _Bundle:
    """The edges of one direction, and the precision that each passes to its two ends."""

    def __init__(
        self, weights: np.ndarray, present: np.ndarray, ends: tuple[tuple[slice, ...], ...]
    ):
        self._weights, self._present, self._ends = weights[ends[0]], present[ends[0]], ends
        self._messages = [self._weights, self._weights]  # as if the other end were known

    def add_messages(self, before: np.ndarray | None, total: np.ndarray) -> None:
        if before is not None:
            self._messages = [_series(self._weights, rest) for rest in self._rests(before)[::-1]]
        for end, message in zip(self._ends, self._messages, strict=True):
            total[end] += message

    def variances(self, total: np.ndarray) -> np.ndarray:
        return 1 / (self._weights + _series(*self._rests(total)))[self._present]

    def _rests(self, total: np.ndarray) -> list[np.ndarray]:
        """Return the precision of each end without the edge."""
        ends = zip(self._ends, self._messages, strict=True)
        return [np.maximum(total[end] - message, 1e-6 * message) for end, message in ends]


def _bundles(term: Term) -> Iterator[_Bundle]:
    edges = term.operator
    assert isinstance(edges, Differences)
    images = edges.images(term.site.precision.clip(0).astype(np.float32))
    return map(_Bundle, images, edges.present, edges.windows)


def _series(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the precision of the sum of two independent variables."""
    return a * (b / (a + b + np.float32(1e-37)))
