"""Open a scan of any supported format."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from astra_ep.scans import images, mrc, scanners, tiff
from astra_ep.scans.folder import read_folder
from astra_ep.scans.hdf5 import read_hdf5
from astra_ep.scans.images import read_npy
from astra_ep.scans.messages import UnreadableError, damaged, reading
from astra_ep.scans.recording import (
    DARK,
    FLAT,
    MAX_GIB,
    VIEWS,
    RawLayout,
    Recording,
    Request,
    check_size,
)
from astra_ep.scans.scanners import zeiss
from astra_ep.scans.stack import TIME, Stack, level


@dataclass(frozen=True)
class _Format:
    """A kind of file, known by one of the `marks` at `offset`, or else by its suffix."""

    name: str
    read: Callable[[Request], Recording]
    suffixes: tuple[str, ...]
    marks: tuple[bytes, ...]
    offset: int = 0
    has_parts: bool = False


_FORMATS = (
    _Format("HDF5", read_hdf5, (".h5", ".hdf5", ".hdf", ".nxs", ".nx"), (b"\x89HDF",), 0, True),
    _Format(
        "TIFF", tiff.read_tiff, tiff.SUFFIXES, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), 0, True
    ),
    _Format(".npy", read_npy, (".npy",), (b"\x93NUMPY",)),
    _Format("MRC", mrc.read_mrc, mrc.SUFFIXES, (b"MAP ",), 208),
    _Format("Zeiss", zeiss.read_txrm, (".txrm", ".xrm"), ()),
    *(_Format(suffix, read, (suffix,), ()) for suffix, read in images.READERS.items()),
    _Format("Scanners' header", scanners.read_header, tuple(scanners.SCANNERS), ()),
)
_PACKED_MARKS = (b"\x1f\x8b\x08", b"BZh", b"PK\x03\x04")


def open_scan(
    path: Path,
    *,
    flat: Path | float | None = None,
    dark: Path | None = None,
    sinogram_order: bool = False,
    channel: int | None = None,
    as_stored: bool = False,
    raw: RawLayout | None = None,
    max_gib: float = MAX_GIB,
) -> Recording:
    """Return the scan at `path`, having checked its declared size. Its frames are read on demand.

    PATH::PART names one of several entries, datasets or series. A single image is a sinogram, with
    a row for each view. The keywords are those of `Keywords`.
    """
    request = Request(*split_part(path), VIEWS, channel, as_stored, raw)
    scan = _read_any(request)
    if sinogram_order or scan.projections.shape[0] == 1:
        if scan.cone or scan.shifts is not None:
            raise ValueError(
                f"{path} holds a scanner's projections: it needs two or more, and no "
                "--sinogram-order."
            )
        # What the files say of their images does not hold for the views.
        size = scan.pixel_size and replace(scan.pixel_size, height=scan.pixel_size.width)
        gaps = ("Slices are counted without the gaps",) * (scan.places is not None)
        findings = scan.findings + gaps
        scan = replace(scan, places=None, uneven="", pixel_size=size, findings=findings)
        scan = replace(scan, projections=scan.projections.swapped())
    check_size(str(path), scan.projections, max_gib)
    findings, files = scan.findings, scan.files
    fields, count = [], scan.projections.shape[0]
    for role, stack, source in ((FLAT, scan.flats, flat), (DARK, scan.darks, dark)):
        mirrored = scan.mirrored
        if isinstance(source, float):
            stack = level(source, scan.projections)
        elif source:
            given = _read_any(Request(*split_part(source), role, channel, as_stored, raw))
            stack, files = given.projections, files + given.files
            if np.isfinite(stack.log.get(TIME, 0)).any():  # among the views of another scan
                stack = stack.logged(TIME, None)
            # Frames from the same detector are stored the same way round.
            mirrored = given.mirrored if any(given.mirrored) else mirrored
            findings += tuple(f"--{role}: {finding}" for finding in given.findings)
        if stack is not None:
            name = f"The {role} field in {source or path}"
            stack = _fitted(name, stack, scan.projections, max_gib).flipped(*mirrored)
            if TIME in stack.log:
                stack = stack.logged(TIME, stack.log[TIME].clip(-0.5, count - 0.5))
        fields.append(stack)
    return replace(
        scan,
        projections=scan.projections.flipped(*scan.mirrored).logged(TIME, np.arange(count)),
        flats=fields[0],
        darks=fields[1],
        findings=findings,
        files=files,
    )


def read_images(path: Path, as_stored: bool = False) -> np.ndarray:
    """Return the (count, rows, columns) images in a file."""
    stack = _read_any(Request(path, as_stored=as_stored)).projections
    check_size(str(path), stack, MAX_GIB)
    return stack.read(np.arange(stack.shape[0]), np.arange(stack.shape[1]))


def read_image(path: Path, as_stored: bool = False) -> np.ndarray:
    """Return the one image in a TIFF or .npy file."""
    if len(images := read_images(path, as_stored)) != 1:
        raise ValueError(f"{path} must hold one image; it holds {len(images)}.")
    return images[0]


def split_part(path: Path) -> tuple[Path, str | None]:
    """Return the two sides of PATH::PART."""
    name, mark, part = str(path).rpartition("::")
    return (Path(name), part or None) if mark and not os.path.exists(path) else (path, None)


def _fitted(name: str, field: Stack, projections: Stack, max_gib: float) -> Stack:
    if field.shape[0] == projections.shape[1] == 1:
        field = field.swapped()
    check_size(name, field, max_gib)
    if field.shape[1:] != projections.shape[1:]:
        raise ValueError(
            f"{name} has frames of {field.shape[1:]} pixels, but the projections have "
            f"{projections.shape[1:]}."
        )
    return field


def _read_any(request: Request) -> Recording:
    path = request.path
    with reading(path):
        scan = _read_folder(request) if path.is_dir() else _read_file(request)
    return replace(
        scan,
        projections=scan.projections.guarded(path),
        flats=scan.flats and scan.flats.guarded(path),
        darks=scan.darks and scan.darks.guarded(path),
        files=(path, *scan.files),
    )


def _read_folder(request: Request) -> Recording:
    """Let a scanner's own file describe the frames, unless some are asked for by name."""
    own = None if request.part or request.role != VIEWS else scanners.find_in(request.path)
    if own is None:
        return read_folder(request)
    scan = _read_any(replace(request, path=own))
    return replace(scan, findings=(f"Reading the scan that {own.name} describes", *scan.findings))


def _read_file(request: Request) -> Recording:
    if not stat.S_ISREG(request.path.stat().st_mode):
        raise UnreadableError("it is a pipe or a device, not a file")
    with request.path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise damaged("it is empty")
    if request.raw and request.path.suffix.lower() in images.RAW:
        start = b""  # its first pixels may look like anything
    found = [kind for kind in _FORMATS if start.startswith(kind.marks, kind.offset)]
    if not found and start.startswith(_PACKED_MARKS):
        raise UnreadableError("it is a compressed archive. Unpack it first")
    # HDF5 may begin with a user block, and older MRC files have no mark.
    found += [kind for kind in _FORMATS if request.path.suffix.lower() in kind.suffixes]
    if not found:
        raise UnreadableError(
            "it is not an HDF5, NeXus, TIFF, MRC, .npy, PNG, BMP, FITS, EDF or .raw file, nor a "
            "scanner's .xtekct, .log, .txrm or .pca"
        )
    if request.part and not found[0].has_parts:
        raise UnreadableError(f"{found[0].name} files have no parts. Leave out ::{request.part}")
    return found[0].read(request)
