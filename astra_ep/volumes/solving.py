"""From a task to a finished slice, in one run or in several."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from astra_ep.loop import ConvergenceWarning, Result, status
from astra_ep.operators import Operator
from astra_ep.runtime.memory import held_bytes
from astra_ep.volumes import slices
from astra_ep.volumes.plan import Plan, Solver
from astra_ep.volumes.slices import Slice, Task

_STATUSES = {
    status.CONVERGED: slices.CONVERGED,
    status.NO_DATA: slices.CONVERGED,  # an all-zero sinogram, which has an image
    status.ITERATION_LIMIT: slices.UNCONVERGED,
    status.COLLAPSED: slices.COLLAPSED,
    status.DIVERGED: slices.DIVERGED,
}


def solve(plan: Plan, task: Task) -> Slice:
    """Reconstruct a slice. Its own failure is marked; a mistake in the plan is raised."""
    return SliceRun().advance(plan, task)


def marked(plan: Plan, task: Task, outcome: str, reason: str) -> Slice:
    """Return a slice that has no image."""
    shape = [span.stop - span.start for span in plan.layout.kept(task)]
    blank = np.full(shape, np.nan, np.float32)
    return Slice(task.index, outcome, blank, blank, notes=(reason,), reason=reason)


class _Stopped(BaseException):
    """Ends a slice whose result nobody is waiting for."""


class _Listener:
    """A solver's callback. It outlives a run, so each run tells it the plan to follow."""

    plan: Plan
    replaying = False

    def __call__(self, *state: Any) -> Any:
        if self.plan.stop and self.plan.stop.is_set():
            raise _Stopped
        callback = self.plan.maker.callback
        return callback(*state) if callback and not self.replaying else None


class SliceRun:
    """The reconstruction of one task, which can go on from where it stopped.

    Its solver may be released between runs. The next run then replays the earlier iterations,
    without repeating their callbacks or warnings.
    """

    def __init__(self) -> None:
        self.result: Result | None = None
        self.replayed = False
        self._solver: Solver | None = None
        self._done = 0  # the iterations that bring a new solver to the same state
        self._listener = _Listener()
        self._raised: list[Warning] = []
        self._warned: list[str] = []
        self._reason = ""

    def advance(self, plan: Plan, task: Task) -> Slice:
        """Do the plan's iterations. The slice's `warned` holds only what is new."""
        if not np.isfinite(task.sinogram).any():
            return marked(plan, task, slices.NO_DATA, "Every ray is NaN or infinite.")
        if self.result is None or not self.result.converged:
            operator = plan.layout.operator(task, plan.maker.memory_bytes, plan.maker.threads)
            try:
                self.result = self._iterate(plan, task, operator)
            except Exception as error:
                self.result = None
                # Options that do not suit even an empty sinogram would fail every slice alike.
                plan.maker.solver(np.zeros_like(task.sinogram), operator, lambda _: None)
                return marked(plan, task, slices.FAILED, f"{type(error).__name__}: {error}")
        return self._finished(plan, task, self.result)

    def solver_bytes(self, *shared: object) -> int:
        """Return the memory that the solver holds, apart from what the `shared` objects do."""
        return held_bytes(self._solver, apart_from=(self._listener, *shared))

    def release(self) -> None:
        """Let go of the solver."""
        if self._solver is not None:
            self._solver = None
            self.result = copy.copy(self.result)  # as in a pickle, the copy drops the engine

    def _iterate(self, plan: Plan, task: Task, operator: Operator) -> Result:
        # A solver that is interrupted has done unknown iterations, and is not kept.
        solver, self._solver = self._solver, None
        self._listener.plan = plan
        if solver is None:
            maker = plan.maker.changed(**task.options, callback=self._listener)
            solver = maker.solver(task.sinogram, operator, self._raised.append)
            if self._done:
                self._listener.replaying = self.replayed = True
                solver.run(self._done)
                self._raised.clear()
        self._listener.replaying = False
        result = solver.run(plan.iterations)
        self._solver, self._done = solver, result.iterations
        return result

    def _finished(self, plan: Plan, task: Task, result: Result) -> Slice:
        outcome, known = _STATUSES[result.status], len(self._warned)
        for warning in self._raised:
            if isinstance(warning, ConvergenceWarning) and not result.converged:
                self._reason = str(warning)
            elif str(warning) not in self._warned:
                self._warned.append(str(warning))
        self._raised.clear()
        reason = self._reason if outcome in slices.UNSOUND else ""
        notes = dict.fromkeys((*plan.notes, *result.notes, *self._warned, reason))
        kept = plan.layout.kept(task)
        return Slice(
            task.index,
            outcome,
            result.mean[kept].astype(np.float32),
            result.std[kept].astype(np.float32),
            None if result.labels is None else result.labels[kept].astype(np.int16),
            result.iterations,
            result.parameters,
            notes=tuple(filter(None, notes)),
            warned=tuple(self._warned[known:]),
            reason=reason,
        )
