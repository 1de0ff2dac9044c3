"""Nikon's .xtekct."""

from __future__ import annotations

from astra_ep.scans.cone import Cone
from astra_ep.scans.errors import UnreadableError
from astra_ep.scans.lengths import PixelSize, length_unit
from astra_ep.scans.scanners.frames import Description
from astra_ep.scans.scanners.header import Header

_CT = "XTekCT"


def describe(header: Header) -> Description:
    """Return what the header says."""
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
