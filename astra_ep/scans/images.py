"""The plain files that frames come in: TIFF, PNG, BMP, FITS, EDF, raw and .npy."""

from __future__ import annotations

import logging
import math
import warnings
from pathlib import Path

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.scans import tiff
from astra_ep.scans.keywords import number
from astra_ep.scans.messages import UnreadableError, check_length, damaged
from astra_ep.scans.recording import Reader, Recording, Request
from astra_ep.scans.stack import EXPOSURE, Stack, mapped

PICTURES, RAW = (".png", ".bmp"), (".raw", ".bin")


def is_frame(path: Path) -> bool:
    """Return whether a file's name is that of a frame."""
    return path.suffix.lower() in READERS and path.name[0] != "."


def read_npy(request: Request) -> Recording:
    """Return the array in a .npy file, without reading it."""
    path = request.path
    with path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        end = file.tell() + math.prod(shape) * dtype.itemsize
    if len(shape) not in (2, 3):
        raise UnreadableError(
            f"its shape is {shape}, not (views, columns) or (views, rows, columns)"
        )
    if not dtype.hasobject:
        check_length(path, end)
    frames = (1, *shape)[-3:]
    return Recording(mapped(frames, dtype, lambda: np.load(path, mmap_mode="r").reshape(frames)))


def _read_picture(request: Request) -> Recording:
    pillow = import_extra("PIL.Image", "files")
    with pillow.open(request.path, formats=("PNG", "BMP")) as image:
        (columns, rows), mode = image.size, image.mode
        coloured = mode not in ("L", "I", "I;16")
        if coloured and ";16" in str(image.tile):  # Pillow would keep the high bytes only
            raise UnreadableError("it has several channels of 16 bits. Save it as grey, or as TIFF")

    def read(frames: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        with pillow.open(request.path) as image:
            values = np.asarray(image.convert("RGB") if coloured else image)[None, chosen]
        if not coloured:
            return values
        return values[..., request.channel_among(3) if np.ptp(values, axis=3).any() else 0]

    return Recording(Stack((1, rows, columns), np.dtype("u1" if mode[0] != "I" else "u2"), read))


def _read_fits(request: Request) -> Recording:
    fits = import_extra("astropy.io.fits", "files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # reading the last row below tells what is cut short
        opened = fits.open(request.path, lazy_load_hdus=False)
    with opened as file:
        found = next((k for k, unit in enumerate(file) if unit.is_image and unit.shape), None)
        if found is None or len(file[found].shape) not in (2, 3):
            raise UnreadableError("it holds no image, or stack of images")
        unit = file[found]
        shape, dtype = unit.shape, unit.section[(-1,) * (len(unit.shape) - 1)].dtype
        time = number(unit.header.get("EXPTIME", unit.header.get("EXPOSURE")))

    def read(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        with fits.open(request.path) as file:
            band, section = slice(rows[0], rows[-1] + 1), file[found].section
            bands = (section[int(k), band] if len(shape) == 3 else section[band] for k in frames)
            return np.array([each[rows - rows[0]] for each in bands])

    return Recording(Stack((1, *shape)[-3:], dtype, read).logged(EXPOSURE, time))


def _read_edf(request: Request) -> Recording:
    edf = import_extra("fabio.edfimage", "files")
    logging.getLogger("fabio").addHandler(_QUIET)
    with edf.EdfImage() as file:
        file.read(str(request.path))
        if file.incomplete_file:  # fabio would make up the rest
            raise damaged("a frame is cut short")
        shape, dtype = (file.nframes, *file.shape), np.dtype(file.dtype)
        time = number(file.header.get("count_time"))
    if len(shape) != 3:
        raise UnreadableError(f"its frames have the shape {shape[1:]}, not (rows, columns)")

    def read(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        with edf.EdfImage() as file:
            file.read(str(request.path))
            return np.array([file.get_frame(int(k)).data[rows] for k in frames])

    return Recording(Stack(shape, dtype, read).logged(EXPOSURE, time))


def _read_raw(request: Request) -> Recording:
    size = request.path.stat().st_size
    if request.given.raw is None:
        raise UnreadableError(
            f"its {size} bytes have no header. Give the frames' rows, columns and type, as in "
            "--raw 1024x2048,uint16"
        )
    rows, columns, dtype, offset = request.given.raw
    count, rest = divmod(size - offset, rows * columns * dtype.itemsize or 1)
    if count < 1 or rest:
        raise UnreadableError(
            f"its {size - offset} bytes are no whole frames of {rows} x {columns} {dtype}: it is "
            "truncated, or --raw is wrong"
        )
    shape = count, rows, columns
    return Recording(
        mapped(shape, dtype, lambda: np.memmap(request.path, dtype, "r", offset, shape))
    )


_QUIET = logging.NullHandler()
READERS: dict[str, Reader] = {
    **dict.fromkeys((".tif", ".tiff"), tiff.read_tiff),
    **dict.fromkeys(PICTURES, _read_picture),
    **dict.fromkeys((".fits", ".fit", ".fts"), _read_fits),
    ".edf": _read_edf,
    **dict.fromkeys(RAW, _read_raw),
}
