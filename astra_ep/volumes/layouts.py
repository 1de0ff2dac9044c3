"""Where the tasks of a volume lie: each one's operator, and the part of its grid that is kept."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import astra
import numpy as np

from astra_ep.geometry import operator_for
from astra_ep.geometry.building import cached_operator
from astra_ep.geometry.views import Views
from astra_ep.geometry.volumes import VolumeOperator
from astra_ep.operators import Operator
from astra_ep.volumes.slices import Task


class Layout(Protocol):
    """All that the driver knows of geometry."""

    @property
    def plane(self) -> tuple[int, ...]:
        """The rows and columns of a slice's grid."""

    @property
    def lines(self) -> tuple[int, int]:
        """The views, and the detector's columns."""

    @property
    def kept(self) -> tuple[slice, ...]:
        """The start and stop, in a slice's rows and columns, of what the volume gets."""

    def operator(self, task: Task, memory_bytes: int, threads: int | None) -> Operator:
        """Return the map from a task's grid to its rays."""


@dataclass(frozen=True)
class AxisLayout:
    """TomoPy's geometry: of the `columns`, k is k + 0.5 - `Task.center` from the axis.

    The axis is at the middle of the grid, which is `shape` with `padding` more pixels on either
    side, or a pair for the rows and the columns. They are cropped from the result.
    """

    theta: np.ndarray
    columns: int
    shape: tuple[int, int]
    padding: int | tuple[int, int] = 0

    @property
    def plane(self) -> tuple[int, ...]:
        return tuple(span.start + span.stop for span in self.kept)

    @property
    def lines(self) -> tuple[int, int]:
        return len(self.theta), self.columns

    @property
    def kept(self) -> tuple[slice, ...]:
        pads = np.broadcast_to(self.padding, 2).tolist()
        return tuple(slice(pad, pad + n) for n, pad in zip(self.shape, pads, strict=True))

    def operator(self, task: Task, memory_bytes: int, threads: int | None) -> Operator:
        shift = 0.0 if task.center is None else self.columns / 2 - task.center
        if count := len(task.members):
            # ASTRA's 3D volumes are its 2D images upside down, and so is a scan by opposite angles.
            views = astra.create_proj_geom("parallel3d", 1.0, 1.0, count, self.columns, -self.theta)
            return operator_for(
                astra.geom_postalignment(views, (shift, 0.0)),
                astra.create_vol_geom(*self.plane, count),
            )
        views = astra.create_proj_geom("parallel", 1.0, self.columns, self.theta)
        geometries = astra.geom_postalignment(views, shift), astra.create_vol_geom(*self.plane)
        return operator_for(*geometries, memory_bytes=memory_bytes, threads=threads)


@dataclass(frozen=True)
class ViewsLayout:
    """A 3D geometry. The `padding` pixels on every side of a slice are cropped."""

    views: Views
    padding: int = 0

    @property
    def plane(self) -> tuple[int, ...]:
        return self.views.shape[1:]

    @property
    def lines(self) -> tuple[int, int]:
        return len(self.views.vectors), self.views.detector[1]

    @property
    def kept(self) -> tuple[slice, ...]:
        return tuple(slice(self.padding, side - self.padding) for side in self.plane)

    def operator(self, task: Task, memory_bytes: int, threads: int | None) -> Operator:
        if task.rows is None:
            return cached_operator(self.views.slice_projector(), memory_bytes, threads)
        return VolumeOperator(
            self.views.part(range(task.members[0], task.members[-1] + 1), task.rows)
        )
