"""The command's slabs of a cone-beam scan."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

import numpy as np

from astra_ep.cli.job import Job
from astra_ep.options import Options
from astra_ep.scans.cone_scan import ConeScan
from astra_ep.volumes.layouts import ViewsLayout
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.slices import Task
from astra_ep.volumes.sources import ON_RAYS, ON_VOXELS, Arrays, Stack
from astra_ep.volumes.store import fingerprint

_ROWS_AT_ONCE = 16
_AROUND = 2  # slices on either side of the one that parameters are learned on


class ConeJob(Job):
    """Rays cross from slice to slice, so every slice counts as depending on all the data."""

    def __init__(self, args: argparse.Namespace, options: Options, selection: ConeScan) -> None:
        super().__init__(args, options, selection)
        arrays = {name: getattr(options, name) for name in (*ON_VOXELS, *ON_RAYS)}
        self._arrays = Arrays(selection, selection.geometry, arrays, options.extend_grid)
        maker = self._plan.maker.changed(**dict.fromkeys(arrays))
        self._plan = Plan(
            ViewsLayout(selection.geometry, selection.padding), maker, self._plan.iterations
        )
        self._data = selection
        if args.share_parameters == "auto":
            self._sources = [selection.central_slice]

    def _teachers(self) -> list[Task]:
        (index,) = self._sources
        around = range(max(index - _AROUND, 0), min(index + _AROUND + 1, len(self._data.indices)))
        members = self._arrays.widened(around)
        shares = tuple(float(member == index) for member in members)
        return [self._arrays.slab(Slab(tuple(members), shares))]

    def _source(self, fingerprints: dict[int, str]) -> Stack:
        return self._arrays

    def _fingerprint(self, fingerprints: dict[int, str], rows: Sequence[int], stored: bool) -> None:
        used = self._arrays.used_rows
        blocks = (slice(k, min(k + _ROWS_AT_ONCE, used.stop)) for k in used[::_ROWS_AT_ONCE])
        whole = fingerprint(np.array([fingerprint(self._data[block]) for block in blocks]))
        fingerprints.update(dict.fromkeys(rows, whole))
