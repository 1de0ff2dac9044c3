"""Waygate's, GE's and phoenix's .pca."""

from __future__ import annotations

from astra_ep.scans.cone import Cone
from astra_ep.scans.lengths import PixelSize
from astra_ep.scans.scanners.frames import Description
from astra_ep.scans.scanners.header import Header

_GEOMETRY = "Geometry"


def describe(header: Header) -> Description:
    """Return what the header says."""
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
