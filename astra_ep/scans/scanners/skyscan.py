"""Bruker SkyScan's .log."""

from __future__ import annotations

import re

from astra_ep.scans.cone import Cone
from astra_ep.scans.lengths import PixelSize
from astra_ep.scans.scanners.frames import Description
from astra_ep.scans.scanners.header import Header

#: What tells it from other logs, in lower case.
MARK = "object to source"
_SCAN = "Acquisition"


def describe(header: Header) -> Description:
    """Return what the header says. A scan "of 180 degrees" runs further, so the step decides."""
    source = header.size(_SCAN, "Object to Source (mm)")
    span = header.size(_SCAN, "Camera to Source (mm)", above=source)
    if header.optional(_SCAN, "Image Pixel Size (um)"):  # which covers any optics and binning
        width = header.size(_SCAN, "Image Pixel Size (um)") / 1000 * span / source
    else:
        binning = re.match("[1-9][0-9]*", header.text(_SCAN, "Camera binning"))
        width = header.size("System", "Camera Pixel Size (um)") / 1000
        width *= int(binning[0]) if binning else 1
    # The optical axis is counted from the bottom, as NRecon's sections are.
    line = header.optional(_SCAN, "Optical Axis (line)")
    row = header.size(_SCAN, "Number Of Rows") - line if line else None
    clockwise = header.text(_SCAN, "Rotation Direction").upper() == "CW"
    prefix, path = header.text(_SCAN, "Filename Prefix"), header.text(_SCAN, "Scanning Trajectory")
    parts = header.optional(_SCAN, "Number of connected scans") or 1
    return Description(
        "Bruker SkyScan",
        Cone(source, span - source, PixelSize(width, width, "mm"), row),
        (prefix, header.path.stem),
        int(header.size(_SCAN, "Number Of Files")),
        0,
        header.number(_SCAN, "Rotation Step (deg)") * (1 if clockwise else -1),
        (header.optional(_SCAN, "Number Of Rows"), header.optional(_SCAN, "Number Of Columns")),
        header.optional(_SCAN, "Reference Intensity"),
        helix=f"Scanning Trajectory={path}" * (path.upper() not in ("", "ROUND")),
        remark=(
            f"{prefix} is one part of a tall scan of {parts:g} connected scans. Reconstruct each "
            "part from its own log"
        )
        * (parts > 1),
    )
