"""The part of a cone-beam scan that the keywords select, as 3D data with their views."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import astra
import numpy as np
from scipy.spatial.transform import Rotation

from astra_ep.geometry.views import Views
from astra_ep.scans import fan
from astra_ep.scans.cone import Cone
from astra_ep.scans.fan import Fan
from astra_ep.scans.lengths import METRES
from astra_ep.scans.scan import Scan
from astra_ep.scans.source import Source
from astra_ep.volumes.writers import VoxelSize

_CENTRAL_ROWS, _CENTRAL_BAND = 9, 0.05  # of the detector's height, on either side


class ConeScan(Scan):
    """A slice lies where the rays to its `rows` cross the axis, and is known by its position.

    Indexing it reads (binned detector rows, views, columns), as `volumes.sources.Rows`.
    """

    def __init__(self, source: Source, cone: Cone) -> None:
        given = source.given
        if given.thickness:
            raise ValueError("--thickness is for a parallel beam; with a cone beam, leave it out.")
        self._height = source.scan.projections.shape[1]
        self._central_row = self._height / 2 if cone.central_row is None else cone.central_row
        self.cone, self._given = replace(cone, central_row=self._central_row), given
        self._sign, self._lean = -1 if given.rotation == "reversed" else 1, given.lean or 0.0
        super().__init__(source)
        if len(self.rows) > 1 and self.rows[1] - self.rows[0] > self.factor:
            raise ValueError(
                f"--slices {given.slices}: the slices of a cone beam cannot be taken apart. Leave "
                "out the step, or use --bin."
            )
        self.theta, self.indices = self._sign * self.theta, list(range(len(self.rows)))
        starts = range(self.rows[0] % self.factor, self._height - self.factor + 1, self.factor)
        self._groups = [range(row, row + self.factor) for row in starts] or [range(self._height)]
        pitch, scale = cone.pitch, self.factor / cone.magnification
        sides = pitch.height * scale, pitch.width * scale, pitch.width * scale
        self.voxel_size = VoxelSize(sides, pitch.unit, METRES.get(pitch.unit))
        self.value_unit = f"1/{pitch.unit or 'unit of voxel_size'}"
        self.geometry = Views.create(self._detector(), self._volume(sides))
        self.findings += self._description(sides[1])

    def __getitem__(self, index: Any) -> np.ndarray:
        rows, chosen = index if isinstance(index, tuple) else (index, slice(None))
        groups, views = self._groups[slice(rows.start, rows.stop)], self.views[chosen]
        data = np.empty((len(groups), len(views), self.columns), np.float32)
        for row, sinogram in zip(
            data, self.sinograms.read(groups, views, self.factor), strict=True
        ):
            row[:] = sinogram
        return data

    @property
    def central_slice(self) -> int:
        """The slice nearest to the source's height."""
        return int(abs(np.array(self.rows) + self.factor / 2 - self._central_row).argmin())

    @property
    def settings(self) -> dict[str, Any]:
        cone = self.cone
        return super().settings | {
            "source_distance": cone.source,
            "detector_distance": cone.detector,
            "pixel_size": [cone.pitch.height, cone.pitch.width, cone.pitch.unit],
            "central_row": cone.central_row,
            "central_column": cone.central_column,
            "lean": self._lean,
        }

    def _center(self, text: str, theta: np.ndarray, columns: int) -> float:
        central = self._central_fan(theta)
        given = None if text == "auto" else super()._center(text, theta, columns)
        if self._given.rotation is None:
            self._choose_sense(central, given)
        self._fan = central if self._sign > 0 else central.reversed()
        if self._given.lean is None:
            self._find_lean(self._sign * theta)
        return super()._center(text, theta, columns)

    def _found_axis(self, theta: np.ndarray) -> float | None:
        found = self._fan.find_axis()
        return found and found + self._slope * (self._central_row - self._fan_row)

    @property
    def _slope(self) -> float:
        """The columns that the axis's shadow moves by in a row."""
        return np.tan(np.radians(self._lean)) * self.cone.pitch.height / self.cone.pitch.width

    def _central_fan(self, theta: np.ndarray) -> Fan:
        """Return the fan of rows near the central one or, if the object is elsewhere, of all."""
        places = self._central_row + _CENTRAL_BAND * self._height * np.linspace(
            -1, 1, _CENTRAL_ROWS
        )
        rows = np.unique(places.clip(0, self._height - 1).astype(int))
        groups = [range(row, row + 1) for row in rows]
        near = np.array(list(self.sinograms.read(groups, self._known, 1)))
        strengths = [np.nan_to_num(each).std((1, 2)) for each in (near, self._sample)]
        if strengths[0].mean() < 0.2 * strengths[1].max():
            near, rows, strengths = self._sample, self.sinograms.sample_rows, strengths[1:]
        self._fan_row = float(np.average(rows + 0.5, weights=strengths[0] + 1e-30))
        return Fan.of(near, theta, self.cone)

    def _choose_sense(self, central: Fan, given: float | None) -> None:
        scores = []
        for each in (central, central.reversed()):
            center = each.find_axis() if given is None else given
            scores.append(None if center is None else each.inconsistency(center))
        backwards = fan.turns_backwards(*scores)
        self._sign = -1 if backwards else 1
        told = {
            True: "The views agree far better with the opposite angles: reversed",
            False: "The views bear out the sense of rotation",
            None: "The views do not show the sense of rotation: taken as given",
        }
        self.findings.append(f"{told[backwards]} (see --rotation)")

    def _find_lean(self, theta: np.ndarray) -> None:
        fans = [Fan.of(row[None], theta, self.cone) for row in self._sample]
        slope = fan.find_lean(fans, self.sinograms.sample_rows, self._height / 2 / self.factor)
        pitch = self.cone.pitch
        self._lean = round(float(np.degrees(np.arctan(slope * pitch.width / pitch.height))), 3)
        if self._lean:
            self.findings.append(f"The axis leans by {self._lean:g} degrees (see --lean)")

    def _detector(self) -> dict[str, Any]:
        """Return ASTRA's geometry, oriented as `AxisLayout`'s, with z = 0 at the source."""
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
        vectors = np.einsum("vij,kj->vki", turns, np.array(frame)).reshape(-1, 12)
        return astra.create_proj_geom("cone_vec", len(self._groups), self.columns, vectors)

    def _volume(self, sides: tuple[float, float, float]) -> dict[str, Any]:
        count = self.size + 2 * self.padding
        half, low = (
            count * sides[1] / 2,
            (self.rows[0] - self._central_row) / self.factor * sides[0],
        )
        window = -half, half, -half, half, low, low + len(self.rows) * sides[0]
        return astra.create_vol_geom(count, count, len(self.rows), *window)

    def _description(self, side: float) -> list[str]:
        cone, unit = self.cone, f" {self.cone.pitch.unit}".rstrip()
        return [
            f"Cone beam: source to axis {cone.source:.6g}{unit}, axis to detector "
            f"{cone.detector:.6g}{unit}, magnification {cone.magnification:.4g}, detector pixels "
            f"of {cone.pitch}, central row {self._central_row:g}",
            f"{len(self.rows)} slices of {self.size} x {self.size} voxels, {side:.6g}{unit} wide, "
            f"with values in {self.value_unit}",
        ]
