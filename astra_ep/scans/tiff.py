"""TIFF scans: one file of one or more pages, or a folder with a file for each frame."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.scans.scan import Scan, Stack

SUFFIXES = (".tif", ".tiff")

_FLAT_NAME = re.compile(r"(?<![a-z])(flat|white)(s|_?fields?)?(?![a-z])", re.IGNORECASE)
_DARK_NAME = re.compile(r"(?<![a-z])dark(s|_?fields?)?(?![a-z])", re.IGNORECASE)


def read_tiff(path: Path) -> Stack:
    """Return the pages of a TIFF file, without reading them."""
    with _opened(path) as file:
        series = file.series[0]
        # Pages that were appended one by one form a series each.
        pages = [other.keyframe for other in file.series]
        if any(page.shape != pages[0].shape for page in pages):
            raise ValueError("its pages differ in size")
        if series.keyframe.samplesperpixel > 1 and series.keyframe.planarconfig == 1:
            raise ValueError("it is a colour image; frames must have one value a pixel")
        rows, columns = series.keyframe.imagelength, series.keyframe.imagewidth
        count = sum(math.prod(other.shape) for other in file.series) // (rows * columns)
        shape, dtype = (count, rows, columns), series.dtype.newbyteorder(file.byteorder)
        offset = series.dataoffset if len(pages) == 1 else None
        if offset is None:
            last = file.pages[-1]
            end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
        else:
            end = offset + math.prod(shape) * dtype.itemsize
        if end > file.filehandle.size:
            raise ValueError(f"it is truncated: it has {file.filehandle.size} of {end} bytes")
        per_page = series.keyframe.samplesperpixel

    def read(frames: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        if offset is not None:
            return np.memmap(path, dtype, "r", offset, shape)[np.ix_(frames, chosen)]
        with _opened(path) as file:
            images = (
                file.pages[int(k) // per_page].asarray().reshape(-1, rows, columns)[k % per_page]
                for k in frames
            )
            return np.stack([image[chosen] for image in images])

    return Stack(shape, dtype, read)


def read_tiff_folder(folder: Path) -> Scan:
    """Return a folder's TIFF files in natural order, so that 2.tif comes before 10.tif.

    Files with the word flat, white or dark in their names are flat and dark fields, unless every
    name has that word.
    """
    paths = sorted(
        (p for p in folder.iterdir() if p.suffix.lower() in SUFFIXES and p.name[0] != "."),
        key=_natural_key,
    )
    if not paths:
        raise ValueError("the folder holds no .tif or .tiff file")
    flats, darks = ([p for p in paths if name.search(p.stem)] for name in (_FLAT_NAME, _DARK_NAME))
    flats, darks = (found if len(found) < len(paths) else [] for found in (flats, darks))
    others = sorted(set(paths) - {*flats, *darks}, key=_natural_key)
    if not others:
        raise ValueError("the folder holds only flat and dark fields")
    flat_stack, dark_stack = (_joined(found) if found else None for found in (flats, darks))
    return Scan(_joined(others), flat_stack, dark_stack)


def _natural_key(path: Path) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", path.stem.lower())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], path.name


def _joined(paths: list[Path]) -> Stack:
    stacks: list[Stack] = []
    for path in paths:
        try:
            stacks.append(read_tiff(path))
        except Exception as error:  # a damaged file can raise anything inside the decoder
            raise ValueError(f"{path.name}: {error}") from error
        if stacks[-1].shape[1:] != stacks[0].shape[1:]:
            raise ValueError(
                f"{path.name} has frames of {stacks[-1].shape[1:]} pixels, but {paths[0].name} "
                f"has {stacks[0].shape[1:]}"
            )
    starts = np.cumsum([0] + [stack.shape[0] for stack in stacks])

    def read(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        groups = np.split(frames, np.searchsorted(frames, starts[1:-1]))
        parts = zip(stacks, starts, groups, strict=False)
        return np.concatenate(
            [s.read(group - start, rows) for s, start, group in parts if len(group)]
        )

    dtype = np.result_type(*{stack.dtype for stack in stacks})
    return Stack((int(starts[-1]), *stacks[0].shape[1:]), dtype, read)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a TIFF file. tifffile only logs a broken chain of pages; here that is an error."""
    tifffile = import_extra("tifffile", "files")
    logger, complaints = logging.getLogger("tifffile"), BufferingHandler(capacity=2**31)
    logger.addHandler(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            if not len(file.pages):
                raise ValueError("it is truncated: it has no pages")
            yield file
    finally:
        logger.removeHandler(complaints)
    for record in complaints.buffer:
        message = record.getMessage()
        if re.search("page offset|corrupted|failed to reshape|series shape", message):
            raise ValueError(f"it is truncated or damaged ({message})")
