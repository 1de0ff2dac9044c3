"""A scan's frames and its beam, from its files and from what the user says of them."""

from __future__ import annotations

import os
import re
import stat
from contextlib import suppress
from pathlib import Path

import numpy as np

from astra_ep.recipe import Recipe
from astra_ep.scans.axis import axis_direction
from astra_ep.scans.cone import stated_cone
from astra_ep.scans.keywords import Keywords, span, spans
from astra_ep.scans.messages import numbered, reading
from astra_ep.scans.recording import check_size
from astra_ep.scans.stack import Stack
from astra_ep.scans.text import read_text
from astra_ep.scans.tilt_files import add_mdoc
from astra_ep.volumes.plan import LEAST_SLAB, SLAB_SHARE

_AXIS_FRAMES = 5


class Source:
    """The scan that the keywords name.

    Attributes
    ----------
    scan : Recording
        Its projections are the `frames`, a range among the `stored` ones, with the axis upright.
    cone : Cone or None
    excluded : ndarray
        The views that the user leaves out.
    horizontal : bool
        Whether the axis lies so in the files.
    sense : int
        -1 if the angles must be negated, lest the volume be a mirror image.
    snapshot : dict
        The first state of each file that is read, or belongs to what is.
    findings : list of str
        What was taken for what.
    """

    def __init__(self, path: Path, given: Keywords) -> None:
        from astra_ep.scans.files import open_scan, split_part  # the readers slow the import

        self.path, self.given = path, given
        self.snapshot = {path.absolute(): _state(path)}
        self.scan = scan = open_scan(path, given)
        self.findings = scan.findings
        self.angle_file, self.angle_column = None, None
        if isinstance(given.angles, str):
            file, column = split_part(Path(given.angles))
            if os.path.isfile(file):
                self.angle_file, self.angle_column = file, column
                scan.files.append(file)
                add_mdoc(scan, file)
        # A range is spread over the files, so a field among them would shift every angle.
        self._strict = scan.files[0].is_dir() and not (self.angle_file or given.frames)
        self._strict &= isinstance(scan.angles, str) and not isinstance(given.angles, np.ndarray)
        self.stored = scan.projections.shape[0]
        self.frames = span("--frames", given.frames or ":", self.stored)
        scan.projections = scan.projections.take(taken := np.array(self.frames))
        scan.shifts = None if scan.shifts is None else scan.shifts[taken]
        self.excluded = self._excluded(given.exclude or "")
        self.sense = 1
        self.horizontal = (given.axis or self._recorded_axis()) == "horizontal"
        if self.horizontal:
            self._turn_upright()
        scan.pixel_size = given.pixel_size or scan.pixel_size
        self.cone = stated_cone(given, scan.cone, scan.projections.shape[2])
        if (size := scan.pixel_size) and not self.cone:
            bare = " without a unit, stored as it is (MRC counts in angstroms)" * (not size.unit)
            origin = "" if given.pixel_size else ", from the scan (see --pixel-size)"
            self.findings.append(f"Pixel size {size}{bare}{origin}; values are per that unit")
        for file in scan.files:
            self.snapshot.setdefault(file.absolute(), _state(file))

    def check_unchanged(self) -> None:
        """Raise if a file has been replaced, changed or removed."""
        for path, state in self.snapshot.items():
            if _state(path) != state:
                raise OSError(
                    f"{path} changed during the run. Once it is final, read it and run again."
                )

    def check_budget(self, recipe: Recipe) -> None:
        """Raise, by the header alone, if neither a thin slab nor a slice alone can fit."""
        given, (views, rows, columns) = self.given, self.scan.projections.shape
        side = given.size or columns
        if given.pad is None:  # a smaller slice is cut from the whole field of view
            side = max(side, columns)
        plane = tuple(max(1, each // given.bin) for each in (given.thickness or side, side))
        rays = len(span("--views", given.views, views)[:: given.every]) * (columns // given.bin)
        count = min(len(span("--slices", given.slices, rows)) // given.bin, LEAST_SLAB) or 1
        if recipe.volume_bytes((count, *plane), count * rays) > SLAB_SHARE * recipe.memory_bytes:
            mask = recipe.options.mask  # only the pixels inside it count
            recipe.check_size(mask.shape if mask is not None and mask.ndim == 2 else plane, rays)

    def refuse_strays(self, strays: dict[str, np.ndarray]) -> None:
        """Refuse a folder whose views begin or end with what look like flat or dark fields."""
        count = len(self.frames)
        views = np.setdiff1d(np.arange(count), np.concatenate([[], *strays.values()]))
        if self._strict and len(views) and (views[0] > 0 or views[-1] < count - 1):
            found = " and ".join(
                f"{role} fields ({numbered('frame', k)})" for role, k in strays.items()
            )
            raise ValueError(
                f"The views in {self.scan.files[0]} seem to include {found}. Name the views, as in "
                f"--frames {views[0]}:{views[-1] + 1}, or take all with --frames 0:{count}."
            )

    def _excluded(self, text: str) -> np.ndarray:
        if os.path.isfile(text):
            self.scan.files.append(Path(text))
            with reading(text):
                text = re.sub("#.*", "", read_text(Path(text)))
        views = spans("--exclude", text, len(self.frames))
        if len(views):
            self.findings.append(f"Left out {numbered('view', views)}, as --exclude says")
        return views

    def _recorded_axis(self) -> str:
        """Return how the microscope recorded the axis, unless the frames clearly show otherwise."""
        angle, stack = self.scan.axis_angle, self.scan.projections
        if angle is None and not self.scan.tilt_series:
            return "vertical"
        frames = np.unique(np.linspace(0, stack.shape[0] - 1, _AXIS_FRAMES).astype(int))
        seen = axis_direction(stack.read(frames, np.arange(stack.shape[1])))
        if angle is None:
            if seen == "horizontal":
                self.findings.append(
                    "The axis looks horizontal, but is taken as vertical (see --axis)"
                )
            return "vertical"
        recorded = "horizontal" if abs(angle % 180 - 90) < 45 else "vertical"
        told = f"The tilt axis is recorded at {angle:g} degrees from the vertical"
        if seen not in (None, recorded):
            self.findings.append(f"{told}, but the frames show it {seen}: taken so (see --axis)")
            return seen
        lean = abs((angle + 45) % 90 - 45)
        advice = f"; align the stack, or it leans by {lean:.3g} degrees" * (lean > 0.5)
        self.findings.append(f"{told}: taken as {recorded} (see --axis){advice}")
        if 45 < angle % 360 <= 225:  # the axis now runs against the rows
            self.sense = -1
            self.findings.append("The tilts are negated, lest the volume be a mirror image")
        return recorded

    def _turn_upright(self) -> None:
        scan, given = self.scan, self.given
        if given.sinogram_order or scan.projections.shape[1] == 1:
            raise ValueError(
                f"--axis horizontal needs projections, but {self.path} holds sinograms."
            )
        self.findings.append("Horizontal axis: the frames' columns are the rows from here on")
        scan.rearrange(Stack.transposed)
        check_size(str(self.path), scan.projections, given.max_size)
        scan.pixel_size = scan.pixel_size and scan.pixel_size.transposed()
        scan.cone = scan.cone and scan.cone.transposed()
        scan.shifts = None if scan.shifts is None else scan.shifts[:, ::-1]


def _state(path: Path) -> tuple[int, ...] | None:
    with suppress(OSError):
        if stat.S_ISREG((found := os.stat(path)).st_mode):  # a folder changes with any output in it
            return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
    return None
