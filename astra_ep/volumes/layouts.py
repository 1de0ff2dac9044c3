"""Where the tasks of a volume lie: each one's operator, and the part of its grid that is kept."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import astra
import numpy as np

from astra_ep.geometry import operator_for
from astra_ep.operators import Operator
from astra_ep.volumes.slices import Task


class Layout(Protocol):
    """All that the driver knows of geometry. A task's grid may have any dimension."""

    @property
    def pixels(self) -> int:
        """The size of a task's grid, which decides how many tasks fit in memory."""

    def operator(self, task: Task, memory_bytes: int, threads: int | None) -> Operator:
        """Return the map from a task's grid to its rays."""

    def kept(self, task: Task) -> tuple[slice, ...]:
        """Return the start and stop, on each axis of a task's grid, of what the volume gets."""


@dataclass(frozen=True)
class AxisLayout:
    """TomoPy's geometry: column k of a sinogram is k + 0.5 - `Task.center` from the axis.

    The axis is at the middle of the grid, which is `shape` with `padding` more pixels on every
    side. They are cropped from the result.
    """

    theta: np.ndarray
    shape: tuple[int, int]
    padding: int = 0

    @property
    def pixels(self) -> int:
        return math.prod(self._padded)

    @property
    def _padded(self) -> list[int]:
        return [side + 2 * self.padding for side in self.shape]

    def operator(self, task: Task, memory_bytes: int, threads: int | None) -> Operator:
        columns = task.sinogram.shape[1]
        views = astra.create_proj_geom("parallel", 1.0, columns, self.theta)
        shift = 0.0 if task.center is None else columns / 2 - task.center
        geometries = astra.geom_postalignment(views, shift), astra.create_vol_geom(*self._padded)
        return operator_for(*geometries, memory_bytes=memory_bytes, threads=threads)

    def kept(self, task: Task) -> tuple[slice, ...]:
        return tuple(slice(self.padding, self.padding + side) for side in self.shape)


@dataclass(frozen=True)
class FixedLayout:
    """One operator for all tasks, whose whole grid is kept."""

    shared: Operator

    @property
    def pixels(self) -> int:
        return math.prod(self.shared.image_shape)

    def operator(self, task: Task, memory_bytes: int, threads: int | None) -> Operator:
        return self.shared

    def kept(self, task: Task) -> tuple[slice, ...]:
        return tuple(slice(0, side) for side in self.shared.image_shape)
