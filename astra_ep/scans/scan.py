"""The selected sinograms of a scan, with their geometry."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from astra_ep.display import as_html
from astra_ep.geometry.views import Views
from astra_ep.scans import axis
from astra_ep.scans.keywords import Keywords, number, span, spans
from astra_ep.scans.phase import Paganin
from astra_ep.scans.recording import MAX_SIDE
from astra_ep.scans.sinograms import Sinograms
from astra_ep.scans.source import Source
from astra_ep.scans.view_angles import StatedAngles
from astra_ep.units import VoxelSize
from astra_ep.volumes.projections import parallel_views
from astra_ep.volumes.store import fingerprint

_STEEPEST = np.cos(np.radians(82))
_SPARE_ARC = np.radians(3)


class Scan:
    """The part of a scan that the keywords select, with its geometry.

    A slice's first detector row is among the `rows`, and is its index too. `center` is in
    unbinned columns, `size` and `padding` in binned pixels. `findings` says what was taken for
    what. `smoothing` is the option of that name, if a filter has been applied.
    """

    central_slice: int | None = None  # the slice that is better seen than all others

    def __init__(self, source: Source) -> None:
        self.source, scan, given = source, source.scan, source.given
        views, rows, columns = scan.projections.shape
        if given.bin > max(1, columns // 2):
            raise ValueError(f"--bin {given.bin} is too coarse for {columns} columns.")
        self.factor, self.columns = given.bin, columns // given.bin
        chosen = span("--slices", given.slices, rows)
        step = given.bin * math.ceil(chosen.step / given.bin)
        self.rows = list(range(chosen.start, chosen.stop, step))
        self._end = chosen.stop
        wanted = np.array(span("--views", given.views, views)[:: given.every])
        open_beam = spans("--open-beam", given.open_beam, columns) if given.open_beam else None
        stated = StatedAngles(source)
        self._known = np.setdiff1d(np.flatnonzero(np.isfinite(stated.values)), source.excluded)
        self.views = np.intersect1d(wanted, self._known)
        if not len(self.views):
            raise ValueError(
                f"--views {given.views} selects no view that has an angle and is not excluded."
            )
        self._phase = Paganin.of(given, scan.pixel_size, source.cone)
        self.smoothing = self._phase.blur / self.factor if self._phase else None
        self.sinograms = Sinograms(scan, given.input, open_beam, given.background, self._phase)
        source.refuse_strays(self.sinograms.strays)
        sample = self.sinograms.sample
        self._sample = sample if len(self._known) == views else sample[:, self._known]
        self._section = axis.Section.of(self._sample, self._known)
        theta = stated.settled(self._section)
        self.findings = stated.findings + self.sinograms.findings
        self.theta = theta[self.views]
        self.center = self._center(given.center, theta, columns)
        self.size, self.padding = self._grid(given, columns)
        self.shape, self.margins = (self.size,) * 2, (self.padding,) * 2
        if given.thickness:
            self._flatten(given.thickness, given.pad)
        self.voxel_size = None
        if pixel := scan.pixel_size:
            sides = pixel.height * step, pixel.width * given.bin, pixel.width * given.bin
            self.voxel_size = VoxelSize(sides, pixel.unit)

    def __repr__(self) -> str:
        size = " x ".join(map(str, (len(self.rows), *self.shape)))
        return "\n  ".join([f"Scan of {size} voxels from {len(self.views)} views", *self.notes])

    def _repr_html_(self) -> str:
        degrees = np.degrees(self.theta)
        facts = {
            "file": self.source.path,
            "views": f"{len(degrees)}, from {degrees.min():.4g} to {degrees.max():.4g} degrees",
            "result": " x ".join(map(str, (len(self.rows), *self.shape))),
            "voxel size": self.voxel_size,
            "values in": self.value_unit,
        }
        return as_html("Scan", facts, self.notes)

    @property
    def value_unit(self) -> str | None:
        """The unit of the result's values, or None if they are per voxel."""
        return self.voxel_size and self.voxel_size.inverse_unit

    @functools.cached_property
    def geometry(self) -> Views:
        """The rays through the padded grid, but for the `layout`."""
        plane = np.add(self.shape, np.multiply(2, self.margins)).tolist()
        views = parallel_views(self.theta, len(self.rows), self.columns, plane)
        side = self.voxel_size.sides[2] if self.voxel_size else 1.0
        return replace(views, voxel=views.voxel * side)

    @property
    def layout(self) -> dict[str, Any]:
        """The further arguments of `Projections`."""
        centers = [self.center / self.factor] * len(self.rows)
        return {"centers": centers, "padding": self.margins, "names": self.rows}

    @property
    def notes(self) -> list[str]:
        """All that was taken for what, from the files on."""
        return self.source.findings + self.findings

    @property
    def settings(self) -> dict[str, Any]:
        """What a run must agree in to resume another, apart from its sinograms."""
        given = self.source.given
        settings = {
            "input": self.sinograms.kind,
            "center": self.center,
            "bin": self.factor,
            "size": self.size,
            "padding": self.padding,
            "angles": fingerprint(self.theta),
            "slices": [self.rows[0], self.rows[-1], len(self.rows)],
        }
        unusual = {
            "voxel_size": self.voxel_size,
            "phase_lengths": self._phase and self._phase.lengths,
            "thickness": given.thickness,
            "background": self.sinograms.background,
            "channel": given.channel,
            "frames": given.frames,
            "as_stored": given.as_stored or None,
            "axis": "horizontal" if self.source.horizontal else None,
        }
        return settings | {name: value for name, value in unusual.items() if value is not None}

    def __getitem__(self, slices: Any) -> np.ndarray:
        """Read the sinograms of some slices, as (slices, views, columns)."""
        groups = [range(row, min(row + self.factor, self._end)) for row in self.rows]
        return self._read(groups, slices, self.views)

    def _read(self, groups: list[range], chosen: slice, views: np.ndarray) -> np.ndarray:
        if not isinstance(chosen, slice):
            raise TypeError(f"A scan takes a slice of rows, as in scan[2:3]; got {chosen!r}.")
        groups = groups[chosen]
        sinograms = self.sinograms.read(groups, views, self.factor)
        try:
            return np.fromiter(sinograms, (np.float32, (len(views), self.columns)), len(groups))
        finally:
            self.source.check_unchanged()

    def _center(self, text: str, theta: np.ndarray, columns: int) -> float:
        if text == "auto":
            found = self._found_axis(theta)
            if found is None:
                self.findings.append(
                    "The scan does not show its axis: assuming the middle (see --center)"
                )
                return columns / 2
            if not 0 < found < columns:
                raise ValueError("Found no rotation axis on the detector. Give --center.")
            self.findings.append(f"Rotation axis found at center {found:.2f}")
            return round(found, 2)
        if not 0 <= (given := number(text)) <= columns:
            raise ValueError(f"--center must be auto or a column from 0 to {columns}; got {text}.")
        return given

    def _found_axis(self, theta: np.ndarray) -> float | None:
        if self.source.given.thickness and any(self._section.shadowed):
            return None  # a wide slab looks much the same about any axis
        return self._section.axis(theta)

    def _flatten(self, thickness: int, pad: int | None) -> None:
        """Make the grid a slab that faces the middle view: the one at 0 or at 90 degrees."""
        depth = math.ceil(thickness / self.factor)
        upright = abs(np.sin(self.theta)).min() > abs(np.cos(self.theta)).min()
        facing = abs(np.sin(self.theta) if upright else np.cos(self.theta)).min()
        if facing < _STEEPEST or depth > MAX_SIDE:
            raise ValueError(
                f"--thickness needs at most {MAX_SIDE} pixels, and tilts within 82 degrees of 0 or "
                f"of 90; got {thickness}, and up to {np.degrees(np.arccos(facing)):.0f}."
            )
        if pad is None:
            half = max(self.center, self.columns * self.factor - self.center) / self.factor
            reach = (half + depth / 2 * np.sqrt(1 - facing**2)) / facing
            wide = any(self._section.shadowed)
            self.padding = max(0, math.ceil((reach if wide else half) - self.size / 2))
        self.shape = (self.size, depth) if upright else (depth, self.size)
        self.margins = (self.padding, 0) if upright else (0, self.padding)
        self.findings.append(f"A slab: slices of {self.shape[0]} x {self.shape[1]} pixels")

    def _grid(self, given: Keywords, columns: int) -> tuple[int, int]:
        shade, far = self._section.shade, max(self.center, columns - self.center)
        far_edge = int(self.center < columns / 2)
        width, shaded = float(columns), max(shade)
        if axis.covers_full_turn(self.theta):
            # In a full turn the axis's far side sweeps the whole field of view.
            shaded = shade[far_edge]
            if shade[1 - far_edge]:
                width = 2 * far
        size = max(1, int(given.size or width) // self.factor)
        if given.pad is not None:
            padding = math.ceil(given.pad / self.factor)
        else:
            # A smaller slice is cut from the whole field of view, which the rays cross too.
            grid = float(int(width) // self.factor)
            if shaded:
                # A point at radius R is beyond an end at r while it turns by 2 arccos(r / R).
                unseen = axis.widest_gap(self.theta, np.pi) + _SPARE_ARC
                radius = min(
                    far / np.cos(min(np.pi * shaded + unseen, 1)),
                    (far + self._section.overhang + 1) / np.cos(min(unseen, 1)),
                )
                grid = min(1.5 * grid, 2 * radius / self.factor)
                self.findings.append("The object is wider than the detector: padding the grid")
            padding = max(0, math.ceil((grid - size) / 2))
        if padding < 0 or size + 2 * padding > MAX_SIDE:
            raise ValueError(f"--pad must be 0 or more, and with --size at most {MAX_SIDE} wide.")
        return size, padding
