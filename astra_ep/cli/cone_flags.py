"""The flags for a cone beam, and the geometry from them and from the scan."""

from __future__ import annotations

import argparse
from dataclasses import replace

from astra_ep.cli import values
from astra_ep.scans.cone import Cone
from astra_ep.scans.lengths import PixelSize, millimetres
from astra_ep.scans.scan import Scan

_LENGTHS = ("--source-distance", "--detector-distance", "--pixel-size")


def add_cone_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `cone_of` and `ConeSelection` read."""
    text = "A scanner's own file gives these. Any other scan needs both distances and --pixel-size."
    add = parser.add_argument_group("cone beam", text).add_argument
    for flag, meaning in zip(
        _LENGTHS, ("source to the axis", "axis to the detector"), strict=False
    ):
        add(flag, type=values.length, metavar="LENGTH", help=f"from the {meaning}, such as 150mm")
    add(
        "--central-row",
        type=values.finite,
        metavar="ROW",
        help="the row at the source's height; the middle of N rows is N/2 (default: the middle)",
    )
    add(
        "--rotation",
        choices=("as-given", "reversed"),
        help="the sign of the angles (default: as given, unless the data clearly show otherwise)",
    )
    add(
        "--lean",
        type=values.finite,
        metavar="DEGREES",
        help="by which the axis leans toward higher columns in higher rows (default: found)",
    )


def cone_of(args: argparse.Namespace, scan: Scan) -> Cone | None:
    """Return the geometry in mm, or without a unit if none is given; None for a parallel beam."""
    recorded, pitch = scan.cone, args.pixel_size
    if not (recorded or args.source_distance or args.detector_distance):
        for name in ("central_row", "rotation", "lean"):
            if getattr(args, name) is not None:
                flag = "--" + name.replace("_", "-")
                raise ValueError(f"{flag} is for a cone beam. Give {', '.join(_LENGTHS)} too.")
        return None
    given = [args.source_distance, args.detector_distance, pitch and (pitch.width, pitch.unit)]
    if recorded:
        unit, pitch = recorded.pitch.unit, pitch or recorded.pitch
        own = recorded.source, recorded.detector, recorded.pitch.width
        pairs = zip(given, own, strict=True)
        given = [(flag[0], flag[1] or unit) if flag else (value, unit) for flag, value in pairs]
    if missing := [flag for flag, value in zip(_LENGTHS, given, strict=True) if not value]:
        raise ValueError(
            f"A cone beam needs {' and '.join(missing)} too. The distances are from the axis, and "
            "the pixel size is the detector's own; give 1 if the distances are in pixels."
        )
    bare = [flag for flag, (_, unit) in zip(_LENGTHS, given, strict=True) if not unit]
    if 0 < len(bare) < len(given):
        raise ValueError(f"Give a unit with {' and '.join(bare)} too, such as mm, or with none.")
    source, detector, width = (millimetres(*each) for each in given)
    pitch = PixelSize(width * pitch.height / pitch.width, width, "" if bare else "mm")
    cone = Cone(source, detector, pitch)
    if recorded:
        cone = replace(recorded, source=source, detector=detector, pitch=pitch)
    if not source or cone.focal_length < scan.projections.shape[2] / 2:
        raise ValueError(
            f"--source-distance: a source {source:g} from the axis and {source + detector:g} from "
            f"a detector {width * scan.projections.shape[2]:g} wide makes no fan of under 90 "
            "degrees. Check the units of the distances and of --pixel-size."
        )
    return cone if args.central_row is None else replace(cone, central_row=args.central_row)
