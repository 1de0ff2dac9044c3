"""A small cache of matrices that threads can share."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

from astra_ep.operators import Operator


@dataclass
class _Slot:
    lock: threading.Lock = field(default_factory=threading.Lock)
    operator: Operator | None = None


class OperatorCache:
    """Keeps the operator used last, and older ones up to a count and a total size.

    Threads that ask for the same key share one build; different keys are built side by side.
    """

    def __init__(self, most_operators: int, older_bytes: int) -> None:
        self._most_operators, self._older_bytes = most_operators, older_bytes
        self._lock = threading.Lock()
        self._slots: OrderedDict[Hashable, _Slot] = OrderedDict()

    def get(self, key: Hashable, build: Callable[[], Operator]) -> Operator:
        """Return the operator for `key`, building it if need be."""
        with self._lock:
            slot = self._slots.setdefault(key, _Slot())
            self._slots.move_to_end(key)
            self._evict()  # before the build, so that two large matrices are not held at once
        with slot.lock:
            if slot.operator is None:
                slot.operator = build()
            return slot.operator

    def clear(self) -> None:
        """Forget every operator."""
        with self._lock:
            self._slots.clear()

    def _evict(self) -> None:
        older = list(self._slots)[:-1]
        sizes = [getattr(self._slots[key].operator, "nbytes", 0) for key in older]
        while len(older) >= self._most_operators or sum(sizes) > self._older_bytes:
            del self._slots[older.pop(0)], sizes[0]
