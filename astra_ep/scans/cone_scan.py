"""The part of a cone-beam scan that the keywords select, as 3D data with their views."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import astra
import numpy as np
from scipy.spatial.transform import Rotation

from astra_ep.geometry.views import Views
from astra_ep.scans import fan
from astra_ep.scans.axis import Section, covers_full_turn
from astra_ep.scans.cone import Cone
from astra_ep.scans.corrections import thinned
from astra_ep.scans.fan import Fan
from astra_ep.scans.scan import Scan
from astra_ep.scans.source import Source
from astra_ep.units import VoxelSize

_CENTRAL_ROWS, _CENTRAL_BAND = 4, 0.05  # on either side: at most so many, and of the height
_STEEPEST_TILT = 5  # degrees; the axis is found on rows whose rays are square to it


class ConeScan(Scan):
    """A slice lies where the rays to its `rows` cross the axis, and is known by its position.

    Indexing it reads (binned detector rows, views, columns), as `volumes.projections.Rows`.
    """

    def __init__(self, source: Source, cone: Cone) -> None:
        given = source.given
        if given.thickness:
            raise ValueError("--thickness is for a parallel beam; with a cone beam, leave it out.")
        self._height = source.scan.projections.shape[1]
        self._central_row = self._height / 2 if cone.central_row is None else cone.central_row
        self.cone = replace(cone, central_row=self._central_row)
        if abs(cone.tilt) > _STEEPEST_TILT:
            raise ValueError(
                f"{source.path} tilts the axis by {cone.tilt:g} degrees, as in laminography; the "
                f"limit is {_STEEPEST_TILT}. Pass the scan to astra_ep.reconstruct as a cone_vec "
                "geometry, or add --as-stored to ignore the tilt."
            )
        if abs(np.radians(cone.tilt)) * source.scan.projections.shape[2] < given.bin / 2:
            self.cone = replace(self.cone, tilt=0.0)  # it moves no voxel by a quarter of its size
        self._sign, self._lean = -1 if given.rotation == "reversed" else 1, given.lean or 0.0
        super().__init__(source)
        if len(self.rows) > 1 and self.rows[1] - self.rows[0] > self.factor:
            raise ValueError(
                f"--slices {given.slices}: the slices of a cone beam cannot be taken apart. Leave "
                "out the step, or use --bin."
            )
        self.theta = self._sign * self.theta
        heights = np.array(self.rows) + self.factor / 2 - self._central_row  # above the source
        self.central_slice = int(abs(heights).argmin())
        starts = range(self.rows[0] % self.factor, self._height - self.factor + 1, self.factor)
        self._groups = [range(row, row + self.factor) for row in starts] or [range(self._height)]
        pitch, scale = cone.pitch, self.factor / cone.magnification
        sides = pitch.height * scale, pitch.width * scale, pitch.width * scale
        self.voxel_size = VoxelSize(sides, pitch.unit)
        self.geometry = Views.create(self._detector(), self._volume(sides))
        self.findings += self._description(sides[1])

    def __getitem__(self, index: Any) -> np.ndarray:
        rows, chosen = index if isinstance(index, tuple) else (index, slice(None))
        return self._read(self._groups, rows, self.views[chosen])

    @property
    def layout(self) -> dict[str, Any]:
        return {"padding": self.margins}

    @property
    def settings(self) -> dict[str, Any]:
        cone = self.cone
        settings = super().settings | {
            "source_distance": cone.source,
            "detector_distance": cone.detector,
            "pixel_size": [cone.pitch.height, cone.pitch.width, cone.pitch.unit],
            "central_row": cone.central_row,
            "central_column": cone.central_column,
            "lean": self._lean,
        }
        return settings | ({"tilt": cone.tilt} if cone.tilt else {})

    def _center(self, text: str, theta: np.ndarray, columns: int) -> float:
        known = None if text == "auto" else super()._center(text, theta, columns)
        foot = self.cone.central_column
        cone = replace(self.cone, central_column=columns / 2 if foot is None else foot)
        self._fan = Fan(self._central_section(), self._sign * theta, cone, known)
        if self.source.given.rotation is None:
            self._choose_sense()
        if foot is None:
            self._choose_foot(columns)
        self.cone = self._fan.cone
        if self.source.given.lean is None:
            self._find_lean()
        return super()._center(text, theta, columns)

    def _found_axis(self, theta: np.ndarray) -> float | None:
        found = self._fan.axis
        return found and found + self._slope * (self._central_row - self._fan_row)

    @property
    def _slope(self) -> float:
        """The columns that the axis's shadow moves by in a row."""
        return np.tan(np.radians(self._lean)) * self.cone.pitch.height / self.cone.pitch.width

    def _central_section(self) -> Section:
        """Return the rows whose rays are square to the axis or, if the object is elsewhere, all."""
        cone = self.cone
        rise = np.tan(np.radians(cone.tilt)) * (cone.source + cone.detector) / cone.pitch.height
        band = min(_CENTRAL_ROWS, _CENTRAL_BAND * self._height) + 0.01
        places = self._central_row + rise + np.linspace(-band, band, 2 * _CENTRAL_ROWS + 1)
        rows = np.unique(places.clip(0, self._height - 1).astype(int))
        groups = [range(row, row + 1) for row in rows]
        near = np.array(list(self.sinograms.read(groups, self._known, 1, saturated=True)))
        strengths = [
            np.nan_to_num(thinned(each, 1, 64)).std((1, 2)) for each in (near, self._sample)
        ]
        if elsewhere := strengths[0].mean() < 0.2 * strengths[1].max():
            rows, strengths = self.sinograms.sample_rows, strengths[1:]
        self._fan_row = float(np.average(rows + 0.5, weights=strengths[0] + 1e-30))
        return self._section if elsewhere else Section.of(near, self._known)

    def _choose_sense(self) -> None:
        opposite = replace(self._fan, theta=-self._fan.theta)
        found = fan.likelier_sense(self._fan, opposite)
        told = "The views bear out the sense of rotation"
        if found is None:
            told = "The views do not show the sense of rotation: taken as given"
        elif found is opposite:
            told = "The views agree far better with the opposite angles: reversed"
            self._fan, self._sign = opposite, -1
        self.findings.append(f"{told} (see --rotation)")

    def _choose_foot(self, columns: int) -> None:
        """An axis off the middle means that the stage was moved aside, or else the detector."""
        stage, focus = self._fan, self.cone.focal_length
        if (center := stage.axis) is None:
            self._fan = replace(stage, cone=self.cone)
            return
        detector, offset = replace(stage, cone=self.cone), abs(center - columns / 2)
        error = offset * (columns / 2 + offset) ** 2 / focus**2 / self.factor  # at the field's edge
        if error < 0.1:
            self._fan = detector
            return
        found = fan.likelier(stage, detector)
        if found is None and error > 2 and offset > columns / 6:
            raise ValueError(
                f"The axis is at column {center:.1f} of {columns}, and the views do not show what "
                f"was moved aside. Give --central-column {columns / 2:g} if it was the stage, or "
                f"--central-column {center:.1f} if it was the detector."
            )
        self._fan = found or stage
        self.findings.append(
            f"The axis is off the middle: {'the views show' if found else 'taken for'} a shifted "
            f"{'detector' if found is detector else 'stage'} (see --central-column)"
        )

    def _find_lean(self) -> None:
        reach, pitch = self._height / 2 / self.factor, self.cone.pitch
        # Only in a full turn is a row off the central plane symmetric.
        if not covers_full_turn(self._fan.theta[self._known]):
            if abs(np.radians(self.cone.roll)) * reach > 0.5:
                raise ValueError(
                    f"{self.source.path} records a tilt of {abs(self.cone.roll):g} degrees in the "
                    "detector's plane, whose sign only a full turn shows. Give --lean with that "
                    "sign, or --lean 0 if the frames are upright already."
                )
            return
        views = thinned(np.arange(len(self._known)), 0, 360)
        sections = (Section.of(row[None, views], self._known[views]) for row in self._sample)
        centers = [replace(self._fan, section=each, known_axis=None).axis for each in sections]
        slope = fan.clear_slope(self.sinograms.sample_rows, np.array(centers, float), reach)
        self._lean = round(float(np.degrees(np.arctan(slope * pitch.width / pitch.height))), 3)
        if self._lean:
            self.findings.append(f"The axis leans by {self._lean:g} degrees (see --lean)")

    def _detector(self) -> dict[str, Any]:
        """Return ASTRA's geometry, oriented as `parallel_views`'s, with z = 0 at the source."""
        cone, (height, width) = self.cone, (self.cone.pitch.height, self.cone.pitch.width)
        foot = self.center if cone.central_column is None else cone.central_column
        aside = (foot - self.center) * width / cone.magnification
        roll = Rotation.from_euler("y", -self._lean, degrees=True)
        across, up = roll.apply([[width, 0, 0], [0, 0, height]])
        middle_row = self._groups[0].start + len(self._groups) * self.factor / 2
        centre = np.array([aside + (self.center - foot) * width, cone.detector, 0])
        centre += (self.columns * self.factor / 2 - self.center) * across
        centre += (middle_row - self._central_row) * up
        frame = [[aside, -cone.source, 0], centre, self.factor * across, self.factor * up]
        turns = Rotation.from_rotvec(np.outer(-self.theta, [0, 0, 1])).as_matrix()
        turns = turns @ Rotation.from_euler("x", -cone.tilt, degrees=True).as_matrix()
        vectors = np.einsum("vij,kj->vki", turns, np.array(frame)).reshape(-1, 12)
        return astra.create_proj_geom("cone_vec", len(self._groups), self.columns, vectors)

    def _volume(self, sides: tuple[float, float, float]) -> dict[str, Any]:
        count = self.size + 2 * self.padding
        half = count * sides[1] / 2
        low = (self.rows[0] - self._central_row) / self.factor * sides[0]
        window = -half, half, -half, half, low, low + len(self.rows) * sides[0]
        return astra.create_vol_geom(count, count, len(self.rows), *window)

    def _description(self, side: float) -> list[str]:
        cone, unit = self.cone, f" {self.cone.pitch.unit}".rstrip()
        return [
            f"Cone beam: source to axis {cone.source:.6g}{unit}, axis to detector "
            f"{cone.detector:.6g}{unit}, magnification {cone.magnification:.4g}, detector pixels "
            f"of {cone.pitch}, central row {self._central_row:g}"
            + f", axis tilted by {cone.tilt:g} degrees (see --as-stored)"
            * bool(cone.tilt),
            f"{len(self.rows)} slices of {self.size} x {self.size} voxels, {side:.6g}{unit} wide, "
            f"with values in {self.value_unit}",
        ]
