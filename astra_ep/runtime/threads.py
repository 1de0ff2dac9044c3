"""Threads for the kernels, and a limit on BLAS's own."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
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


def even_spans(count: int, parts: int) -> list[tuple[int, int]]:
    """Split ``range(count)`` into so many spans, and at least one."""
    parts = max(parts, 1)
    return [(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


class ThreadPool:
    """The calling thread and ``threads - 1`` others, which end when the pool is dropped.

    Numba's own thread pool is global and, without TBB, unsafe to enter from two threads.
    A pool belongs to one reconstruction, so any number of them can run side by side.
    """

    def __init__(self, threads: int | None = None) -> None:
        self.size = threads or usable_cores()
        self._executor = ThreadPoolExecutor(self.size - 1) if self.size > 1 else None

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """Apply ``function`` to each item, and return the answers in order."""
        work = list(items)
        if self._executor is None or len(work) < 2:
            return [function(item) for item in work]
        answers: list[Any] = [None] * len(work)
        waiting = iter(range(len(work)))

        def drain() -> None:
            with _ALONE.active():  # the threads are all taken
                for index in waiting:
                    answers[index] = function(work[index])

        others = [self._executor.submit(drain) for _ in range(min(self.size, len(work)) - 1)]
        try:
            drain()
        finally:
            for other in others:
                if not other.cancel():
                    other.result()
        return answers

    def spans(self, count: int, least: int = 2048) -> list[tuple[int, int]]:
        """Split ``range(count)`` into a span for each thread, none shorter than ``least``."""
        return even_spans(count, min(self.size, count // least))

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make this the `current_pool` of the calling thread."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_ALONE = ThreadPool(1)
_current: ContextVar[ThreadPool] = ContextVar("astra_ep thread pool")


def current_pool() -> ThreadPool:
    """Return the pool of the reconstruction that this thread is running, or the thread alone."""
    return _current.get(_ALONE)


def pool_or_new(threads: int | None) -> ThreadPool:
    """Return the pool of the reconstruction that this thread is running, or else a new one."""
    return _current.get(None) or ThreadPool(threads)


def map_spans(
    function: Callable[[int, int], Answer], count: int, least: int = 2048
) -> list[Answer]:
    """Call ``function(first, last)`` on the current pool, for spans that cover ``range(count)``."""
    pool = current_pool()
    return pool.map(lambda span: function(*span), pool.spans(count, least))


_LEAST_SHARED_ORDER = 3000  # below it, BLAS's threads waste more by spinning than they save
_blas_lock = threading.Lock()
_blas_requests: list[int] = []
_blas_original: list[int] = []


@functools.cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def blas_threads(order: int = 0) -> Iterator[None]:
    """Allow BLAS the current pool's count of threads for a matrix of a large order, else one.

    The limit is global, so overlapping callers get the smallest of their requests, and the
    last one out restores the original.
    """
    count = current_pool().size if order >= _LEAST_SHARED_ORDER else 1
    with _blas_lock:
        if not _blas_requests:
            _blas_original[:] = [library.num_threads for library in _blas()]
        _blas_requests.append(count)
        _apply_blas_requests()
    try:
        yield
    finally:
        with _blas_lock:
            _blas_requests.remove(count)
            _apply_blas_requests()


def _apply_blas_requests() -> None:
    for library, original in zip(_blas(), _blas_original, strict=True):
        library.set_num_threads(min([original, *_blas_requests]))
