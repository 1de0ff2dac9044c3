"""What a run will take. Its time comes from a run on a small copy of the problem, here and now."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from astra_ep.box import BoxSolver
from astra_ep.checks import ON_RAYS, ON_VOXELS
from astra_ep.display import printable
from astra_ep.ep.defaults.volumes import needs_slices
from astra_ep.operators import Operator
from astra_ep.operators.orbit import density
from astra_ep.operators.projection import Projection
from astra_ep.problem import Problem
from astra_ep.recipe import Recipe
from astra_ep.rough import binned_data, binned_views
from astra_ep.runtime.threads import ThreadPool, usable_cores
from astra_ep.scans.scan import Scan
from astra_ep.volumes import tasks
from astra_ep.volumes.run import VolumeRun
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.survey import thin_slab

_SLICES, _VOXELS = 8, 2**17  # of the copy; the latter for each thread, up to `_THREADS`
_THREADS, _DENSE_VIEWS, _FEW_VIEWS = 16, 72, 12
_PATIENCE = 10  # seconds, after which a run is cut short
_USUAL = 30  # iterations that such a run is taken to need, or more
_RESULT_BYTES = 29  # a voxel, with the correlations


@dataclass(frozen=True, repr=False)
class Estimate:
    """The `seconds` and the peak `gib` of a run in so many `slabs`, and the size of its result.

    The command keeps the result on disk, and `reconstruct` in memory, beside the `gib`.
    """

    seconds: float
    gib: float
    result_gib: float
    shape: tuple[int, ...]
    slabs: int
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        amount, unit = next(
            (self.seconds / size, unit)
            for size, unit in ((3600, "hours"), (60, "minutes"), (1, "seconds"))
            if self.seconds > 1.5 * size or size == 1
        )
        size, parts = " x ".join(map(str, self.shape)), f" in {self.slabs} parts" * (self.slabs > 1)
        return "\n".join([
            *self.notes,
            f"A result of {size}{parts}, up to {self.result_gib:.2g} GiB",
            f"About {amount:.{int(amount < 10)}f} {unit}, and {self.gib:.2g} GiB of memory",
        ])  # fmt: skip


def estimate(
    sinogram: ArrayLike | Scan, operator: Any = None, algorithm: str = "EP_DIFF", **keywords: Any
) -> Estimate:
    """Return the ``seconds`` and the ``gib`` that `reconstruct` would take with these arguments.

    It reads the data once, to plan the slabs, and times a small copy of the problem here.
    """
    problem = Problem(sinogram, operator, algorithm, **keywords)
    if problem.views is not None:
        return _of_volume(problem)
    recipe, operator = problem.recipe, problem.operator
    shape = tuple(s.stop - s.start for s in recipe.box) or operator.image_shape
    seconds = _seconds(problem.data, operator, recipe, problem.iterations)
    matrix = getattr(operator, "nbytes", 0)
    peak = recipe.task_bytes(operator.image_shape, operator.ray_count) + matrix
    return Estimate(seconds, peak / 2**30, _gib(shape), shape, 1, ())


def _of_volume(problem: Problem) -> Estimate:
    volume = problem.volume()
    seconds, plan = _timed(lambda: volume.plan)
    source, peak = volume.source, 0.0
    for alone in (False, True):
        if slabs := [slab for slab in plan.slabs if slab.alone == alone]:
            sizes = (volume.job.recipe.task_bytes(*source.size(s.slices, alone)) for s in slabs)
            peak = max(peak, volume.at_once(slabs) * max(sizes))
            seconds += _of_slabs(volume, slabs, problem.iterations)
    notes = (*(problem.scan.notes if problem.scan else ()), *source.warned, *plan.notes)
    shape, notes = volume.shape, tuple(map(printable, notes))
    return Estimate(seconds, peak / 2**30, _gib(shape), shape, len(plan.slabs), notes)


def _of_slabs(volume: VolumeRun, slabs: list[Slab], iterations: int) -> float:
    """Return the time of some slabs, or single slices, by the one with data nearest the middle."""
    source, at_once, profile = volume.source, volume.at_once(slabs), volume.plan.profile
    job = volume.job.with_options(threads=(volume.job.recipe.threads or 1) // at_once)
    for slab in sorted(slabs, key=lambda slab: abs(min(slab.kept) - source.count / 2)):
        among, start = range(min(slab.kept), max(slab.kept) + 1), perf_counter()
        thin = slab if slab.alone else thin_slab(source, job.recipe, among, _SLICES, profile)
        (task,) = source.tasks([thin])
        reading = 0 if slab.alone else perf_counter() - start
        if not tasks.idle(job, task) and np.nan_to_num(task.data).any():
            recipe, operator = job.problem(task)
            solving = _seconds(task.data, operator, recipe, iterations)
            repeats = sum(len(each.slices) for each in slabs) / len(thin.slices)
            survey = solving / 2 * (len(slabs) > 1 and not slab.alone)
            side_by_side = at_once * min(volume.workers, len(slabs))
            return survey + repeats * (reading + solving / side_by_side)
    return 0.0


def _seconds(data: np.ndarray, operator: Operator, recipe: Recipe, iterations: int) -> float:
    """Return the time of one solver. Projections are timed at full size, and the rest is scaled."""
    recipe, before = recipe.changed(callback=None, progress=False), 0.0
    if recipe.box:
        for _ in range(2):  # the first loads the kernels
            before, solver = _timed(lambda: recipe.runner(data, operator, lambda _: None))
        assert isinstance(solver, BoxSolver)
        data, operator, options = solver.problem
        recipe = Recipe(recipe.algorithm, options)
    most = _VOXELS * min(recipe.threads or usable_cores(), _THREADS)
    factor, views = round(math.sqrt(operator.pixel_count / most)), operator.views
    if views is None or factor < 2 or needs_slices(recipe.options):
        return before + _run(data, operator, recipe, iterations)
    # Its views are as dense as the scan's, so it starts and stops in the same way.
    step = len(views.vectors) // (_DENSE_VIEWS if density(views) else _FEW_VIEWS)
    some = slice(None, None, max(1, min(step, factor)))
    frames = np.ma.filled(np.asanyarray(data, np.float32), np.nan).reshape(views.data_shape)
    small = _Clocked(
        binned_views(replace(views, vectors=views.vectors[some]), factor, 1),
        recipe.threads,
        len(operator.image_shape),
    )
    bounds = [each if np.isscalar(each) else None for each in recipe.options.bounds or (None,) * 2]
    flaws = recipe.options.calibrate if isinstance(recipe.options.calibrate, str) else "none"
    arrays = dict.fromkeys((*ON_VOXELS, *ON_RAYS)) | {"bounds": bounds}
    data = binned_data(frames[:, some], factor, 1).ravel()
    seconds = _run(data, small, recipe.changed(calibrate=flaws, **arrays), iterations)
    with ThreadPool(recipe.threads).active():
        image = np.ones(operator.pixel_count, np.float32)
        pair = min(_timed(lambda: operator.normal(image))[0] for _ in range(2))
    rest = max(seconds - sum(small.times), 0) * operator.pixel_count / small.pixel_count
    return before + rest + pair * len(small.times) / 2


class _Clocked(Projection):
    """It keeps the time of each projection."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.times: list[float] = []

    def _apply(self, *arguments: Any) -> np.ndarray:  # type: ignore[override]
        seconds, values = _timed(lambda: Projection._apply(self, *arguments))
        self.times.append(seconds)
        return values


class _TooLongError(Exception):
    """Ends a run that has shown its pace. The argument counts its iterations."""


def _run(data: np.ndarray, operator: Operator, recipe: Recipe, iterations: int) -> float:
    def watch(record: Any, _: np.ndarray) -> None:
        if perf_counter() - start > _PATIENCE:
            raise _TooLongError(record.iteration)

    recipe.solver(data, operator, lambda _: None).run(2)  # which loads or compiles the kernels
    times: list[float] = getattr(operator, "times", [])
    times.clear()
    start = perf_counter()
    try:
        recipe.changed(callback=watch).solver(data, operator, lambda _: None).run(iterations)
    except _TooLongError as stop:
        done = max(stop.args[0], 1)
        repeats = min(max(_USUAL, 2 * done), iterations or math.inf) / done
        times *= round(repeats)
        return (perf_counter() - start) * repeats
    return perf_counter() - start


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start, answer = perf_counter(), call()
    return perf_counter() - start, answer


def _gib(shape: tuple[int, ...]) -> float:
    return _RESULT_BYTES * math.prod(shape) / 2**30
