"""Slices that go on from one run to the next, with as many solvers kept as the budget holds."""

from __future__ import annotations

import threading

from astra_ep.loop import Result
from astra_ep.runtime.memory import held_bytes
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.slices import Slice, Task
from astra_ep.volumes.solving import SliceRun


class ResumableSlices:
    """The state of each slice between runs. Give its `solve` to the runner.

    An index must come with the same task each time, until it is forgotten.
    """

    def __init__(self) -> None:
        self._runs: dict[int, SliceRun] = {}
        self._sizes: dict[int, int] = {}  # of the solvers that are kept
        self._lock = threading.Lock()

    def solve(self, plan: Plan, task: Task) -> Slice:
        """Do the plan's iterations on a slice, after those that it has done."""
        run = self._runs.setdefault(task.index, SliceRun())
        finished = run.advance(plan, task)
        size, room = 0, 0
        if run.result is not None and not run.result.converged:
            budget = plan.maker.memory_bytes
            operator = plan.layout.operator(task, budget, plan.maker.threads)
            size = run.solver_bytes(operator, task)
            room = budget - plan.working_bytes - held_bytes(operator)
        with self._lock:
            self._sizes.pop(task.index, None)
            if 0 < size <= room - sum(self._sizes.values()):
                self._sizes[task.index] = size
            else:
                run.release()
        return finished

    def result(self, index: int) -> Result | None:
        """Return a slice's last result, if it has one."""
        return self._runs[index].result if index in self._runs else None

    def forget(self, index: int) -> None:
        """Let a slice start afresh."""
        self._runs.pop(index, None)
        self._sizes.pop(index, None)

    @property
    def replayed(self) -> list[int]:
        """The slices that have had to repeat iterations."""
        return [index for index, run in self._runs.items() if run.replayed]
