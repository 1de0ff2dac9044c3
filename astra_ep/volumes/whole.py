"""The reconstruction of 3D data in memory, which can go on from where it stopped."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from astra_ep.geometry.views import Views
from astra_ep.volumes import solving
from astra_ep.volumes.division import Division, divide
from astra_ep.volumes.driver import run_volume
from astra_ep.volumes.layouts import ViewsLayout
from astra_ep.volumes.plan import Plan, SolverMaker
from astra_ep.volumes.report import Report, named
from astra_ep.volumes.resumable import Key, ResumableSlices
from astra_ep.volumes.slices import NO_DATA, Slice, Task
from astra_ep.volumes.solving import Solve, marked
from astra_ep.volumes.sources import ON_RAYS, ON_VOXELS, Arrays, usable_rays
from astra_ep.volumes.stack_result import StackResult, assembled

_MASKED = "It is masked."


class VolumeRun:
    """Data of the views' shape, which must not change, and an algorithm to run on them."""

    def __init__(
        self, data: np.ndarray, views: Views, maker: SolverMaker, by_slice: bool, client: Any = None
    ) -> None:
        """With `by_slice`, a callback gets slices one by one, and else the whole volume.

        On the cluster of a `client`, each run starts afresh.
        """
        names = (*ON_VOXELS, *ON_RAYS)
        arrays = {name: maker.option(name) for name in names}
        self.source = Arrays(data, views, arrays, maker.option("extend_grid"))
        self._views, self._tasks, self._client = views, ResumableSlices(), client
        self._plan = Plan(
            ViewsLayout(views), maker.changed(**dict.fromkeys(names)), by_slice=by_slice
        )
        self._starts: dict[Key, np.ndarray | None] = {}  # in place of the option `initial`
        self._slices: dict[int, Slice] = {}
        self._told_of_replays, self._shown = False, np.empty(0)

    @functools.cached_property
    def division(self) -> Division:
        """The tasks."""
        return divide(self._plan, self.source, self._client)

    def check(self) -> None:
        """Raise now for options that cannot work, and for a volume that cannot fit."""
        plan, source = self.division.prepared(self._plan, self.source)
        singles = source.read(self.division.singles) if self.division.singles else ()
        for tasks in (singles, map(source.slab, self.division.slabs)):
            if task := next((each for each in tasks if not _why_idle(plan, each)), None):
                plan.check(task)

    def restart(self, edited: list[int], start: Callable[[list[int]], np.ndarray | None]) -> None:
        """Let the tasks that hold these slices begin again, from what `start` gives for theirs."""
        tasks = {(index, False): [index] for index in self.division.singles}
        tasks |= {(slab.name, True): list(slab.members) for slab in self.division.slabs}
        for key, members in tasks.items():
            if not set(members).isdisjoint(edited):
                planes = start(np.clip(members, 0, self._views.shape[0] - 1).tolist())
                self._starts[key] = planes if key[1] or planes is None else planes[0]
                for each in (key, *((index, False) for index in members)):
                    self._tasks.forget(each)

    def run(self, iterations: int, receive: Callable[[int, Slice | None], None]) -> list[Warning]:
        """Iterate, and return the warnings. `receive` gets each slice, or None if it is masked."""
        report = Report(UserWarning)

        def take(finished: Slice) -> None:
            if finished.reason == _MASKED:
                self._slices.pop(finished.index, None)
                return receive(finished.index, None)
            self._slices[finished.index] = finished
            receive(finished.index, finished)
            # One iteration is ASTRA's default, and hardly the user's choice.
            report.add(finished, to_be_continued=iterations > 0 and finished.iterations > 1)

        self.__dict__.pop("result", None)
        plan = replace(self._plan, iterations=iterations)
        solve = functools.partial(_unless_idle, solving.solve if self._client else self._solve)
        run_volume(plan, self.source, self.division, take, client=self._client, solve=solve)
        found = report.warnings()
        if self._slices and len(report.lost) == len(self._slices):
            raise ValueError(" ".join(map(str, found)))
        if (replayed := self._tasks.replayed) and not self._told_of_replays:
            self._told_of_replays = True
            found.append(
                UserWarning(
                    f"{named(replayed)} could not be kept between runs, and repeated the earlier "
                    "iterations. One run, or a larger MemoryBudget, gives the same result sooner."
                )
            )
        return found

    @property
    def masked(self) -> bool:
        """Whether the last run found no voxel inside the mask."""
        return not self._slices

    @functools.cached_property
    def result(self) -> StackResult:
        """What the runs so far have found."""
        return assembled(self._views, self._slices, self._tasks.results())

    def _solve(self, plan: Plan, task: Task) -> list[Slice]:
        if (key := (task.index, bool(task.members))) in self._starts:
            task = replace(task, options={**task.options, "initial": self._starts[key]})
        if plan.maker.option("callback") and not plan.by_slice:
            plan = plan.with_options(callback=functools.partial(self._show, task))
        return self._tasks.solve(plan, task)

    def _show(self, task: Task, record: Any, mean: np.ndarray) -> None:
        """Call back with the whole volume, in which a task has just changed its part."""
        if task.members != tuple(self.source.indices):
            if not self._shown.size:
                self._shown = np.zeros(self._views.shape, np.float32)
            kept = list(task.kept)
            self._shown[kept] = mean[np.subtract(kept, task.members[0])] if task.members else mean
            mean = self._shown.copy()
        self._plan.maker.option("callback")(record, mean)


def _why_idle(plan: Plan, task: Task) -> str:
    mask = plan.option(task, "mask")
    if mask is not None and not np.any(mask):
        return _MASKED
    return "" if usable_rays(plan, task).any() else "It has no usable ray."


def _unless_idle(solve: Solve, plan: Plan, task: Task) -> list[Slice]:
    reason = _why_idle(plan, task)
    return marked(plan, task, NO_DATA, reason) if reason else solve(plan, task)
