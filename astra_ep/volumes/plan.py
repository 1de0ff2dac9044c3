"""What all slices of a volume have in common."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from astra_ep.loop import Result
from astra_ep.operators import Operator
from astra_ep.volumes.layouts import Layout

_BYTES_PER_PIXEL = 3000  # a slice's working memory, apart from the shared matrix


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
    def callback(self) -> Callable[..., Any] | None:
        """What to call after each iteration."""

    def changed(self, **options: Any) -> SolverMaker:
        """Return a copy with other values of these options."""

    def solver(
        self, sinogram: np.ndarray, operator: Operator, warn: Callable[[Warning], None]
    ) -> Solver:
        """Check the input, and return a solver that gives its warnings to `warn`."""


@dataclass(frozen=True)
class Plan:
    """How to run each slice. Zero `iterations` run to convergence.

    Every slice that has an image gets the `notes`. Setting `stop` ends the slices in progress.
    """

    layout: Layout
    maker: SolverMaker
    iterations: int = 0
    notes: tuple[str, ...] = ()
    stop: threading.Event | None = None

    def with_options(self, **options: Any) -> Plan:
        """Return the plan with other values of these options."""
        return replace(self, maker=self.maker.changed(**options))

    @property
    def working_bytes(self) -> int:
        """The budget's share for slices in progress; the matrix and waiting ones have the rest."""
        return self.maker.memory_bytes // 2

    @property
    def fitting(self) -> int:
        """How many slices may be in progress at once."""
        return max(1, self.working_bytes // (_BYTES_PER_PIXEL * self.layout.pixels))
