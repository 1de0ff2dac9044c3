"""A small cache of matrices that threads can share."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable

import cachetools

from astra_ep.operators import Operator

_BYTES, _MOST = 2**29, 8


def _size(operator: Operator) -> int:
    """Count a larger matrix as filling the cache exactly, so that it is kept, but alone."""
    return min(max(getattr(operator, "nbytes", 0), _BYTES // _MOST - 1), _BYTES)


_kept: cachetools.LRUCache[Hashable, Operator] = cachetools.LRUCache(_BYTES, _size)


@cachetools.cached(_kept, lambda key, build: key, condition=threading.Condition())
def get(key: Hashable, build: Callable[[], Operator]) -> Operator:
    """Return the operator for `key`. Threads that ask for the same key share one build."""
    if _kept.currsize == _BYTES:
        get.cache_clear()  # before the build, so that two large matrices are not held at once
    return build()
