"""The reconstruction of 3D data in memory, which can go on from where it stopped."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from astra_ep.outputs.packing import packed
from astra_ep.recipe import Recipe
from astra_ep.volumes.projections import Projections
from astra_ep.volumes.report import Report, named
from astra_ep.volumes.run import Sink, VolumeRun
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.slices import Slice
from astra_ep.volumes.stack_result import StackResult, assembled, detailed
from astra_ep.volumes.tasks import Job, Task, TaskRun

_AT_REST = 0.8  # a waiting solver's memory, over its peak


class VolumeSolver(VolumeRun):
    """It keeps each slice for the `result`. The data must not change.

    With `by_slice`, a callback gets slices one by one, and else the whole volume. Between runs,
    as many solvers wait as the budget holds. On the cluster of a `client`, each run starts afresh.
    """

    def __init__(
        self,
        source: Projections,
        recipe: Recipe,
        client: Any = None,
        teachers: Sequence[int] = (),
        by_slice: bool = False,
    ) -> None:
        super().__init__(source, recipe, client, teachers)
        self._by_slice, self._lock, self._told_of_replays = by_slice, threading.Lock(), False
        self._runs: dict[Slab, tuple[range, TaskRun]] = {}
        self._held: dict[Slab, float] = {}  # the bytes of what waits
        self._starts: dict[Slab, np.ndarray | None] = {}  # in place of the option `initial`
        self._slices: dict[int, Slice] = {}
        self._shown = np.empty(0)

    def restart(self, edited: list[int], start: Callable[[list[int]], np.ndarray | None]) -> None:
        """Let the slabs that hold these slices begin again, from what `start` gives for theirs."""
        for slab in self.plan.slabs:
            if not set(slab.slices).isdisjoint(edited):
                planes = start(np.clip(slab.slices, 0, self.source.count - 1).tolist())
                self._starts[slab] = planes[0] if slab.alone and planes is not None else planes
                for each in (slab, *(Slab.single(*kept) for kept in slab.kept.items())):
                    self._runs.pop(each, None)
                    self._held.pop(each, None)

    def iterate(self, iterations: int, receive: Callable[[Slice], None]) -> list[Warning]:
        """Hand each slice to `receive`, and return the warnings. Raise if none has an image."""
        report = Report(self.source.names, UserWarning)

        def take(finished: Slice) -> None:
            self._slices[finished.index] = finished
            receive(finished)
            # One iteration is ASTRA's default, and hardly the user's choice.
            report.add(finished, to_be_continued=iterations > 0 and finished.iterations > 1)

        self.__dict__.pop("result", None)
        self._slices = {k: replace(each, errors=None) for k, each in self._slices.items()}
        self.run(Sink(take, in_full=True), iterations, None if self._client else self._solve)
        report.check()
        found = report.warnings()
        replayed = {k for slab, (_, run) in self._runs.items() if run.replayed for k in slab.kept}
        if replayed and not self._told_of_replays:
            self._told_of_replays = True
            found.append(
                UserWarning(
                    f"{named(replayed)} could not be kept between runs, and repeated the earlier "
                    "iterations. One run, or a larger MemoryBudget, gives the same result sooner."
                )
            )
        return found

    @functools.cached_property
    def result(self) -> StackResult:
        """What the runs so far have found."""
        runs = sorted(self._runs.items(), key=lambda item: item[0].slices.start)
        parts = [(slab, rows, run.result) for slab, (rows, run) in runs if run.result]
        if not parts:
            return assembled(self.shape, self._slices, {})
        slab, _, result = parts[0]
        whole = len(parts) == 1 and result.mean.shape == self.shape and min(slab.shares) == 1
        volume = assembled(self.shape, self._slices, result.volumes if whole else {})  # no copy
        return detailed(volume, parts, self.source.views.data_shape)

    def _solve(self, job: Job, task: Task) -> list[Slice]:
        if (start := self._starts.get(task.slab, ...)) is not ...:
            options = {name: value for name, value in task.options.items() if name != "initial"}
            task = replace(task, options=options | ({} if start is None else {"initial": start}))
        _, run = self._runs.setdefault(task.slab, (task.rows, TaskRun()))
        found = run.advance(job if self._by_slice else replace(job, show=self._show), task)
        if run.result is not None:
            self._keep(job, task, run)
        if run.result and run.result._sampler:
            return found
        return [replace(each, errors=None) for each in found]

    def _keep(self, job: Job, task: Task, run: TaskRun) -> None:
        """Let a task's solver wait if it fits. Correlations that hold an engine are as large."""
        assert run.result is not None
        if run.result.converged:
            run.solver = None
        heavy, budget = not packed(run.result._sampler), job.recipe.memory_bytes
        peak = job.recipe.task_bytes(task.shape, task.data.size)
        room = budget / 2 if task.slab.alone else budget - peak
        with self._lock:
            self._held[task.slab] = _AT_REST * peak * bool(run.solver or heavy)
            if len(self.plan.slabs) > 1 and sum(self._held.values()) > room:
                self._held[task.slab], run.solver = 0, None
                run.result = replace(run.result, _sampler=None) if heavy else run.result

    def _show(
        self, callback: Callable[..., Any], task: Task, record: Any, mean: np.ndarray
    ) -> None:
        """Call back with the whole volume, in which a task has just changed its part."""
        if task.slab.alone or task.slab.slices != range(self.source.count):
            if not self._shown.size:
                self._shown = np.zeros(self.shape, np.float32)
            kept = np.array(list(task.slab.kept))
            self._shown[kept] = mean if task.slab.alone else mean[kept - task.slab.slices.start]
            mean = self._shown.copy()
        callback(record, mean)
