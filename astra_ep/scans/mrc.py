"""MRC stacks, with what SerialEM, IMOD and FEI's software put into their headers."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.scans import tilt_files
from astra_ep.scans.lengths import PixelSize
from astra_ep.scans.messages import UnreadableError, check_length, damaged
from astra_ep.scans.recording import VIEWS, Recording, Request
from astra_ep.scans.stack import mapped

_HEADER_BYTES = 1024
_UNSUPPORTED_MODES = {3: "complex", 4: "complex", 16: "colour", 101: "4-bit"}
_IMOD_STAMP = 1146047817
# The bytes that each of SerialEM's flags adds to an image's record; the first is the tilt.
_SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
_ANGSTROMS_IN_A_METRE = 1e10


def read_mrc(request: Request) -> Recording:
    """Return the stack in an MRC file, with the angles in its header or in a file beside it."""
    path, mrcfile = request.path, import_extra("mrcfile", "files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # microscopes bend the standard in harmless ways
        with mrcfile.mrcfile.MrcFile(path, header_only=True, permissive=True) as file:
            header, extended = file.header, file.extended_header
    if int(header.mode) in _UNSUPPORTED_MODES:
        kind = _UNSUPPORTED_MODES[int(header.mode)]
        raise UnreadableError(f"it holds {kind} values (mode {header.mode}). Convert it to mode 2")
    dtype = mrcfile.utils.data_dtype_from_header(header)
    shape = int(header.nz), int(header.ny), int(header.nx)
    offset = _HEADER_BYTES + int(header.nsymbt)
    if min(*shape, int(header.nsymbt)) < 0:
        raise damaged(f"its header declares the shape {shape}")
    check_length(path, end := offset + math.prod(shape) * dtype.itemsize)
    if (beyond := path.stat().st_size - end) >= shape[1] * shape[2] * dtype.itemsize:
        request.tell(f"{path.name} has {beyond} bytes beyond its images: it may be damaged")
    if header.mode == 0 and _unsigned(header):
        dtype = np.dtype("u1")
        request.tell("The bytes are taken as unsigned, as IMOD and older programs write them")
    order = _axis_order(header)
    declared = f"The header's axis order {header.mapc}, {header.mapr}, {header.maps}"
    if order != [0, 1, 2] and not request.undoes(declared):
        order = [0, 1, 2]
    stack = mapped(
        tuple(shape[axis] for axis in order),
        dtype,
        lambda: np.memmap(path, dtype, "r", offset, shape).transpose(order),
    )
    scan = Recording(stack)
    if request.role == VIEWS:
        tilts, pixel_size = _extended(header, extended.tobytes(), mrcfile)
        titles = b" ".join(header.label).decode("latin-1")
        scan.pixel_size = _cell_spacing(header) or pixel_size
        scan.tilt_series, scan.axis_angle = True, tilt_files.axis_angle(titles)
        tilt_files.add_files_beside(scan, path, tilts, transformed="transformed" in titles)
    return scan


def _field(header: Any, offset: int, kind: str) -> int:
    """Return one of IMOD's integers, for which the standard has no name."""
    dtype = np.dtype(kind).newbyteorder(header.mode.dtype.byteorder)
    return int(np.frombuffer(header.tobytes(), dtype, 1, offset)[0])


def _unsigned(header: Any) -> bool:
    if _field(header, 152, "i4") == _IMOD_STAMP:
        return not _field(header, 156, "i4") & 1
    return header.dmax > 127 or (header.nversion // 10 != 2014 and header.dmin >= 0)


def _axis_order(header: Any) -> list[int]:
    """Return which of the stored (sections, rows, columns) are z, y and x."""
    stored = [int(header.maps), int(header.mapr), int(header.mapc)]
    return [stored.index(axis) for axis in (3, 2, 1)] if set(stored) == {1, 2, 3} else [0, 1, 2]


def _cell_spacing(header: Any) -> PixelSize | None:
    if header.mx <= 0 or header.my <= 0:
        return None
    return tilt_files.spacing(float(header.cella.y / header.my), float(header.cella.x / header.mx))


def _extended(header: Any, raw: bytes, mrcfile: Any) -> tuple[np.ndarray | None, PixelSize | None]:
    """Return the tilts in degrees and the pixel size, as far as the extended header has them."""
    order, count, layout = header.mode.dtype.byteorder, int(header.nz), header.exttyp.item()

    def column(kind: str, offset: int, stride: int) -> np.ndarray | None:
        dtype = np.dtype(kind).newbyteorder(order)
        if not count or stride < offset + dtype.itemsize or len(raw) < count * stride:
            return None
        return np.ndarray(count, dtype, raw, offset, (stride,)).astype(float)

    integers, reals = _field(header, 128, "i2"), _field(header, 130, "i2")
    tilts = metres = None
    if layout in (b"FEI1", b"FEI2") and len(raw) >= 4:
        # Each record starts with its own size, which grows with the software's version.
        stride = int(np.frombuffer(raw, np.dtype("i4").newbyteorder(order), 1)[0])
        fields = mrcfile.dtypes.get_ext_header_dtype(b"FEI1").fields
        tilts, metres = (
            column("f8", fields[key][1], stride) for key in ("Alpha tilt", "Pixel size X")
        )
    elif integers == sum(size for bit, size in enumerate(_SERIALEM_BYTES) if reals >> bit & 1):
        hundredths = column("i2", 0, integers) if reals & 1 else None
        tilts = None if hundredths is None else hundredths / 100
    elif integers >= 0 and reals > 0:  # Agard's layout, which FEI's older files share
        tilts = column("f4", 4 * integers, 4 * (integers + reals))
        metres = column("f4", 44, 128) if (integers, reals) == (0, 32) else None
    if tilts is not None and not (np.all(abs(tilts) <= 360) and np.ptp(tilts)):
        tilts = None
    side = 0.0 if metres is None or not metres[0] < 1e-4 else metres[0] * _ANGSTROMS_IN_A_METRE
    return tilts, tilt_files.spacing(side, side)
