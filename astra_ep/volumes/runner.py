"""Run slices on local threads or on a Dask cluster, with only a few in memory at a time."""

from __future__ import annotations

import math
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent import futures
from dataclasses import replace
from typing import Any

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.runtime.threads import usable_cores
from astra_ep.volumes.slices import CONVERGED, FAILED, UNCONVERGED, Plan, Slice, Task, marked, solve

# A slice's working memory apart from the shared matrix, measured at 2200 for 400 x 400 pixels.
_BYTES_PER_PIXEL = 3000
_CANDIDATES = 9

Slices = Generator[Slice, None, None]


class _Stopped(BaseException):
    """Ends a slice whose result nobody is waiting for."""


def run_slices(plan: Plan, tasks: Iterable[Task], count: int, client: Any = None) -> Slices:
    """Yield the slices of `count` tasks as they finish. Closing the generator stops the work.

    Tasks are drawn only when a worker is about to need them. Locally `plan.options.threads` is
    shared among the slices; on a cluster it is each slice's own, and one if omitted.
    """
    if client is not None:
        threads = plan.options.threads or 1
        return _on_dask(_with_options(plan, threads=threads, progress=False), tasks, client)
    threads = plan.options.threads or usable_cores()
    pixels = math.prod(side + 2 * plan.padding for side in plan.shape)
    # The other half of the budget is left for the matrix.
    fitting = plan.options.memory_bytes // (2 * _BYTES_PER_PIXEL * pixels)
    workers = max(1, min(threads, count, fitting))
    progress = plan.options.progress if count == 1 else False
    plan = _with_options(plan, threads=threads // workers, progress=progress)
    if workers == 1:
        return (solve(plan, task) for task in tasks)
    return _on_threads(plan, tasks, workers)


def bar_hidden(plan: Plan, count: int, client: Any) -> bool | None:
    """Return tqdm's `disable` for a bar over the slices. A lone local slice has its own bar."""
    if count == 1 and client is None:
        return True
    return None if plan.options.progress is None else not plan.options.progress


def candidates(count: int) -> list[int]:
    """Return a few evenly spread indices below `count`, among which to pick a typical slice."""
    chosen = min(count, _CANDIDATES)
    return [(2 * k + 1) * count // (2 * chosen) for k in range(chosen)]


def learn_parameters(plan: Plan, tasks: Sequence[Task], client: Any = None) -> dict[str, Any]:
    """Return the parameters that are learned on the task with the most signal."""
    strongest = max(tasks, key=lambda t: abs(t.sinogram[np.isfinite(t.sinogram)]).sum(dtype=float))
    if not np.isfinite(strongest.sinogram).any() or not np.nan_to_num(strongest.sinogram).any():
        raise ValueError(
            f"There are no parameters to share: slice {strongest.index} is empty. "
            "Name a slice that shows the object."
        )
    (learned,) = run_slices(replace(plan, iterations=0), [strongest], 1, client)
    if learned.status not in (CONVERGED, UNCONVERGED):
        raise ValueError(f"Slice {learned.index} has no parameters to share. {learned.notes[0]}")
    return learned.parameters


def sharing(plan: Plan, parameters: dict[str, Any]) -> Plan:
    """Return the plan with these parameters held fixed."""
    return _with_options(plan, parameters=parameters)


def _with_options(plan: Plan, **changes: Any) -> Plan:
    return replace(plan, options=replace(plan.options, **changes))


def _on_threads(plan: Plan, tasks: Iterable[Task], workers: int) -> Slices:
    stop, callback = threading.Event(), plan.options.callback

    def watch(*state: Any) -> Any:
        if stop.is_set():
            raise _Stopped
        return callback(*state) if callback else None

    plan = _with_options(plan, callback=watch)
    with futures.ThreadPoolExecutor(workers) as pool:
        try:
            yield from _streamed(
                tasks,
                submit=lambda task: pool.submit(solve, plan, task),
                wait=futures.wait,
                collect=lambda future, _: future.result(),
                window=lambda: 2 * workers,
            )
        finally:
            stop.set()


def _on_dask(plan: Plan, tasks: Iterable[Task], client: Any) -> Slices:
    distributed = import_extra("distributed", "dask")

    def submit(task: Task) -> Any:
        # Data inside the task outlive a lost worker; scattered data would not.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(solve, plan, task, pure=False)

    def wait(running: Iterable[Any], return_when: str) -> Any:
        with client.as_current():
            return distributed.wait(list(running), return_when=return_when)

    def collect(future: Any, index: int) -> Slice:
        try:
            return future.result()
        except distributed.KilledWorker:
            reason = "Every worker that tried it died, perhaps for lack of memory."
            return marked(plan, index, FAILED, reason)

    yield from _streamed(
        tasks, submit, wait, collect, window=lambda: 2 * max(1, sum(client.nthreads().values()))
    )


def _streamed(
    tasks: Iterable[Task],
    submit: Callable[[Task], Any],
    wait: Callable[..., Any],
    collect: Callable[[Any, int], Slice],
    window: Callable[[], int],
) -> Slices:
    """Keep up to `window()` tasks submitted. If reading one fails, finish those first."""
    waiting, unreadable = iter(tasks), None
    running: dict[Any, int] = {}
    try:
        while True:
            for _ in range(window() - len(running)):
                try:
                    task = next(waiting, None)
                except Exception as error:
                    task, waiting, unreadable = None, iter(()), error
                if task is None:
                    break
                running[submit(task)] = task.index
            if not running:
                break
            for future in wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield collect(future, running.pop(future))
    finally:
        for future in running:
            future.cancel()
    if unreadable:
        raise unreadable
