"""Run tasks: here, on threads or on a Dask cluster."""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from contextlib import closing
from dataclasses import replace
from typing import Any

from astra_ep.runtime.threads import usable_cores
from astra_ep.volumes import solving
from astra_ep.volumes.cluster import on_cluster
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.slices import Slice, Task
from astra_ep.volumes.solving import Solve
from astra_ep.volumes.streaming import streamed


def run_tasks(
    plan: Plan,
    tasks: Iterable[Task],
    count: int,
    receive: Callable[[Slice], None],
    *,
    client: Any = None,
    solve: Solve | None = None,
    most_at_once: int | None = None,
) -> None:
    """Run tasks, and hand each slice to `receive`, in this thread, as it finishes.

    An error or an interrupt, in `receive` too, stops the tasks in progress.

    Parameters
    ----------
    plan : Plan
        Its threads are shared among the tasks. On a cluster they are each task's own.
    tasks, count
        The tasks and their number. Each is drawn only when a worker is about to need it.
    client : distributed.Client, optional
        The cluster to run on.
    solve : optional
        What runs a task in place of `solving.solve`.
    most_at_once : int, optional
        Without a cluster: a limit on the tasks in progress, beside those that the threads and the
        memory budget set.
    """
    if client is not None or min(count, most_at_once or count) > 1:
        plan = plan.with_options(progress=False)  # a task that runs alone shows its iterations
    if client is None:
        stream = _locally(plan, tasks, min(count, most_at_once or count), solve or solving.solve)
    else:
        stream = on_cluster(plan, tasks, client, solve or solving.solve)
    with closing(stream):
        for finished in stream:
            while finished:  # let go of each slab before the next one runs
                receive(finished.pop(0))


def _locally(
    plan: Plan, tasks: Iterable[Task], most: int, solve: Solve
) -> Generator[list[Slice], None, None]:
    threads = plan.maker.threads or usable_cores()
    workers = max(1, min(threads, most, plan.fitting()))
    # The budget is read here, since only this thread can know that it is a Dask worker's.
    budget = plan.maker.memory_bytes / 2**30
    plan = plan.with_options(threads=threads // workers, memory_budget=budget)
    if workers == 1:
        yield from (solve(plan, task) for task in tasks)
        return
    stop = threading.Event()
    plan = replace(plan, stop=stop)
    with futures.ThreadPoolExecutor(workers) as pool:
        stream = streamed(
            tasks, lambda task: pool.submit(solve, plan, task), futures.wait, lambda: 2 * workers
        )
        try:
            yield from (future.result() for _, future in stream)
        finally:
            stop.set()
            stream.close()
