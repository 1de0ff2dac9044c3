"""Run tasks on a Dask cluster, within each worker's memory, and outlive its workers.

When a worker dies, Dask blames every task that it had, running or only queued, and hands them all
to the next worker. So each task keeps a flag raised on the scheduler while it runs. One whose flag
outlives its worker runs again with a worker to itself, and fails if that one dies too.
"""

from __future__ import annotations

import threading
import uuid
import warnings
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from astra_ep.runtime.extras import import_extra
from astra_ep.runtime.memory import default_budget
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.slices import FAILED, Slice, Task
from astra_ep.volumes.solving import Solve, marked
from astra_ep.volumes.streaming import streamed

_MOST_SUBMISSIONS = 10  # ends the retries of a task whose workers die before it starts
_KILLER = "Every worker that tried it died, perhaps for lack of memory."


def capacity(client: Any) -> tuple[int, int | None]:
    """Return the number of a cluster's threads, and the least default budget of its workers."""
    return max(1, sum(client.nthreads().values())), min(
        client.run(default_budget).values(), default=None
    )


def on_cluster(
    plan: Plan, tasks: Iterable[Task], client: Any, solve: Solve
) -> Generator[list[Slice], None, None]:
    """Yield the slices of each task as it finishes."""
    distributed = import_extra("distributed", "dask")
    prefix, unread = f"astra-ep-{uuid.uuid4().hex}", iter(tasks)
    again: list[Task] = []
    suspects: set[int] = set()
    submissions: Counter[int] = Counter()

    def waiting() -> Iterator[Task]:
        while task := again.pop() if again else next(unread, None):
            yield task

    def submit(task: Task) -> Any:
        submissions[task.index] += 1
        arguments = solve, plan, task, f"{prefix}-{task.index}", task.index in suspects
        # Data inside the task outlive a lost worker; scattered data would not.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(_solve_on_worker, *arguments, pure=False)

    def wait(running: Iterable[Any], return_when: str) -> Any:
        with client.as_current():
            return distributed.wait(list(running), return_when=return_when)

    def collect(future: Any) -> list[Slice] | None:
        try:
            return future.result()
        except distributed.KilledWorker:
            return None
        finally:
            future.release()  # or Dask would compute it again when its worker dies

    def deserves_another_try(task: Task) -> bool:
        flag = distributed.Event(f"{prefix}-{task.index}", client)
        if flag.is_set():
            flag.clear()
            if task.index in suspects:
                return False
            suspects.add(task.index)
        return submissions[task.index] < _MOST_SUBMISSIONS

    def window() -> int:
        return 2 * max(1, sum(client.nthreads().values()))

    while True:
        with closing(streamed(waiting(), submit, wait, window)) as stream:
            for task, future in stream:
                if finished := collect(future):
                    yield finished
                elif deserves_another_try(task):
                    again.append(task)
                else:
                    yield marked(plan, task, FAILED, _KILLER)
        if not again:
            return


class _Gate:
    """Lets a worker's threads in to their slices, no more at once than any of those allows."""

    def __init__(self) -> None:
        self._queue, self._changed = threading.Lock(), threading.Condition()
        self._limits: list[int] = []  # of the slices in progress

    @contextmanager
    def entered(self, limit: int) -> Iterator[None]:
        """Wait for a turn, and keep the slices in progress to `limit` during the block."""
        with self._queue, self._changed:
            self._changed.wait_for(lambda: len(self._limits) < min([limit, *self._limits]))
            self._limits.append(limit)
        try:
            yield
        finally:
            with self._changed:
                self._limits.remove(limit)
                self._changed.notify()


_gate = _Gate()


def _solve_on_worker(
    solve: Solve, plan: Plan, task: Task, flag_name: str, alone: bool
) -> list[Slice] | None:
    """Return the slices, or None if the task was running on a worker that died."""
    distributed = import_extra("distributed", "dask")
    flag, limit = distributed.Event(flag_name), 1 if alone else plan.fitting(task)
    if flag.is_set():
        return None
    # A slab takes the threads that must wait for memory.
    spare = distributed.get_worker().state.nthreads // limit if task.members else 1
    plan = plan.with_options(threads=plan.maker.threads or max(1, spare))
    with _gate.entered(limit):
        flag.set()
        try:
            return solve(plan, task)
        finally:
            flag.clear()
