"""Where the tasks of a volume come from: a stack of sinograms, or 3D arrays and their views."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from astra_ep.geometry.views import Views
from astra_ep.volumes.ends import ends_note, hidden_slices
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.slabs import OVERLAP, Slab
from astra_ep.volumes.slices import Task

ON_VOXELS, ON_RAYS = ("bounds", "mask", "initial"), ("ray_mask", "weights")


class Rows(Protocol):
    """Data as (detector rows, views, columns), such as an array, which may be read on demand."""

    def __getitem__(self, index: Any, /) -> np.ndarray:
        """Take a slice of rows, or of rows and views. Separable data give single rows too."""


class Stack:
    """Slices that each have a sinogram of their own. `read` yields the tasks of some, in order."""

    separable = True
    """Whether a slice can be reconstructed alone."""

    aligned = True
    """Whether that uses all the rays through it."""

    beyond = (0, 0)
    """The hidden slices that there are before the first and after the last."""

    warned: tuple[str, ...] = ()

    def __init__(
        self, indices: Sequence[int], read: Callable[[Sequence[int]], Iterator[Task]]
    ) -> None:
        self.indices, self._reader, self.height = list(indices), read, len(indices)
        self._places = {index: place for place, index in enumerate(self.indices)}

    def read(self, indices: Sequence[int]) -> Iterator[Task]:
        """Yield the tasks of single slices."""
        for task in self._reader(indices):
            yield replace(task, detector_rows=(self._own(task.index), self.height))

    def _own(self, index: int) -> range:
        """Return the detector row of a slice."""
        return range(self._places[index], self._places[index] + 1)

    def slab(self, slab: Slab) -> Task:
        """Return a slab's task."""
        tasks = list(self.read(slab.members))
        starts = [task.options.get("initial") for task in tasks]
        options = {}
        if given := [start for start in starts if start is not None]:
            options["initial"] = np.array(
                [0 * given[0] if each is None else each for each in starts]
            )
        sinograms = np.array([task.sinogram for task in tasks])
        places = tuple(range(len(tasks)))
        rows = range(self._places[slab.members[0]], self._places[slab.members[-1]] + 1), self.height
        return Task(slab.name, sinograms, tasks[0].center, options, *slab, None, places, rows)

    def widened(self, slices: range) -> range:
        """Return the slices that the rays through these cross."""
        return slices

    def row_count(self, slices: range) -> int:
        """Return the detector rows that a slab of these slices takes."""
        return len(slices)


class Arrays(Stack):
    """3D data and their views. Of the options that are `arrays`, a 2D one serves every plane.

    `extend` is the option ``extend_grid``, and `warned` says what came of it.
    """

    def __init__(
        self, data: Rows, views: Views, arrays: Mapping[str, Any], extend: bool | None = False
    ) -> None:
        super().__init__(range(views.shape[0]), self._read)
        self._data, self._views, self._own_rows = data, views, views.own_rows()
        self._arrays = {
            name: tuple(_checked(name, each, views.shape) for each in value)
            if name == "bounds"
            else _checked(name, value, views.shape if name in ON_VOXELS else views.data_shape)
            for name, value in arrays.items()
            if value is not None
        }
        self.separable, self.height = self._own_rows is not None, views.detector[0]
        reach, count = views.row_reach(), views.shape[0]
        self.beyond = hidden_slices(data, views, reach, self._arrays, extend)
        self.warned = ends_note(self.beyond) if extend is None else ()
        self._reach = reach.clip(-self.beyond[0], count + self.beyond[1])
        self.aligned = self.separable and int(np.diff(self._reach).sum()) == count

    def arrays(self, slices: Any, rows: Any) -> dict[str, Any]:
        """Return the options' parts at these indices of the slices and of the detector's rows."""

        def part(values: Any, index: Any) -> Any:
            return values[index] if np.ndim(values) == 3 else values

        return {
            name: tuple(part(each, slices) for each in value)
            if name == "bounds"
            else part(value, slices if name in ON_VOXELS else rows)
            for name, value in self._arrays.items()
        }

    def slab(self, slab: Slab) -> Task:
        slices = range(slab.members[0], slab.members[-1] + 1)
        rows = self._rows(slices)
        own = slice(rows.start, rows.stop)
        # A hidden slice takes the mask, bounds and start of the nearest true one.
        nearest = np.clip(slices, 0, len(self.indices) - 1)
        options = self.arrays(nearest if any(self.beyond) else slice(slices[0], slices.stop), own)
        places = () if self._own_rows is None else self._own_rows[slices] - rows.start
        return Task(
            slab.name,
            self._data[own],
            None,
            options,
            *slab,
            rows,
            tuple(places),
            (rows, self.height),
        )

    def widened(self, slices: range) -> range:
        first, last = self._reach.T
        touching = self._reach[(first < slices.stop) & (last > slices.start) & (first < last)]
        return range(
            touching[:, 0].min(initial=slices.start), touching[:, 1].max(initial=slices.stop)
        )

    def row_count(self, slices: range) -> int:
        return len(self._rows(slices))

    @property
    def used_rows(self) -> range:
        """The detector rows that any slab may take."""
        below, above = np.minimum(self.beyond, OVERLAP)
        return self._rows(self.widened(range(-below, len(self.indices) + above)))

    def _rows(self, slices: range) -> range:
        """Return the detector rows whose rays stay within some slices."""
        first, last = self._reach.T
        inside = (first >= slices.start) & (last <= slices.stop) & (first < last)
        runs = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2).tolist()
        return max((range(*run) for run in runs), key=len, default=range(0))

    def _own(self, index: int) -> range:
        assert self._own_rows is not None
        return range(self._own_rows[index], self._own_rows[index] + 1)

    def _read(self, indices: Sequence[int]) -> Iterator[Task]:
        assert self._own_rows is not None
        for index in indices:
            row = self._own_rows[index]
            yield Task(index, self._data[row], options=self.arrays(index, row))


def usable_rays(plan: Plan, task: Task) -> np.ndarray:
    """Return the rays of a task that are finite, and that no option leaves out."""
    usable = np.isfinite(task.sinogram)
    for factor in (plan.option(task, name) for name in ON_RAYS):
        if factor is not None and np.shape(factor) in (usable.shape, usable.shape[-2:]):
            usable &= np.not_equal(factor, 0)
    return usable


def _checked(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    if np.shape(values) in (shape, shape[1:]) or (name == "bounds" and not np.ndim(values)):
        return values
    if np.shape(values) == (np.prod(shape),):
        return np.reshape(values, shape)
    raise ValueError(f"{name} has shape {np.shape(values)}; it needs {shape} or {shape[1:]}.")
