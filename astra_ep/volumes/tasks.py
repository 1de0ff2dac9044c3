"""From a slab's data to its slices, in one run or in several."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.checks import ON_RAYS
from astra_ep.ep import status
from astra_ep.ep.status import ConvergenceWarning
from astra_ep.geometry.views import Views
from astra_ep.geometry.volumes import VolumeOperator
from astra_ep.measurement.calibration.known import Known
from astra_ep.measurement.sinogram import LOST_RAYS, lost_rays_note
from astra_ep.operators import Operator
from astra_ep.outputs.contents import VOLUMES
from astra_ep.outputs.packing import packed
from astra_ep.parts import Part
from astra_ep.recipe import Recipe, Runner
from astra_ep.result import Result
from astra_ep.volumes import slices
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.slices import Slice

_STATUSES = {
    status.CONVERGED: slices.CONVERGED,
    status.NO_DATA: slices.CONVERGED,  # an all-zero sinogram, which has an image
    status.ITERATION_LIMIT: slices.UNCONVERGED,
    status.COLLAPSED: slices.COLLAPSED,
    status.DIVERGED: slices.DIVERGED,
}


@dataclass(frozen=True)
class Task:
    """A slab with the `data` of some detector `rows`, and its parts of the `options`."""

    slab: Slab
    data: np.ndarray
    views: Views
    rows: range
    options: Mapping[str, Any]
    own_rows: tuple[int, ...]  # each slice's place in the data, if it has one

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its grid."""
        return self.views.shape[self.slab.alone :]


def show_slices(callback: Callable[..., Any], task: Task, record: Any, mean: np.ndarray) -> None:
    """Call back with each slice that a task owns."""
    for index in task.slab.kept if task.slab.alone else task.slab.owned:
        callback(record, mean if task.slab.alone else mean[index - task.slab.slices.start])


@dataclass(frozen=True)
class Job:
    """What all tasks of a volume have in common. It travels to Dask's workers.

    Zero `iterations` run to convergence. Each slice is cut to `crop`, and gets the `notes` and the
    warnings in `warned`. The recipe's calibration is of a detector of this `height`, beside the
    `lifts` that were undone in reading. Slices get their errors and probabilities only if they are
    wanted `in_full`. Setting `stop` ends the tasks in progress.
    """

    recipe: Recipe
    crop: tuple[slice, ...]
    height: int
    iterations: int = 0
    notes: tuple[str, ...] = ()
    warned: tuple[str, ...] = ()
    lifts: np.ndarray | None = None
    in_full: bool = False
    show: Callable[[Callable[..., Any], Task, Any, np.ndarray], None] = show_slices
    stop: threading.Event | None = None

    def with_options(self, **options: Any) -> Job:
        """Return the job with other values of these options."""
        return replace(self, recipe=self.recipe.changed(**options))

    def problem(self, task: Task) -> tuple[Recipe, Operator]:
        """Return a task's recipe and operator, unless it is too large to be worth building that."""
        recipe = self.recipe.changed(**task.options)
        if isinstance(known := recipe.options.calibrate, Known):
            recipe = recipe.changed(calibrate=known.for_rows(task.rows, self.height))
        if task.slab.alone:
            return recipe, recipe.operator(task.views.slice_projector())
        recipe.check_size(task.shape, task.data.size)
        return recipe, VolumeOperator(task.views)

    @property
    def kept(self) -> tuple[slice, ...]:
        """What is kept of each slice that a solver returns. One for a box has cut it already."""
        return tuple(slice(0, None) for _ in self.crop) if self.recipe.box else self.crop

    def check(self, task: Task) -> None:
        """Raise if a task's options do not suit even an empty sinogram."""
        recipe, operator = self.problem(task)
        recipe.runner(np.zeros_like(task.data), operator, lambda _: None)


Solve = Callable[[Job, Task], list[Slice]]
Solved = tuple[Slab, list[Slice]]


def solve(job: Job, task: Task) -> list[Slice]:
    """Reconstruct a task, and keep only what can travel.

    Its own failure is marked; a mistake in the options is raised.
    """
    return [
        each if packed(each.errors) else replace(each, errors=None)
        for each in TaskRun().advance(job, task)
    ]


def on_threads(
    job: Job, tasks: Iterable[Task], solve: Solve, at_once: int
) -> Generator[Solved, None, None]:
    """Yield each task's slices in order. Closing the generator stops the tasks in progress."""

    def solved(task: Task) -> Solved:
        return task.slab, solve(job, task)

    if at_once == 1:
        yield from map(solved, tasks)
        return
    stop, running = threading.Event(), deque[Future[Solved]]()
    threads = (job.recipe.threads or at_once) // at_once
    job = replace(job.with_options(threads=threads, progress=False), stop=stop)
    pool = ThreadPoolExecutor(at_once)
    try:
        for task in tasks:
            running.append(pool.submit(solved, task))
            if len(running) == 2 * at_once:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def usable_rays(data: np.ndarray, options: Mapping[str, Any]) -> np.ndarray:
    """Return the rays that are finite, and that no option leaves out."""
    usable = np.isfinite(data)
    for name in options.keys() & ON_RAYS:
        usable &= np.not_equal(options[name], 0)
    return usable


def idle(job: Job, task: Task) -> list[Slice]:
    """Return a task's slices if there is nothing to solve, and else none."""
    mask = task.options.get("mask")
    if mask is not None and not mask[(..., *job.recipe.box)].any():
        return [replace(each, masked=True) for each in blank(job, task, slices.CONVERGED, fill=0)]
    if usable_rays(task.data, task.options).any():
        return []
    reason = "Every ray is NaN, infinite or left out, so it has no usable ray."
    return blank(job, task, slices.NO_DATA, reason)


