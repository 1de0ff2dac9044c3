"""Give each task its part of a calibration, and put the parts' calibrations together again."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from astra_ep.measurement import Rays
from astra_ep.measurement.calibration.known import Known
from astra_ep.measurement.resampling import LOBES, Warp
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.slices import Task
from astra_ep.volumes.sources import Stack, usable_rays

_ROWS_AT_ONCE = 32


class Corrected(Stack):
    """Another source, whose views are moved back across the rows by any ``lifts``."""

    def __init__(self, source: Stack, plan: Plan, known: Known, lifts: np.ndarray | None) -> None:
        super().__init__(source.indices, source.read)
        self._source, self._plan, self._known, self._lifts = source, plan, known, lifts
        self.separable, self.aligned, self.beyond = source.separable, source.aligned, source.beyond
        self.warned, self.height = source.warned, source.height

    def slab(self, slab: Slab) -> Task:
        task = self._source.slab(slab)
        if self._lifts is not None:
            rays = self._lifted(slab.members)
            order = np.argsort(task.own_rows)  # the detector may be upside down
            task = _with_rays(task, *(each[order] for each in rays))
        return self._calibrated(task)

    def widened(self, slices: range) -> range:
        return self._source.widened(slices)

    def row_count(self, slices: range) -> int:
        return self._source.row_count(slices)

    def read(self, indices: Sequence[int]) -> Iterator[Task]:
        if self._lifts is None:
            yield from map(self._calibrated, self._source.read(indices))
            return
        blocks = itertools.groupby(indices, lambda k: self._places[k] // _ROWS_AT_ONCE)
        for block in (list(group) for _, group in blocks):
            for task, *rays in zip(self._source.read(block), *self._lifted(block), strict=True):
                yield self._calibrated(_with_rays(task, *rays))

    def _calibrated(self, task: Task) -> Task:
        known = self._known.for_rows(*task.detector_rows)
        return replace(task, options={**task.options, "calibrate": known}, lifts=self._lifts)

    def _lifted(self, indices: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the sinograms of some slices, and which of their rays were measured."""
        assert self._lifts is not None
        places = np.array([self._places[index] for index in indices])
        reach = int(abs(self._lifts).max()) + LOBES + 1
        first = max(places.min() - reach, 0)
        tasks = list(self._source.read(self.indices[first : places.max() + reach + 1]))
        data = np.array([task.sinogram for task in tasks], np.float32)
        usable = np.array([usable_rays(self._plan, task) for task in tasks], np.float32)
        warp = Warp(np.outer(self._lifts, [1, 0]))
        lifted, weights = warp.of_rays(Rays(np.nan_to_num(data), usable))
        lifted[warp.apply(np.isfinite(data).astype(np.float32), 1) < 0.5] = np.nan
        return lifted[places - first], weights[places - first] > 0.5


def _with_rays(task: Task, sinogram: np.ndarray, measured: np.ndarray) -> Task:
    options = {**task.options, "ray_mask": measured | np.isnan(sinogram)}
    return replace(task, sinogram=sinogram, options=options)


def merged(parts: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the calibration of the whole detector. Where parts differ, the tallest is right."""
    whole: dict[str, Any] = {}
    for part in sorted(filter(None, parts), key=lambda part: part["rows"][1] - part["rows"][0]):
        own = dict(part)
        first, last, height = own.pop("rows")
        if "rings" in own:
            rings = whole.get("rings", np.zeros((height, own["rings"].shape[1]), np.float32))
            rings[first:last], own["rings"] = own["rings"], rings
        if lean := np.tan(own.get("roll", 0)) * (first + last - height) / 2:
            own["axis"] = own.get("axis", 0) - lean
        whole |= own
    return whole | {name: float(whole[name]) for name in whole.keys() & {"axis", "roll"}}
