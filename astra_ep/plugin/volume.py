"""The reconstruction of 3D data, as tasks for the driver of slices."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from astra_ep.loop import Result
from astra_ep.operators import Operator
from astra_ep.options import Options
from astra_ep.plugin.canvas import EMPTY_MASK, Canvas
from astra_ep.recipe import Recipe
from astra_ep.volumes.layouts import FixedLayout
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.report import Report, named
from astra_ep.volumes.resumable import ResumableSlices
from astra_ep.volumes.runner import run_slices
from astra_ep.volumes.slices import NO_DATA, Slice, Task
from astra_ep.volumes.solving import marked

_BY_SLICE = ("bounds", "mask", "initial", "ray_mask", "weights")


class VolumeWork:
    """Slices, of which the k-th is seen by the detector row `rows[k]`.

    A slice that the script has edited starts afresh from there, and the others go on.
    """

    def __init__(
        self,
        sinograms: np.ndarray,
        rows: np.ndarray,
        operator: Operator,
        recipe: Recipe,
        canvas: Canvas,
    ) -> None:
        self._sinograms, self._canvas = sinograms[rows], canvas
        self._options = list(_options_by_slice(recipe.options, operator, rows, len(sinograms)))
        self._plan = Plan(FixedLayout(operator), recipe.changed(**dict.fromkeys(_BY_SLICE)))
        self._slices = ResumableSlices()
        self._tasks: dict[int, Task] = {}
        self._states: dict[int, int] = {}  # of the planes that the tasks go on from
        self._told_of_replays = False
        for index, options in enumerate(self._options):
            if canvas.inside(options).any() and self._has_rays(index):
                # Options that cannot work are refused now, as for 2D data.
                empty = np.zeros(operator.sinogram_shape)
                replace(recipe, options=options).solver(empty, operator, lambda _: None)
                break

    @property
    def result(self) -> list[Result | None]:
        """The last result of each slice."""
        return [self._slices.result(index) for index in range(len(self._options))]

    def run(self, iterations: int) -> None:
        """Iterate on the slices, and write each as soon as it is done."""
        plan, report = replace(self._plan, iterations=iterations), Report(UserWarning)

        def receive(finished: Slice) -> None:
            self._write(finished.index, finished)
            # One iteration is ASTRA's default, and hardly the user's choice.
            report.add(finished, to_be_continued=iterations > 0 and finished.iterations > 1)

        tasks, unmasked = [], 0
        for index, options in enumerate(self._options):
            if not self._canvas.inside(options).any():
                self._write(index, None)
                continue
            unmasked += 1
            task = self._task(index)
            if self._has_rays(index):
                tasks.append(task)
            else:
                receive(marked(plan, task, NO_DATA, "It has no usable ray."))
        run_slices(plan, tasks, len(tasks), receive, solve=self._slices.solve)
        found = report.warnings()
        if not unmasked:
            found.append(UserWarning(EMPTY_MASK))
        elif len(report.lost) == unmasked:
            raise ValueError(" ".join(map(str, found)))
        if (replayed := self._slices.replayed) and not self._told_of_replays:
            self._told_of_replays = True
            found.append(
                UserWarning(
                    f"{named(replayed)} could not be kept between runs, and repeated the earlier "
                    "iterations. One run, or a larger MemoryBudget, gives the same result sooner."
                )
            )
        for warning in found:
            warnings.warn(warning, stacklevel=2)

    def _task(self, index: int) -> Task:
        options = self._options[index]
        if (state := self._canvas.state(index, options)) != self._states.get(index):
            own = {name: getattr(options, name) for name in _BY_SLICE}
            own["initial"] = self._canvas.start(index, options, warnings.warn)
            self._slices.forget(index)
            self._tasks[index] = Task(index, self._sinograms[index], options=own)
            self._states[index] = state
        return self._tasks[index]

    def _write(self, index: int, finished: Slice | None) -> None:
        self._canvas.write(index, finished, self._options[index])
        self._states[index] = self._canvas.state(index, self._options[index])

    def _has_rays(self, index: int) -> bool:
        usable, options = np.isfinite(self._sinograms[index]), self._options[index]
        for factor in (options.ray_mask, options.weights):
            if factor is not None:
                usable &= factor != 0
        return bool(usable.any())


def _options_by_slice(
    options: Options, operator: Operator, rows: np.ndarray, row_count: int
) -> Iterator[Options]:
    """Give each slice its own plane of each 3D array; a 2D array serves all slices."""

    def plane(name: str, value: Any, index: int, shape: tuple[int, ...]) -> Any:
        if np.shape(value) == shape:
            return value[index]
        if (
            value is None
            or np.shape(value) == shape[1:]
            or (name == "bounds" and not np.ndim(value))
        ):
            return value
        raise ValueError(f"{name} has shape {np.shape(value)}; it needs {shape} or {shape[1:]}.")

    volume, sinograms = (len(rows), *operator.image_shape), (row_count, *operator.sinogram_shape)
    for index, row in enumerate(rows):
        initial = plane("initial", options.initial, index, volume)
        yield replace(
            options,
            bounds=options.bounds
            and tuple(plane("bounds", b, index, volume) for b in options.bounds),
            mask=plane("mask", options.mask, index, volume),
            initial=initial if initial is not None and np.ptp(initial) > 0 else None,
            ray_mask=plane("ray_mask", options.ray_mask, row, sinograms),
            weights=plane("weights", options.weights, row, sinograms),
        )
