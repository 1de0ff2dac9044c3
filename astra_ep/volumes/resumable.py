"""Tasks that go on from one run to the next, with as many solvers kept as the budget holds."""

from __future__ import annotations

import threading

from astra_ep.result import Result
from astra_ep.runtime.memory import held_bytes
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.slices import Slice, Task
from astra_ep.volumes.solving import TaskRun

Key = tuple[int, bool]  # a task's index, and whether it is a slab


class ResumableSlices:
    """The state of each task between runs. Give its `solve` to the runner.

    A key must come with the same task each time, until it is forgotten.
    """

    def __init__(self) -> None:
        self._runs: dict[Key, tuple[Task, TaskRun]] = {}
        self._sizes: dict[Key, int] = {}  # of what is kept: solvers, or only their correlations
        self._lock = threading.Lock()

    def solve(self, plan: Plan, task: Task) -> list[Slice]:
        """Do the plan's iterations on a task, after those that it has done."""
        key = task.index, bool(task.members)
        _, run = self._runs.setdefault(key, (task, TaskRun()))
        finished, size, room = run.advance(plan, task), 0, 0
        if run.result is not None:
            if run.result.converged:
                run.release(correlations=False)
            operator = plan.operator(task)
            size, room = (
                run.held_bytes(operator, task),
                plan.spare_bytes(task) - held_bytes(operator),
            )
        with self._lock:
            self._sizes.pop(key, None)
            if 0 < size <= room - sum(self._sizes.values()):
                self._sizes[key] = size
            else:
                run.release()
        return finished

    def results(self) -> list[tuple[Task, Result]]:
        """Return each task that has a result, with its last one."""
        return [
            (task, run.result)
            for _, (task, run) in sorted(self._runs.items())
            if run.result is not None
        ]

    def forget(self, key: Key) -> None:
        """Let a task start afresh."""
        self._runs.pop(key, None)
        self._sizes.pop(key, None)

    @property
    def replayed(self) -> set[int]:
        """The slices that have had to repeat iterations."""
        return {index for task, run in self._runs.values() if run.replayed for index in task.kept}
