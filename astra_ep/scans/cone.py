"""The geometry of a circular cone-beam scan."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from astra_ep.scans.keywords import Keywords, flag_of
from astra_ep.scans.lengths import PixelSize
from astra_ep.units import converted

_LENGTHS = ("--source-distance", "--detector-distance", "--pixel-size")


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


def stated_cone(given: Keywords, recorded: Cone | None, columns: int) -> Cone | None:
    """Return the geometry in mm, or without a unit if none is given; None for a parallel beam."""
    pitch: Any = given.pixel_size
    if not (recorded or given.source_distance or (given.detector_distance and not given.phase)):
        for name in ("central_row", "central_column", "rotation", "lean"):
            if getattr(given, name) is not None:
                flag = flag_of(name)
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
    source, detector, width = (converted(length, unit, "mm") for length, unit in lengths)
    pitch = PixelSize(width * pitch.height / pitch.width, width, "" if bare else "mm")
    cone = Cone(source, detector, pitch)
    if recorded:
        cone = replace(recorded, source=source, detector=detector, pitch=pitch)
        cone = replace(cone, tilt=0.0, roll=0.0) if given.as_stored else cone
    if not source or cone.focal_length < columns / 2:
        raise ValueError(
            f"--source-distance: a source {source:g} from the axis and {source + detector:g} from "
            f"a detector {width * columns:g} wide makes no fan of under 90 "
            "degrees. Check the units of the distances and of --pixel-size."
        )
    row = cone.central_row if given.central_row is None else given.central_row
    column = cone.central_column if given.central_column is None else given.central_column
    return replace(cone, central_row=row, central_column=column)
