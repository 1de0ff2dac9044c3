"""The source of a volume: its data, their geometry, and the options that are arrays."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import astra
import numpy as np

from astra_ep.checks import ON_RAYS, ON_VOXELS, shaped
from astra_ep.geometry.views import Views
from astra_ep.measurement import Rays
from astra_ep.measurement.resampling import LOBES, Warp
from astra_ep.options import Options
from astra_ep.volumes.ends import ends_note, hidden_slices
from astra_ep.volumes.slabs import HIDDEN, Slab
from astra_ep.volumes.tasks import Task, usable_rays

_BLOCK_ROWS, _BLOCK_RAYS = 16, 2**25


class Rows(Protocol):
    """Data as (detector rows, views, columns), such as an array. They may be read on demand."""

    def __getitem__(self, index: Any, /) -> np.ndarray:
        """Take a slice of rows or, where rays cross from slice to slice, of rows and views."""


def parallel_views(theta: np.ndarray, rows: int, columns: int, plane: Sequence[int]) -> Views:
    """Return TomoPy's geometry, with a slice for each row and the axis in the middle."""
    # ASTRA's 3D volumes are its 2D images upside down, and so is a scan by opposite angles.
    views = astra.create_proj_geom("parallel3d", 1.0, 1.0, rows, columns, -theta)
    return Views.create(views, astra.create_vol_geom(*plane, rows))