def blank(
    job: Job, task: Task, outcome: str, reason: str = "", fill: float = np.nan
) -> list[Slice]:
    """Return a task's slices without images."""
    image, notes = np.full(task.shape[-2:], fill, np.float32)[job.crop], (reason,) * bool(reason)
    return [
        Slice(index, outcome, image, image, notes=notes, reason=reason, share=share)
        for index, share in task.slab.kept.items()
    ]


class _Stopped(BaseException):
    """Ends a task whose result nobody is waiting for."""


class _Listener:
    """A solver's callback. It outlives a run, so each run tells it whom to follow."""

    following: tuple[Job, Task]
    replaying = False

    def __call__(self, record: Any, mean: np.ndarray) -> None:
        job, task = self.following
        if job.stop and job.stop.is_set():
            raise _Stopped
        if (callback := job.recipe.options.callback) and not self.replaying:
            job.show(callback, task, record, mean[..., job.kept[0], job.kept[1]])


class TaskRun:
    """The reconstruction of one task, which can go on from where it stopped.

    Its `solver` may be dropped between runs. The next run then replays the earlier iterations,
    without repeating their callbacks or warnings.
    """

    def __init__(self) -> None:
        self.result: Result | None = None
        self.solver: Runner | None = None
        self.replayed = False
        self._done = 0  # the iterations that bring a new solver to the same state
        self._listener = _Listener()
        self._raised: list[Warning] = []
        self._warned: list[str] = []
        self._reason = ""

    def advance(self, job: Job, task: Task) -> list[Slice]:
        """Do the job's iterations. A slice's `warned` holds only what is new."""
        if found := idle(job, task):
            return found
        if self.result is None or not self.result.converged:
            recipe, operator = job.problem(task)
            try:
                self.result = self._iterate(job, task, recipe, operator)
            except Exception as error:
                self.result = None
                # Raise what would fail every task alike, and the first one's unsuitable arrays.
                job.check(task if 0 in task.slab.kept else replace(task, options={}))
                return blank(job, task, slices.FAILED, f"{type(error).__name__}: {error}")
        return self._slices(job, task, self.result)

    def _iterate(self, job: Job, task: Task, recipe: Recipe, operator: Operator) -> Result:
        # A solver that is interrupted has done unknown iterations, and is not kept.
        solver, self.solver = self.solver, None
        self.result = self.result and replace(self.result, _sampler=None)
        self._listener.following = job, task
        if solver is None:
            listener = self._listener if recipe.options.callback or job.stop else None
            recipe = recipe.changed(callback=listener)
            solver = recipe.runner(task.data, operator, self._raised.append)
            if self._done:
                self._listener.replaying = self.replayed = True
                solver.run(self._done)
                self._raised.clear()
        self._listener.replaying = False
        result = solver.run(job.iterations)
        self.solver, self._done = solver, result.iterations
        return result

    def _slices(self, job: Job, task: Task, result: Result) -> list[Slice]:
        outcome, known = _STATUSES[result.status], len(self._warned)
        for warning in (*map(UserWarning, job.warned), *self._raised):
            if isinstance(warning, ConvergenceWarning) and not result.converged:
                self._reason = str(warning)
            elif str(warning) not in self._warned:
                self._warned.append(str(warning))
        self._raised.clear()
        reason = self._reason if outcome in slices.UNSOUND else ""
        notes = dict.fromkeys((*job.notes, *result.notes, *self._warned, reason))
        names = [name for name in VOLUMES if job.in_full or name != "probabilities"]
        volumes = {name: each for name in names if (each := getattr(result, name)) is not None}
        corner, found = (-task.slab.slices.start, *(span.start for span in job.kept)), []
        for index, share in task.slab.kept.items():
            place = index - task.slab.slices.start
            part: Any = (..., *job.kept) if task.slab.alone else (..., place, *job.kept)
            # A part that waits for another must not keep its whole slab alive.
            entries = {
                n: each[part].astype(VOLUMES[n], copy=share < 1) for n, each in volumes.items()
            }
            if job.in_full and result._sampler:
                entries["errors"] = Part(result._sampler, result.mean.shape, corner, (index,))
            found.append(
                Slice(
                    index,
                    outcome,
                    iterations=result.iterations,
                    parameters=result.parameters,
                    notes=_of_slice(task, place, notes),
                    warned=_of_slice(task, place, self._warned[known:]),
                    reason=reason,
                    share=share,
                    **entries,
                )
            )
        if calibration := _calibration(job, task, result):
            found[0] = replace(found[0], calibrations=[calibration])
        return found


def _of_slice(task: Task, place: int, texts: Iterable[str]) -> tuple[str, ...]:
    """Return a task's notes, with a slab's count of lost rays replaced by the slice's own."""
    found: list[str] = []
    for text in filter(None, texts):
        if task.own_rows and not task.slab.alone and text.endswith(LOST_RAYS):
            found += map(str, lost_rays_note(~np.isfinite(task.data[task.own_rows[place]])))
        else:
            found.append(text)
    return tuple(found)


def _calibration(job: Job, task: Task, result: Result) -> dict[str, Any]:
    found = dict(result.calibration)
    if job.lifts is not None:
        found["shifts"] = found.get("shifts", 0) + np.outer(job.lifts, [1, 0])
    return found and {**found, "rows": (task.rows.start, task.rows.stop, job.height)}
