"""Threads for the kernels, and a limit on BLAS's own."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Team:
    """The calling thread and ``threads - 1`` others, which end when the team is dropped.

    Numba's own thread pool is global and, without TBB, unsafe to enter from two threads.
    A team belongs to one reconstruction, so any number of them can run side by side.
    """

    def __init__(self, threads: int | None = None) -> None:
        self.size = threads or usable_cores()
        self._pool = ThreadPoolExecutor(self.size - 1) if self.size > 1 else None

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """Apply ``function`` to each item, and return the answers in order."""
        work = list(items)
        if self._pool is None or len(work) < 2:
            return [function(item) for item in work]
        answers: list[Any] = [None] * len(work)
        waiting = iter(range(len(work)))

        def drain() -> None:
            for index in waiting:
                answers[index] = function(work[index])

        others = [self._pool.submit(drain) for _ in range(min(self.size, len(work)) - 1)]
        try:
            drain()
        finally:
            for other in others:
                if not other.cancel():
                    other.result()
        return answers

    def spans(self, count: int, least: int = 2048) -> list[tuple[int, int]]:
        """Split ``range(count)`` into a span for each thread, none shorter than ``least``."""
        parts = max(1, min(self.size, count // least))
        return [(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


_blas_lock = threading.Lock()
_blas_requests: list[int] = []
_blas_original: list[Any] = []


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Limit BLAS to ``count`` threads.

    The limit is global, so overlapping callers get the smallest of their requests, and the
    last one out restores the original.
    """
    with _blas_lock:
        _blas_requests.append(count)
        limiter = _blas().limit(limits=min(_blas_requests))
        if len(_blas_requests) == 1:
            _blas_original.append(limiter)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_requests.remove(count)
            if _blas_requests:
                _blas().limit(limits=min(_blas_requests))
            else:
                _blas_original.pop().restore_original_limits()