class Projections:
    """Hands out a task for each slab, and reads no more than that needs.

    Parameters
    ----------
    options
        Of those that are arrays, a 2D one serves every plane.
    centers : optional
        For `parallel_views`, the axis in each row. Column k covers k to k + 1.
    padding : optional
        The rows and the columns on either side of a slice that are cropped from the result.
    names : optional
        The number by which the user knows each slice.

    Attributes
    ----------
    separable : bool
        Whether a slice can be reconstructed alone.
    aligned : bool
        Whether that uses all the rays through it.
    beyond : (int, int)
        The hidden slices before the first and after the last. `warned` tells of them.
    """

    def __init__(
        self,
        data: Rows,
        views: Views,
        options: Options,
        centers: Sequence[float] | None = None,
        padding: Sequence[int] = (0, 0),
        names: Sequence[int] | None = None,
    ) -> None:
        self._data, self.views, self.centers = data, views, centers
        self.count, *plane = views.shape
        self.crop = tuple(slice(pad, side - pad) for pad, side in zip(padding, plane, strict=True))
        self.names = names or range(self.count)
        self._arrays = {
            name: shaped(name, value, views.shape if name in ON_VOXELS else views.data_shape)
            for name in (*ON_VOXELS, *ON_RAYS)
            if (value := getattr(options, name)) is not None
        }
        self.own_rows, reach = views.own_rows(), views.row_reach()
        self.beyond = hidden_slices(data, views, reach, self._arrays, options.extend_grid)
        self.warned = ends_note(self.beyond) if options.extend_grid is None else ()
        self._reach = reach.clip(-self.beyond[0], self.count + self.beyond[1])
        self.separable = self.own_rows is not None
        self.aligned = self.separable and int(np.diff(self._reach).sum()) == self.count
        self._block = int(np.clip(_BLOCK_RAYS // np.prod(views.data_shape[1:]), 1, _BLOCK_ROWS))
        self._checksums: dict[int, int] = {}

    def widened(self, slices: range) -> range:
        """Return the slices that the rays through these cross."""
        first, last = self._reach.T
        touching = self._reach[(first < slices.stop) & (last > slices.start) & (first < last)]
        return range(
            touching[:, 0].min(initial=slices.start), touching[:, 1].max(initial=slices.stop)
        )

    def rows(self, slices: range) -> range:
        """Return the detector rows whose rays stay within some slices."""
        first, last = self._reach.T
        inside = (first >= slices.start) & (last <= slices.stop) & (first < last)
        runs = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2).tolist()
        return max((range(*run) for run in runs), key=len, default=range(0))

    def size(self, slices: range, alone: bool = False) -> tuple[tuple[int, ...], int]:
        """Return the shape of the grid of a slab, or of a slice alone, and the count of rays."""
        plane, (_, views, columns) = self.views.shape[1:], self.views.data_shape
        if alone:
            return plane, views * columns
        return (len(slices), *plane), len(self.rows(slices)) * views * columns

    def arrays(self, slices: Any, rows: Any) -> dict[str, Any]:
        """Return the options' parts at these indices of the slices and of the detector's rows."""
        return {
            name: _part(value, slices if name in ON_VOXELS else rows)
            for name, value in self._arrays.items()
        }

    def sinograms(self) -> Iterator[np.ndarray]:
        """Yield each row that a slab may take, with NaN for the rays that are left out."""
        below, above = np.minimum(self.beyond, HIDDEN)
        used = self.rows(self.widened(range(-below, self.count + above)))
        for first in used[:: self._block]:
            block = self._data[first : min(first + self._block, used.stop)]
            for row, sinogram in enumerate(block, first):
                self._checksums[row] = zlib.crc32(np.ascontiguousarray(sinogram).data)
                yield np.where(usable_rays(sinogram, self.arrays(0, row)), sinogram, np.nan)

    def checksums(self) -> np.ndarray:
        """Return a checksum of each of those rows. They are read unless they have been."""
        if not self._checksums:
            for _ in self.sinograms():
                pass
        return np.array(list(self._checksums.values()), np.uint32)

    def tasks(self, slabs: Iterable[Slab], lifts: np.ndarray | None = None) -> Iterator[Task]:
        """Yield the slabs' tasks, with each view moved back across the rows by its lift."""
        block, read = range(0), None  # single slices come from blocks, which are quicker to read
        for slab in slabs:
            if not slab.alone:
                rows = self.rows(slab.slices)
                yield self._task(slab, rows, *self._read(rows, lifts))
                continue
            assert self.own_rows is not None
            row = int(self.own_rows[slab.slices.start])
            if read is None or row not in block:
                block = range(self.views.detector[0])[row - row % self._block :][: self._block]
                read = self._read(block, lifts)
            own = (None if each is None else each[row - block.start].copy() for each in read)
            yield self._task(slab, range(row, row + 1), *own)

    def _task(self, slab: Slab, rows: range, data: Any, measured: Any) -> Task:
        first, own = slab.slices.start, slice(rows.start, rows.stop)
        if slab.alone:
            options = self.arrays(first, rows.start)
        elif any(self.beyond):  # a hidden slice takes the mask, bounds and start of the nearest
            options = self.arrays(np.clip(slab.slices, 0, self.count - 1), own)
        else:
            options = self.arrays(slice(first, slab.slices.stop), own)
        if measured is not None:
            options["ray_mask"] = measured
        own_start = self.centers is not None and np.ndim(self._arrays.get("initial", 0)) == 3
        if own_start and options["initial"].min() == options["initial"].max():
            del options["initial"]  # TomoPy's constant fill shows nothing
        views = self.views if slab.alone else self.views.part(slab.slices, rows)
        if self.centers is not None:
            vectors = views.vectors.copy()
            vectors[:, 1] += (views.detector[1] / 2 - self.centers[first]) * vectors[:, 2]
            views = replace(views, vectors=vectors)
        places = () if self.own_rows is None else self.own_rows[slab.slices] - rows.start
        return Task(slab, data, views, rows, options, tuple(places))

    def _read(self, rows: range, lifts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        """Return some rows and, if they were lifted, which of their rays were measured."""
        if lifts is None:
            return self._data[rows.start : rows.stop], None
        reach = int(abs(lifts).max()) + LOBES + 1
        around = slice(max(rows.start - reach, 0), min(rows.stop + reach, self.views.detector[0]))
        data, warp = np.asarray(self._data[around], np.float32), Warp(np.outer(lifts, [1, 0]))
        usable = usable_rays(data, self.arrays(0, around)).astype(np.float32)
        lifted, weights = warp.of_rays(Rays(np.nan_to_num(data), usable))
        lifted[warp.apply(np.isfinite(data).astype(np.float32), 1) < 0.5] = np.nan
        own = slice(rows.start - around.start, rows.stop - around.start)
        return lifted[own], (weights[own] > 0.5) | np.isnan(lifted[own])


def _part(values: Any, index: Any) -> Any:
    """Return some planes of an option. A single plane, or a number, serves all."""
    if isinstance(values, tuple):
        return tuple(_part(each, index) for each in values)
    return values[index] if np.ndim(values) == 3 else values
