"""A scan as the source of a volume."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.options import Options
from astra_ep.recipe import Recipe
from astra_ep.scans.cone_scan import ConeScan
from astra_ep.scans.keywords import span
from astra_ep.scans.scan import Scan
from astra_ep.scans.source import Source
from astra_ep.volumes.plan import LEAST_SLAB, SLAB_SHARE
from astra_ep.volumes.projections import Projections, parallel_views


class Snapshot:
    """The state of some files, by which to notice that one is replaced, changed or removed."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._states: dict[Path, Any] = {}
        self.add(paths)

    def add(self, paths: Iterable[Path]) -> None:
        """Watch these too, from now on."""
        self._states = {path: _state(path) for path in paths} | self._states

    def check(self) -> None:
        """Raise if any has changed."""
        for path, state in self._states.items():
            if _state(path) != state:
                raise OSError(f"{path} changed during the run. Once it is final, run again.")


def _state(path: Path) -> tuple[int, ...] | None:
    with suppress(OSError):
        if stat.S_ISREG((found := os.stat(path)).st_mode):  # a folder changes with any output in it
            return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
    return None


class _Unchanged:
    """The rows of a scan, as long as its files stay as they were."""

    def __init__(self, scan: Scan, files: Snapshot) -> None:
        self._scan, self._files = scan, files

    def __getitem__(self, index: Any) -> np.ndarray:
        try:
            return self._scan[index]
        finally:
            self._files.check()


def check_budget(source: Source, recipe: Recipe) -> None:
    """Raise, by the header alone, if neither a thin slab nor a slice alone can fit."""
    given, (views, rows, columns) = source.given, source.scan.projections.shape
    side = given.size or columns
    if given.pad is None:  # a smaller slice is cut from the whole field of view
        side = max(side, columns)
    plane = tuple(max(1, each // given.bin) for each in (given.thickness or side, side))
    rays = len(span("--views", given.views, views)[:: given.every]) * (columns // given.bin)
    count = min(len(span("--slices", given.slices, rows)) // given.bin, LEAST_SLAB) or 1
    if recipe.volume_bytes((count, *plane), count * rays) > SLAB_SHARE * recipe.memory_bytes:
        mask = recipe.options.mask  # only the pixels inside it count
        recipe.check_size(mask.shape if mask is not None and mask.ndim == 2 else plane, rays)


def projections_of(scan: Scan, options: Options, files: Snapshot) -> Projections:
    """Return a scan's data with their geometry. They are read when they are needed."""
    data = _Unchanged(scan, files)
    if isinstance(scan, ConeScan):
        return Projections(data, scan.geometry, options, padding=scan.margins)
    count, plane = len(scan.rows), np.add(scan.shape, np.multiply(2, scan.margins)).tolist()
    views = parallel_views(scan.theta, count, scan.columns, plane)
    centers = [scan.center / scan.factor] * count
    return Projections(data, views, options, centers, scan.margins, scan.rows)
