"""Zeiss Xradia's .txrm and .xrm, OLE2 files of little-endian streams."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.scans.cone import Cone
from astra_ep.scans.lengths import PixelSize, recorded_size
from astra_ep.scans.messages import UnreadableError, damaged
from astra_ep.scans.recording import FLAT, VIEWS, Angles, Recording, Request, climbs
from astra_ep.scans.stack import EXPOSURE, MAX_FRAMES, TIME, Stack

_TYPES: dict[int, np.dtype] = {5: np.dtype("<u2"), 10: np.dtype("<f4")}
_TO_A_FOLDER = 100
_CONE = 1  # as XrayGeometry; a microscope with a zone plate has 2


def read_txrm(request: Request) -> Recording:
    """Return the scan, with its flat field and its shifts if it has them."""
    with _opened(request.path) as file:
        count, *size = (
            int(_values(file, f"ImageInfo/{name}", "<u4", 1)[0])
            for name in ("NoOfImages", "ImageHeight", "ImageWidth")
        )
        if count > MAX_FRAMES or (count and not file.exists(_frame_name(count - 1))):
            raise damaged(f"it states {count} frames, but lacks the last")
        kind = _type(file, "ImageInfo/DataType")
        frames = _stack(request.path, (count, *size), kind, _frame_name)
        frames = frames.logged(EXPOSURE, _optional(file, "ImageInfo/ExpTimes", count))
        flats = _flats(file, request.path, frames)
        if request.role != VIEWS:
            return Recording(flats if flats and count > 1 and request.role == FLAT else frames)
        heights = _optional(file, "ImageInfo/YPosition", count)
        if heights is not None and climbs(heights):
            request.refuse_helix("its YPosition moves on from view to view")
        angles = Angles(_values(file, "ImageInfo/Angles", "<f4", count), "degrees")
        side = float(_values(file, "ImageInfo/PixelSize", "<f4", 1)[0])
        pixel = recorded_size(side, side, "um")
        scan = Recording(frames, flats, angles=angles, pixel_size=pixel, cone=_cone(file, pixel))
        scan.shifts = None if request.given.as_stored else _shifts(file, count)
    request.tell("Zeiss scan" + " with a parallel beam" * (scan.cone is None))
    if scan.shifts is not None:
        request.tell(
            f"The views are moved by their recorded shifts, of up to {abs(scan.shifts).max():.3g} "
            "pixels (see --as-stored)"
        )
    return scan


def _opened(path: Path) -> Any:
    olefile = import_extra("olefile", "files")
    return olefile.OleFileIO(str(path), raise_defects=olefile.DEFECT_INCORRECT)


def _frame_name(index: int) -> str:
    return f"ImageData{index // _TO_A_FOLDER + 1}/Image{index + 1}"


def _values(file: Any, name: str, dtype: Any, count: int) -> np.ndarray:
    if not file.exists(name):
        raise UnreadableError(f"it has no {name}, which a Zeiss scan has")
    content = file.openstream(name).read()
    if len(content) < count * np.dtype(dtype).itemsize:
        raise damaged(f"{name} holds fewer than {count} values")
    return np.frombuffer(content, dtype, count)


def _optional(file: Any, name: str, count: int, dtype: str = "<f4") -> np.ndarray | None:
    fits = file.exists(name) and file.get_size(name) >= count * np.dtype(dtype).itemsize
    return _values(file, name, dtype, count) if fits else None


def _type(file: Any, name: str) -> np.dtype:
    if (code := int(_values(file, name, "<u4", 1)[0])) not in _TYPES:
        raise UnreadableError(f"its {name} is {code}; only 5 (16 bits) and 10 (floats) are known")
    return _TYPES[code]


def _stack(path: Path, shape: tuple[int, ...], kind: np.dtype, name: Callable[[int], str]) -> Stack:
    def read(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        with _opened(path) as file:
            images = (_values(file, name(k), kind, shape[1] * shape[2]) for k in frames)
            return np.array([image.reshape(shape[1:])[rows] for image in images])

    return Stack(shape, kind, read)


def _flats(file: Any, path: Path, frames: Stack) -> Stack | None:
    """Return the flat fields that were taken during the scan, or else the one for all of it."""
    top = "MultiReferenceData"
    names = list(takewhile(file.exists, (f"{top}/Image{k + 1}" for k in range(MAX_FRAMES))))
    if not names:
        top, names = "ReferenceData", ["ReferenceData/Image"]
    if not file.exists(names[0]):
        return None
    shape, size = (len(names), *frames.shape[1:]), file.get_size(names[0])
    kinds = [k for k in _TYPES.values() if k.itemsize * shape[1] * shape[2] == size]
    stated = f"{top}/DataType"
    kind = _type(file, stated) if file.exists(stated) else (*kinds, frames.dtype)[0]
    exposures = _optional(file, f"{top}/ImageInfo/ExpTimes", len(names))
    exposures = _optional(file, f"{top}/ExpTime", 1) if exposures is None else exposures
    count = frames.shape[0]
    ours, theirs = _dates(file, f"{top}/ImageInfo", len(names)), _dates(file, "ImageInfo", count)
    # Without dates they are taken to be evenly spread, as the scanner takes them.
    times = np.searchsorted(theirs, ours) if ours and theirs else np.linspace(0, count, len(names))
    stack = _stack(path, shape, kind, names.__getitem__)
    return stack.logged(EXPOSURE, exposures).logged(TIME, times - 0.5)


def _dates(file: Any, storage: str, count: int) -> list[Any]:
    records = _optional(file, f"{storage}/Date", count, "S40")
    try:
        texts = [] if records is None else [record[:19].decode() for record in records]
        return [datetime.strptime(text, "%m/%d/%Y %H:%M:%S") for text in texts]
    except ValueError:
        return []


def _cone(file: Any, pixel: PixelSize | None) -> Cone | None:
    beam, names = "ImageInfo/XrayGeometry", ("ImageInfo/StoRADistance", "ImageInfo/DtoRADistance")
    if file.exists(beam) and _values(file, beam, "<u4", 1)[0] != _CONE:
        return None
    source, detector = (float(f"{abs(_values(file, name, '<f4', 1)[0]):.7g}") for name in names)
    if source == detector == 1 and not file.exists(beam):  # placeholders
        return None
    if pixel is None or not 0 < source < np.inf or not np.isfinite(detector):
        raise UnreadableError(
            f"its distances, {source:g} and {detector:g}, or its pixel size are not filled in"
        )
    pitch = pixel.width / 1000 * (1 + detector / source)
    return Cone(source, detector, PixelSize(pitch, pitch, "mm"))


def _shifts(file: Any, count: int) -> np.ndarray | None:
    names = [f"Alignment/{axis}-Shifts" for axis in "YX"]
    if not all(map(file.exists, names)):
        return None
    shifts = np.transpose([_values(file, name, "<f4", count) for name in names])
    if not np.isfinite(shifts).all():
        raise UnreadableError("its shifts are not finite. Add --as-stored to ignore them")
    return shifts if shifts.any() else None
