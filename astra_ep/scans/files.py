"""Open a scan of any supported format."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from astra_ep.scans.hdf5 import read_hdf5
from astra_ep.scans.scan import MAX_GIB, Scan, Stack, check_size
from astra_ep.scans.tiff import read_tiff, read_tiff_folder

_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def open_scan(
    path: Path,
    *,
    flat: Path | None = None,
    dark: Path | None = None,
    sinogram_order: bool = False,
    max_gib: float = MAX_GIB,
) -> Scan:
    """Return the scan at `path`, having checked its declared size and read none of its frames.

    Parameters
    ----------
    path : Path
        A Data Exchange, NeXus, TIFF or .npy file, or a folder of TIFF files. A single image is
        a sinogram, with a row for each view.
    flat, dark : Path, optional
        Files or folders of frames that replace the scan's own flat and dark fields.
    sinogram_order : bool
        Whether the images are sinograms instead of projections.
    max_gib : float
        The most data that a file may declare.
    """
    scan = _read_any(path)
    projections = scan.projections
    if sinogram_order or projections.shape[0] == 1:
        projections = projections.swapped()
    check_size(str(path), projections, max_gib)
    fields = []
    for kind, stack, source in (("flat", scan.flats, flat), ("dark", scan.darks, dark)):
        stack = _read_any(source).projections if source else stack
        if stack is not None:
            if stack.shape[0] == projections.shape[1] == 1:
                stack = stack.swapped()
            check_size(f"The {kind} field in {source or path}", stack, max_gib)
            if stack.shape[1:] != projections.shape[1:]:
                raise ValueError(
                    f"The {kind} field in {source or path} has frames of {stack.shape[1:]} "
                    f"pixels, but the projections have {projections.shape[1:]}."
                )
            stack = _guarded(stack, source or path)
        fields.append(stack)
    return replace(scan, projections=_guarded(projections, path), flats=fields[0], darks=fields[1])


def read_image(path: Path) -> np.ndarray:
    """Return the one image in a TIFF or .npy file."""
    stack = _guarded(_read_any(path).projections, path)
    check_size(str(path), stack, MAX_GIB)
    if stack.shape[0] != 1:
        raise ValueError(f"{path} must hold one image; it holds {stack.shape[0]}.")
    return stack.read(np.arange(1), np.arange(stack.shape[1]))[0]


def _read_any(path: Path) -> Scan:
    with _reading(path):
        if path.is_dir():
            return read_tiff_folder(path)
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(_TIFF_MARKS):
            return Scan(read_tiff(path))
        if start.startswith(b"\x93NUMPY"):
            return Scan(_read_npy(path))
        # An HDF5 file may begin with a user block instead of its signature.
        if start.startswith(b"\x89HDF") or (start and path.suffix.lower() in _HDF5_SUFFIXES):
            return read_hdf5(path)
        raise ValueError("it is not an HDF5, NeXus, TIFF or .npy file" if start else "it is empty")


def _read_npy(path: Path) -> Stack:
    with path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        end = file.tell() + math.prod(shape) * dtype.itemsize
    if len(shape) not in (2, 3):
        raise ValueError(f"its shape is {shape}, not (views, columns) or (views, rows, columns)")
    if (size := path.stat().st_size) < end and not dtype.hasobject:
        raise ValueError(f"it is truncated: it has {size} of the {end} bytes that it declares")

    def read(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        mapped = np.load(path, mmap_mode="r")  # mapped anew, so that read pages do not pile up
        return (mapped if mapped.ndim == 3 else mapped[None])[np.ix_(frames, rows)]

    return Stack(shape if len(shape) == 3 else (1, *shape), dtype, read)


def _guarded(stack: Stack, path: Path) -> Stack:
    def read(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        with _reading(path):
            return stack.read(frames, rows)

    return replace(stack, read=read)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises on a damaged file into one line that names the file."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        reason = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise ValueError(f"Cannot read {path}: {reason}.") from error
