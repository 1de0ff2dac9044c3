"""From a task to its slices, in one run or in several."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from astra_ep.ep import status
from astra_ep.ep.status import ConvergenceWarning
from astra_ep.measurement.sinogram import LOST_RAYS, lost_rays_note
from astra_ep.operators import Operator
from astra_ep.result import Result
from astra_ep.runtime.memory import held_bytes
from astra_ep.volumes import slices
from astra_ep.volumes.plan import Plan, Solver
from astra_ep.volumes.slices import Slice, Task

Solve = Callable[[Plan, Task], list[Slice]]

_STATUSES = {
    status.CONVERGED: slices.CONVERGED,
    status.NO_DATA: slices.CONVERGED,  # an all-zero sinogram, which has an image
    status.ITERATION_LIMIT: slices.UNCONVERGED,
    status.COLLAPSED: slices.COLLAPSED,
    status.DIVERGED: slices.DIVERGED,
}


def solve(plan: Plan, task: Task) -> list[Slice]:
    """Reconstruct a task. Its own failure is marked; a mistake in the plan is raised."""
    return TaskRun().advance(plan, task)


def marked(plan: Plan, task: Task, outcome: str, reason: str) -> list[Slice]:
    """Return a task's slices without images."""
    blank = np.full([span.stop - span.start for span in plan.layout.kept], np.nan, np.float32)
    whole = Slice(task.index, outcome, blank, blank, notes=(reason,), reason=reason)
    return [
        replace(whole, index=k, share=share, depends_on=_ends(task))
        for k, share in task.kept.items()
    ]


def _ends(task: Task) -> tuple[int, ...]:
    return (*task.members[:1], *task.members[-1:])


def _of_slice(task: Task, index: int, texts: Iterable[str]) -> tuple[str, ...]:
    """Return a task's notes, with a slab's count of lost rays replaced by the slice's own."""
    found: list[str] = []
    for text in filter(None, texts):
        if task.own_rows and text.endswith(LOST_RAYS):
            own = task.sinogram[task.own_rows[task.members.index(index)]]
            found += map(str, lost_rays_note(~np.isfinite(own)))
        else:
            found.append(text)
    return tuple(found)


class _Stopped(BaseException):
    """Ends a task whose result nobody is waiting for."""


class _Listener:
    """A solver's callback. It outlives a run, so each run tells it the plan to follow."""

    plan: Plan
    planes: list[int]  # of a slab's image, that the callback is to see one by one
    replaying = False

    def __call__(self, record: Any, mean: np.ndarray) -> None:
        if self.plan.stop and self.plan.stop.is_set():
            raise _Stopped
        if (callback := self.plan.maker.option("callback")) and not self.replaying:
            for image in [mean[place] for place in self.planes] or [mean]:
                callback(record, image)


class TaskRun:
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

    def advance(self, plan: Plan, task: Task) -> list[Slice]:
        """Do the plan's iterations. A slice's `warned` holds only what is new."""
        if not np.isfinite(task.sinogram).any():
            return marked(plan, task, slices.NO_DATA, "Every ray is NaN or infinite.")
        if self.result is None or not self.result.converged:
            operator = plan.operator(task)
            try:
                self.result = self._iterate(plan, task, operator)
            except Exception as error:
                self.result = None
                plan.check(replace(task, options={}))  # such an error would fail every task alike
                return marked(plan, task, slices.FAILED, f"{type(error).__name__}: {error}")
        return self._finished(plan, task, self.result)

    def held_bytes(self, *shared: object) -> int:
        """Return the memory that `release` would free, apart from what `shared` objects hold."""
        sampler = self.result and self.result._sampler
        return held_bytes((self._solver, sampler), apart_from=(self._listener, *shared))

    def release(self, correlations: bool = True) -> None:
        """Let go of the solver, and of what the result needs for samples and regions."""
        self._solver = None
        if correlations and self.result is not None and self.result._sampler is not None:
            self.result = replace(self.result, _sampler=None)

    def _iterate(self, plan: Plan, task: Task, operator: Operator) -> Result:
        # A solver that is interrupted has done unknown iterations, and is not kept.
        solver = self._solver
        self.release()
        self._listener.plan = plan
        self._listener.planes = [
            k for k, share in enumerate(task.shares) if share > 0.5 and plan.by_slice
        ]
        if solver is None:
            maker = plan.maker.changed(**task.options, callback=self._listener)
            solver = maker.solver(task.sinogram, operator, self._raised.append)
            if self._done:
                self._listener.replaying = self.replayed = True
                solver.run(self._done)
                self._raised.clear()
        self._listener.replaying = False
        result = solver.run(plan.iterations)
        del self._listener.plan  # whose callback may lead back to this run, and hide its size
        self._solver, self._done = solver, result.iterations
        return result

    def _finished(self, plan: Plan, task: Task, result: Result) -> list[Slice]:
        outcome, known = _STATUSES[result.status], len(self._warned)
        for warning in (*map(UserWarning, plan.warned), *self._raised):
            if isinstance(warning, ConvergenceWarning) and not result.converged:
                self._reason = str(warning)
            elif str(warning) not in self._warned:
                self._warned.append(str(warning))
        self._raised.clear()
        reason = self._reason if outcome in slices.UNSOUND else ""
        notes = dict.fromkeys((*plan.notes, *result.notes, *self._warned, reason))
        found = []
        for index, share in task.kept.items():
            kept: Any = (
                (task.members.index(index), *plan.layout.kept) if task.members else plan.layout.kept
            )
            found.append(
                Slice(
                    index,
                    outcome,
                    result.mean[kept].astype(np.float32, copy=False),
                    result.std[kept].astype(np.float32, copy=False),
                    None if result.labels is None else result.labels[kept].astype(np.int16),
                    result.iterations,
                    result.parameters,
                    notes=_of_slice(task, index, notes),
                    warned=_of_slice(task, index, self._warned[known:]),
                    reason=reason,
                    depends_on=_ends(task),
                    share=share,
                    calibration=_calibration(task, result) if index == task.index else {},
                )
            )
        return found


def _calibration(task: Task, result: Result) -> dict[str, Any]:
    found, (rows, height) = dict(result.calibration), task.detector_rows
    if task.lifts is not None:
        found["shifts"] = found.get("shifts", 0) + np.outer(task.lifts, [1, 0])
    return found and {**found, "rows": np.array([rows.start, rows.stop, height])}
