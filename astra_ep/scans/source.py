"""A scan's frames and its beam, from its files and from what the user says of them."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.recipe import Recipe
from astra_ep.scans.axis import axis_direction
from astra_ep.scans.cone import Cone
from astra_ep.scans.keywords import Keywords, span, spans
from astra_ep.scans.lengths import PixelSize, millimetres
from astra_ep.scans.messages import numbered, reading
from astra_ep.scans.recording import Recording, check_size
from astra_ep.scans.snapshot import Snapshot
from astra_ep.scans.text import read_text
from astra_ep.scans.tilt_files import described, is_mdoc, read_mdoc
from astra_ep.volumes.plan import LEAST_SLAB, SLAB_SHARE

_AXIS_FRAMES = 5
_LENGTHS = ("--source-distance", "--detector-distance", "--pixel-size")


class Source:
    """The scan that the keywords name.

    Attributes
    ----------
    scan : Recording
        Its projections are the `frames`, a range among the `stored` ones, with the axis upright.
    cone : Cone or None
    excluded : ndarray
        The views that the user leaves out.
    sense : int
        -1 if the angles must be negated, lest the volume be a mirror image.
    files : list of Path
        All that is read, or belongs to what is.
    snapshot : Snapshot
        Of those files.
    findings : list of str
        What was taken for what.
    settings : dict
        The choices in reading that are not the usual ones.
    """

    def __init__(self, path: Path, given: Keywords) -> None:
        from astra_ep.scans.files import open_scan, split_part  # the readers slow the import

        self.path, self.given, self.snapshot = path, given, Snapshot()
        self.snapshot.add([path.absolute()])
        scan = open_scan(
            path,
            flat=given.flat,
            dark=given.dark,
            sinogram_order=given.sinogram_order,
            channel=given.channel,
            as_stored=given.as_stored,
            raw=given.raw,
            max_gib=given.max_size,
        )
        self.files, self.findings = list(scan.files), list(scan.findings)
        unusual = {
            "channel": given.channel,
            "frames": given.frames,
            "as_stored": given.as_stored or None,
        }
        self.settings: dict[str, Any] = {k: v for k, v in unusual.items() if v is not None}
        self.angle_file, self.angle_column = None, None
        if isinstance(given.angles, str):
            file, column = split_part(Path(given.angles))
            if os.path.isfile(file):
                self.angle_file, self.angle_column = file, column
        if self.angle_file:
            self.files.append(self.angle_file)
            if is_mdoc(self.angle_file):
                with suppress(ValueError):  # told when its angles are read
                    scan = described(scan, read_mdoc(self.angle_file))
        # A range is spread over the files, so a field among them would shift every angle.
        self._strict = scan.files[0].is_dir() and not (self.angle_file or given.frames)
        self._strict &= scan.theta is None and not isinstance(given.angles, np.ndarray)
        self.stored = scan.projections.shape[0]
        self.frames = span("--frames", given.frames or ":", self.stored)
        taken = np.array(self.frames)
        shifts = None if scan.shifts is None else scan.shifts[taken]
        scan = replace(scan, projections=scan.projections.take(taken), shifts=shifts)
        self.excluded = self._excluded(given.exclude or "")
        self.sense = 1
        if (given.axis or self._recorded_axis(scan)) == "horizontal":
            scan = self._upright(scan, given)
        self.scan = replace(scan, pixel_size=given.pixel_size or scan.pixel_size)
        self.cone = _cone(given, scan)
        if (size := self.scan.pixel_size) and not self.cone:
            bare = " without a unit, stored as it is (MRC counts in angstroms)" * (not size.unit)
            origin = "" if given.pixel_size else ", from the scan (see --pixel-size)"
            self.findings.append(f"Pixel size {size}{bare}{origin}; values are per that unit")
        self.snapshot.add(map(Path.absolute, self.files))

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
                f"The views in {self.files[0]} seem to include {found}. Name the views, as in "
                f"--frames {views[0]}:{views[-1] + 1}, or take all with --frames 0:{count}."
            )

    def _excluded(self, text: str) -> np.ndarray:
        if os.path.isfile(text):
            self.files.append(Path(text))
            with reading(text):
                text = re.sub("#.*", "", read_text(Path(text)))
        views = spans("--exclude", text, len(self.frames))
        if len(views):
            self.findings.append(f"Left out {numbered('view', views)}, as --exclude says")
        return views

    def _recorded_axis(self, scan: Recording) -> str:
        """Return how the microscope recorded the axis, unless the frames clearly show otherwise."""
        angle, stack = scan.axis_angle, scan.projections
        if angle is None and not scan.tilt_series:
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

    def _upright(self, scan: Recording, given: Keywords) -> Recording:
        if given.sinogram_order or scan.projections.shape[1] == 1:
            raise ValueError(
                f"--axis horizontal needs projections, but {self.path} holds sinograms."
            )
        self.settings["axis"] = "horizontal"
        self.findings.append("Horizontal axis: the frames' columns are the rows from here on")
        size, projections = scan.pixel_size, scan.projections.transposed()
        check_size(str(self.path), projections, given.max_size)
        return replace(
            scan,
            projections=projections,
            flats=scan.flats and scan.flats.transposed(),
            darks=scan.darks and scan.darks.transposed(),
            pixel_size=size and size.transposed(),
            cone=scan.cone and scan.cone.transposed(),
            shifts=None if scan.shifts is None else scan.shifts[:, ::-1],
        )


def _cone(given: Keywords, scan: Recording) -> Cone | None:
    """Return the geometry in mm, or without a unit if none is given; None for a parallel beam."""
    recorded = scan.cone
    pitch: Any = given.pixel_size
    if not (recorded or given.source_distance or (given.detector_distance and not given.phase)):
        for name in ("central_row", "central_column", "rotation", "lean"):
            if getattr(given, name) is not None:
                flag = "--" + name.replace("_", "-")
                raise ValueError(f"{flag} is for a cone beam. Give {', '.join(_LENGTHS)} too.")
        return None
    lengths: list[Any] = [
        given.source_distance,
        given.detector_distance,
        pitch and (pitch.width, pitch.unit),
    ]
    if recorded:
        unit, pitch = recorded.pitch.unit, pitch or recorded.pitch
        own = recorded.source, recorded.detector, recorded.pitch.width
        pairs = zip(lengths, own, strict=True)
        lengths = [(flag[0], flag[1] or unit) if flag else (value, unit) for flag, value in pairs]
    if missing := [flag for flag, value in zip(_LENGTHS, lengths, strict=True) if not value]:
        raise ValueError(
            f"A cone beam needs {' and '.join(missing)} too. The distances are from the axis, and "
            "the pixel size is the detector's own; give 1 if the distances are in pixels."
        )
    bare = [flag for flag, (_, unit) in zip(_LENGTHS, lengths, strict=True) if not unit]
    if 0 < len(bare) < len(lengths):
        raise ValueError(f"Give a unit with {' and '.join(bare)} too, such as mm, or with none.")
    source, detector, width = (millimetres(*each) for each in lengths)
    pitch = PixelSize(width * pitch.height / pitch.width, width, "" if bare else "mm")
    cone = Cone(source, detector, pitch)
    if recorded:
        cone = replace(recorded, source=source, detector=detector, pitch=pitch)
        cone = replace(cone, tilt=0.0, roll=0.0) if given.as_stored else cone
    if not source or cone.focal_length < scan.projections.shape[2] / 2:
        raise ValueError(
            f"--source-distance: a source {source:g} from the axis and {source + detector:g} from "
            f"a detector {width * scan.projections.shape[2]:g} wide makes no fan of under 90 "
            "degrees. Check the units of the distances and of --pixel-size."
        )
    places: dict[str, Any] = {
        name: getattr(given, name) for name in ("central_row", "central_column")
    }
    return replace(cone, **{name: place for name, place in places.items() if place is not None})
