"""The geometry of a circular cone-beam scan."""

from __future__ import annotations

from dataclasses import dataclass, replace

from astra_ep.scans.lengths import PixelSize


@dataclass(frozen=True)
class Cone:
    """Distances from the axis to the `source` and to the `detector`, in the unit of its `pitch`.

    The perpendicular from the source meets the detector at `central_row` and `central_column`,
    where pixel k covers k to k + 1. None stands for what is not recorded.

    `tilt` tips the axis's high rows toward the source, in degrees. `roll` is a recorded lean whose
    sign is not known.
    """

    source: float
    detector: float
    pitch: PixelSize
    central_row: float | None = None
    central_column: float | None = None
    tilt: float = 0.0
    roll: float = 0.0

    @property
    def magnification(self) -> float:
        """The size of a shadow over that of an object on the axis."""
        return 1 + self.detector / self.source

    @property
    def focal_length(self) -> float:
        """The distance from the source to the detector, in columns."""
        return (self.source + self.detector) / self.pitch.width

    def transposed(self) -> Cone:
        """Return it for frames whose rows and columns are exchanged."""
        row, column = self.central_column, self.central_row
        return replace(self, pitch=self.pitch.transposed(), central_row=row, central_column=column)
