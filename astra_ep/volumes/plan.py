"""What all tasks of a volume have in common."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from astra_ep.measurement.calibration.known import Known
from astra_ep.operators import Operator
from astra_ep.result import Result
from astra_ep.volumes.layouts import Layout
from astra_ep.volumes.slices import Task

_BYTES_PER_PIXEL = 3000  # a slice's working memory, apart from the shared matrix
_SLAB_SHARE = 0.8  # of the budget; the rest is for the slabs that are read or written meanwhile


class Solver(Protocol):
    """A deterministic reconstruction, in which two short runs equal one long one."""

    def run(self, iterations: int) -> Result:
        """Do up to `iterations` more; 0 runs to convergence."""


class SolverMaker(Protocol):
    """An algorithm with its options. It pickles, since it travels to Dask's workers."""

    @property
    def threads(self) -> int | None:
        """The threads to use, if the user said."""

    @property
    def memory_bytes(self) -> int:
        """The memory budget. Unless the user gave it, it depends on where it is read."""

    @property
    def progress(self) -> bool | None:
        """Whether to show progress, if the user said."""

    @property
    def couple_slices(self) -> bool | None:
        """Whether to join neighbouring slices, if the user said."""

    @property
    def needs_slices(self) -> str:
        """Why the options are meant for single slices, in a clause; empty if they are not."""

    @property
    def wish(self) -> Known:
        """What the option ``calibrate`` stands for."""

    def plain(self) -> SolverMaker:
        """Return the default algorithm, with only the options that describe the scan."""

    def option(self, name: str) -> Any:
        """Return an option as it was given."""

    def volume_bytes(self, shape: tuple[int, ...], rays: int) -> float:
        """Estimate the memory that the reconstruction of a volume takes."""

    def check_size(self, shape: tuple[int, ...], rays: int) -> None:
        """Raise if no reconstruction of this size can fit the budget."""

    def changed(self, **options: Any) -> SolverMaker:
        """Return a copy with other values of these options."""

    def solver(
        self, sinogram: np.ndarray, operator: Operator, warn: Callable[[Warning], None]
    ) -> Solver:
        """Check the input, and return a solver that gives its warnings to `warn`."""


@dataclass(frozen=True)
class Plan:
    """How to run each task. Zero `iterations` run to convergence.

    Every slice that has an image gets the `notes`, and the warnings in `warned`. Setting `stop`
    ends the tasks in progress. With `by_slice`, the callback gets a slab's slices one by one.
    """

    layout: Layout
    maker: SolverMaker
    iterations: int = 0
    notes: tuple[str, ...] = ()
    stop: threading.Event | None = None
    by_slice: bool = True
    warned: tuple[str, ...] = ()

    def with_options(self, **options: Any) -> Plan:
        """Return the plan with other values of these options."""
        return replace(self, maker=self.maker.changed(**options))

    def option(self, task: Task, name: str) -> Any:
        """Return an option's value for a task."""
        return task.options.get(name, self.maker.option(name))

    def operator(self, task: Task) -> Operator:
        """Return a task's operator, unless the task is too large to be worth building it."""
        shape = (len(task.members), *self.layout.plane) if task.members else self.layout.plane
        self.maker.changed(mask=self.option(task, "mask")).check_size(shape, task.sinogram.size)
        return self.layout.operator(task, self.maker.memory_bytes, self.maker.threads)

    def check(self, task: Task) -> None:
        """Raise if a task's options do not suit even an empty sinogram."""
        maker = self.maker.changed(**task.options)
        maker.solver(np.zeros_like(task.sinogram), self.operator(task), lambda _: None)

    def slab_bytes(self, slices: int, rows: int) -> float:
        """Estimate the memory of a slab of so many slices and detector rows."""
        return self.maker.volume_bytes(
            (slices, *self.layout.plane), rows * math.prod(self.layout.lines)
        )

    def slab_room(self, default_budget: int | None = None) -> float:
        """Return the memory for slabs in progress, given another process's default budget."""
        given = self.maker.option("memory_budget") is not None
        return _SLAB_SHARE * (
            self.maker.memory_bytes if given or not default_budget else default_budget
        )

    def fitting(self, task: Task | None = None) -> int:
        """Return how many tasks like this one, or how many slices, may be in progress at once."""
        if task and task.members:
            return max(
                1, int(self.slab_room() / self.slab_bytes(len(task.members), len(task.sinogram)))
            )
        # The matrix, and the solvers that wait between runs, have the other half.
        return max(
            1, self.maker.memory_bytes // 2 // (_BYTES_PER_PIXEL * math.prod(self.layout.plane))
        )

    def spare_bytes(self, task: Task) -> int:
        """Return the memory for the matrix and the waiting solvers, beside tasks like this one."""
        if not task.members:
            return self.maker.memory_bytes // 2
        if min(task.shares) == 1:  # a slab that was not cut grows out of the solver that waits
            return int(
                self.maker.memory_bytes - self.slab_bytes(len(task.members), len(task.sinogram)) / 2
            )
        return int(self.maker.memory_bytes - self.slab_bytes(len(task.members), len(task.sinogram)))
