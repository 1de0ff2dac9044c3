"""Open a scan of any supported format."""

from __future__ import annotations

import os
import stat
from dataclasses import replace
from pathlib import Path

import numpy as np

from astra_ep.scans import images, scanners, tiff
from astra_ep.scans.folder import read_folder
from astra_ep.scans.hdf5 import read_hdf5
from astra_ep.scans.keywords import MAX_GIB, Keywords
from astra_ep.scans.messages import UnreadableError, damaged
from astra_ep.scans.mrc import read_mrc
from astra_ep.scans.recording import DARK, FLAT, VIEWS, Reader, Recording, Request, check_size
from astra_ep.scans.scanners import zeiss
from astra_ep.scans.stack import TIME, Stack, level

_READERS: dict[str, Reader] = {
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), read_hdf5),
    **dict.fromkeys((".mrc", ".mrcs", ".st", ".ali", ".preali"), read_mrc),
    **dict.fromkeys((".txrm", ".xrm"), zeiss.read_txrm),
    **dict.fromkeys(scanners.SCANNERS, scanners.read_header),
    **images.READERS,
    ".npy": images.read_npy,
}
# The formats that are known under any name, by one of some marks at an offset.
_MARKS = {
    ".h5": ((b"\x89HDF",), 0),
    ".tif": ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), 0),
    ".npy": ((b"\x93NUMPY",), 0),
    ".mrc": ((b"MAP ",), 208),
}
_PACKED_MARKS = (b"\x1f\x8b\x08", b"BZh", b"PK\x03\x04")


def open_scan(path: Path, given: Keywords | None = None) -> Recording:
    """Return the scan at `path`, having checked its declared size. Its frames are read on demand.

    PATH::PART names one of several entries, datasets or series. A single image is a sinogram, with
    a row for each view.
    """
    given = given or Keywords()
    scan = Request(*split_part(path), given).read_by(_read_any)
    if given.sinogram_order or scan.projections.shape[0] == 1:
        if scan.cone or scan.shifts is not None:
            raise ValueError(
                f"{path} holds a scanner's projections: it needs two or more, and no "
                "--sinogram-order."
            )
        # What the files say of their images does not hold for the views.
        if scan.places is not None:
            scan.findings.append("Slices are counted without the gaps")
        if size := scan.pixel_size:
            scan.pixel_size = replace(size, height=size.width)
        scan.projections, scan.places, scan.uneven = scan.projections.swapped(), None, ""
    check_size(str(path), scan.projections, given.max_size)
    scan.flats, scan.darks = (_fields(scan, path, given, role) for role in (FLAT, DARK))
    times = np.arange(scan.projections.shape[0])
    scan.projections = scan.projections.flipped(*scan.mirrored).logged(TIME, times)
    return scan


def read_images(path: Path, as_stored: bool = False) -> np.ndarray:
    """Return the (count, rows, columns) images in a file."""
    stack = Request(path, None, Keywords(as_stored=as_stored)).read_by(_read_any).projections
    check_size(str(path), stack, MAX_GIB)
    return stack.read_rows(np.arange(stack.shape[1]))


def read_image(path: Path, as_stored: bool = False) -> np.ndarray:
    """Return the one image in a TIFF or .npy file."""
    if len(images := read_images(path, as_stored)) != 1:
        raise ValueError(f"{path} must hold one image; it holds {len(images)}.")
    return images[0]


def split_part(path: Path) -> tuple[Path, str | None]:
    """Return the two sides of PATH::PART."""
    name, mark, part = str(path).rpartition("::")
    return (Path(name), part or None) if mark and not os.path.exists(path) else (path, None)


def _fields(scan: Recording, path: Path, given: Keywords, role: str) -> Stack | None:
    """Return the flat or dark fields that the user names, or else the scan's own, upright."""
    stack, source = (scan.flats, given.flat) if role == FLAT else (scan.darks, given.dark)
    views, mirrored = scan.projections, scan.mirrored
    if isinstance(source, float):
        stack = level(source, views)
    elif source:
        named = Request(*split_part(source), given, role).read_by(_read_any)
        stack = named.projections
        if np.isfinite(stack.log.get(TIME, 0)).any():  # among the views of another scan
            stack = stack.logged(TIME, None)
        # Frames from the same detector are stored the same way round.
        mirrored = named.mirrored if any(named.mirrored) else mirrored
        scan.findings += [f"--{role}: {finding}" for finding in named.findings]
        scan.files += named.files
    if stack is None:
        return None
    if stack.shape[0] == views.shape[1] == 1:
        stack = stack.swapped()
    check_size(name := f"The {role} field in {source or path}", stack, given.max_size)
    if stack.shape[1:] != views.shape[1:]:
        raise ValueError(
            f"{name} has frames of {stack.shape[1:]} pixels, but the projections have "
            f"{views.shape[1:]}."
        )
    if TIME in stack.log:
        stack = stack.logged(TIME, stack.log[TIME].clip(-0.5, views.shape[0] - 0.5))
    return stack.flipped(*mirrored)


def _read_any(request: Request) -> Recording:
    """In a folder, a scanner's own file describes the frames, unless some are asked for by name."""
    if not request.path.is_dir():
        return _read_file(request)
    if request.part or request.role != VIEWS or not (own := scanners.find_in(request.path)):
        return read_folder(request)
    request.tell(f"Reading the scan that {own.name} describes")
    return replace(request, path=own).read_by(_read_file)


def _read_file(request: Request) -> Recording:
    if not stat.S_ISREG(request.path.stat().st_mode):
        raise UnreadableError("it is a pipe or a device, not a file")
    with request.path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise damaged("it is empty")
    if request.given.raw and request.path.suffix.lower() in images.RAW:
        start = b""  # its first pixels may look like anything
    found = [kind for kind, (marks, offset) in _MARKS.items() if start.startswith(marks, offset)]
    if not found and start.startswith(_PACKED_MARKS):
        raise UnreadableError("it is a compressed archive. Unpack it first")
    # HDF5 may begin with a user block, and older MRC files have no mark.
    kind = found[0] if found else request.path.suffix.lower()
    if (read := _READERS.get(kind)) is None:
        raise UnreadableError(
            "it is not an HDF5, NeXus, TIFF, MRC, .npy, PNG, BMP, FITS, EDF or .raw file, nor a "
            "scanner's .xtekct, .log, .txrm or .pca"
        )
    if request.part and read not in (read_hdf5, tiff.read_tiff):
        raise UnreadableError(f"{kind} files have no parts. Leave out ::{request.part}")
    return read(request)
