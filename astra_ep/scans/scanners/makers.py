"""What each maker's header says of its scan."""

from __future__ import annotations

import re

from astra_ep.scans.cone import Cone
from astra_ep.scans.lengths import PixelSize, length_unit
from astra_ep.scans.messages import UnreadableError
from astra_ep.scans.scanners.frames import Description
from astra_ep.scans.scanners.header import Header

#: What tells SkyScan's log from other logs, in lower case.
SKYSCAN_MARK = "object to source"
_CT, _SCAN, _GEOMETRY = "XTekCT", "Acquisition", "Geometry"  # each maker's main section


def nikon(header: Header) -> Description:
    """Read Nikon's .xtekct."""
    if header.path.suffix.lower() != ".xtekct":
        raise UnreadableError("it describes a helical scan, and only circles are read")
    named = header.text(_CT, "Units") or "mm"
    if (unit := length_unit(named)) is None:
        raise UnreadableError(f"Units in [{_CT}] must be a length, such as mm; got {named!a}")
    source = header.size(_CT, "SrcToObject")
    height, width = (header.size(_CT, f"DetectorPixelSize{axis}") for axis in "YX")
    rows, columns = (header.size(_CT, f"DetectorPixels{axis}") for axis in "YX")
    up, aside = (header.optional(_CT, f"DetectorOffset{axis}") or 0 for axis in "YX")
    cone = Cone(
        source,
        header.size(_CT, "SrcToDetector", above=source) - source,
        PixelSize(height, width, unit),
        rows / 2 + up / height,
        columns / 2 - aside / width,
        header.optional(_CT, "ObjectTilt") or 0,
        header.optional(_CT, "ObjectRoll") or 0,
    )
    name, separator = header.text(_CT, "Name"), header.text(_CT, "InputSeparator")
    return Description(
        "Nikon",
        cone,
        (name and name + separator, header.path.stem + separator),
        int(header.size(_CT, "Projections")),
        header.optional(_CT, "InitialAngle") or 0,
        header.number(_CT, "AngularStep"),
        (rows, columns),
        header.optional(_CT, "WhiteLevel"),
        header.text(_CT, "InputFolderName"),
        (f"{name}.ang", f"{header.path.stem}.ang", "_ctdata.txt", f"{name}_ctdata.txt"),
    )


def skyscan(header: Header) -> Description:
    """Read Bruker's .log. A scan "of 180 degrees" runs further, so the step decides."""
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


def waygate(header: Header) -> Description:
    """Read Waygate's, GE's and phoenix's .pca."""
    source = header.size(_GEOMETRY, "FOD")
    span = header.size(_GEOMETRY, "FDD", above=source)
    width = header.size(_GEOMETRY, "VoxelSizeX") * span / source
    height = abs(header.optional(_GEOMETRY, "VoxelSizeY") or 0) * span / source or width
    row, column = (
        None if index is None else index + 0.5
        for index in (header.optional(_GEOMETRY, key) for key in ("cy", "cx"))
    )
    roll = max(abs(header.optional(_GEOMETRY, key) or 0) for key in ("Tilt", "DetectorRot"))
    count = header.size("CT", "NumberImages")
    return Description(
        "Waygate",
        Cone(source, span - source, PixelSize(height, width, "mm"), row, column, roll=roll),
        (header.path.stem,),
        int(count),
        0,
        -header.number("CT", "RotationSector") / count,
        (header.optional("Image", "DimY"), header.optional("Image", "DimX")),
        header.optional("Image", "FreeRay"),
        tables=(f"{header.path.stem}.pcp",),
        helix="Active=1 in [HelixScan]" * bool(header.optional("HelixScan", "Active")),
    )
