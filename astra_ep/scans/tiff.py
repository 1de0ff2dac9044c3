"""TIFF files of one or more pages."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.scans.lengths import PixelSize, recorded_size
from astra_ep.scans.messages import INSTALL, UnreadableError, check_length, damaged, listed
from astra_ep.scans.recording import MAX_SIDE, Recording, Request
from astra_ep.scans.stack import MAX_FRAMES, Stack, mapped

# What makes each value of the Orientation tag upright: (transpose, flip up-down, flip left-right).
_UPRIGHT = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}
# A file stands for its own pages only, even if its description names other files.
_ALONE = {"_multifile": False, "is_mmstack": False, "is_ndtiff": False}
_DAMAGE = re.compile("page offset|offset to page|circular|corrupted|failed to reshape|series shape")


def read_tiff(request: Request) -> Recording:
    """Return the frames of a TIFF file."""
    with _opened(request.path, **({"is_ome": False} if request.one_of_many else {})) as file:
        series = _chosen_series(file, request.part)
        planes = _planes(request.path, file, series)
        page, (grid, axes) = series[0].keyframe, _grid(file, series, planes)
        orientations = {int(each.keyframe.tags.valueof(274, 1)) for each in series}
        size = _pixel_size(file, page)
        # tifffile stores a stack of three or four as colours, and any for ImageJ as channels.
        is_stack = axes == "C" or (axes == "S" and file.is_shaped)
        inverted = page.photometric == 0
    stack = _frames(request, planes, grid, axes, is_stack and not request.one_of_many)
    if inverted:
        request.tell("The TIFF shows zero as white; its values are taken as they are stored")
    if len(orientations) > 1 and not request.given.as_stored:
        raise UnreadableError("its pages differ in orientation. Add --as-stored to ignore that")
    if (turn := max(orientations)) in _UPRIGHT and request.undoes(f"TIFF orientation {turn}"):
        transpose, *flips = _UPRIGHT[turn]
        stack = (stack.transposed() if transpose else stack).flipped(*flips)
        size = size.transposed() if size and transpose else size
    return Recording(stack, pixel_size=size)


def _chosen_series(file: Any, part: str | None) -> list[Any]:
    """Return the series that hold the frames. Pages appended one by one form a series each."""
    series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
    if part is not None and part.isdecimal() and int(part) < len(series):
        return [series[int(part)]]
    if part is None:
        alike = all(each.keyframe.shape == series[0].keyframe.shape for each in series)
        if alike and (len(series) == 1 or series[0].kind != "ome"):
            return series
    shapes = listed(f"::{k} is {each.shape}" for k, each in enumerate(series))
    trouble = f"it has no series {part}" if part else "its pages differ in size, or in their series"
    raise UnreadableError(f"{trouble}. Add the one that is meant to its name: {shapes}")


def _planes(path: Path, file: Any, series: list[Any]) -> Stack:
    """Return all images, of any channel, with a fourth axis for the samples of a pixel."""
    page = series[0].keyframe
    shape = page.imagelength, page.imagewidth, page.samplesperpixel if page.planarconfig == 1 else 1
    count = sum(math.prod(each.shape) for each in series) // math.prod(shape)
    if count > 16 * MAX_FRAMES or max(shape) > 16 * MAX_SIDE:
        raise UnreadableError(f"it declares {count} images of {shape[:2]}, above the size limit")
    whole, per_page = (count, *shape), math.prod(page.shape) // math.prod(shape)
    dtype = np.result_type(*{each.dtype for each in series}).newbyteorder(file.byteorder)
    if len(series) == 1 and (offset := series[0].dataoffset) is not None:
        check_length(path, offset + math.prod(whole) * dtype.itemsize)
        return mapped(whole, dtype, lambda: np.memmap(path, dtype, "r", offset, whole))
    members = [member for each in series for member in each.pages]
    if len(members) * per_page != count or any(member is None for member in members):
        raise UnreadableError(
            f"it lacks some of its {count} images: it is damaged, or one file of a set. "
            "For a set, give the folder"
        )
    pages = [member.index for member in members]
    if len(series) > 1:
        pages.sort()
    last = file.pages[max(pages)]
    check_length(path, max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True))))

    def read(planes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        with _opened(path) as reopened:
            places = (divmod(int(plane), per_page) for plane in planes)
            return np.stack(
                [_decoded(reopened.pages[pages[k]]).reshape(-1, *shape)[n][rows] for k, n in places]
            )

    return Stack(whole, dtype, read)


def _grid(file: Any, series: list[Any], planes: Stack) -> tuple[np.ndarray, str]:
    """Return the planes' numbers, arranged along the axes that tifffile names, and those names."""
    first, count = series[0], planes.shape[0]
    outer = first.shape[: first.axes.find("Y")] if len(series) == 1 else ()
    axes = [(name, size) for name, size in zip(first.axes, outer, strict=False) if size > 1]
    if math.prod(size for _, size in axes) != count:
        per_page = math.prod(first.keyframe.shape) // math.prod(planes.shape[1:])
        coloured = per_page > 1 and not file.is_shaped
        axes = [("I", count // per_page), ("S", per_page)] if coloured else [("I", count)]
    grid = np.arange(count).reshape([size for _, size in axes] or 1)
    return grid, "".join(name for name, _ in axes)


def _frames(request: Request, planes: Stack, grid: np.ndarray, axes: str, is_stack: bool) -> Stack:
    """Return the frames of one channel. `is_stack` says that a lone axis is not one of channels."""
    _, rows, columns, samples = planes.shape
    named = [k for k, name in enumerate(axes) if name in "CS"]
    if is_stack and request.given.channel is None:
        named = []
    if named or grid.ndim > 1:
        grid = np.moveaxis(grid, named[0] if named else 0, -1)
    else:
        grid = grid[:, None]
    if grid.ndim > 2 or min(grid.shape[-1], samples) > 1:
        raise UnreadableError(
            f"it has more axes ({axes}) than frames and channels. Save the scan by itself"
        )
    grid = grid.reshape(-1, grid.shape[-1])
    channels = grid.shape[1] * samples

    def read(frames: np.ndarray, chosen: np.ndarray, channel: int) -> np.ndarray:
        return planes.read(grid[frames, channel // samples], chosen)[..., channel % samples]

    def read_grey(frames: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        red, green, blue = (read(frames, chosen, channel) for channel in range(3))
        if not (np.array_equal(red, green) and np.array_equal(red, blue)):
            request.channel_among(channels)
        return red

    stack = Stack((len(grid), rows, columns), planes.dtype, read_grey)
    coloured = request.given.channel is None and channels in (3, 4)
    if coloured and np.ptp(read_grey(np.array([len(grid) // 2]), np.arange(rows)).astype(float)):
        request.tell("The colours are all alike: taken as grey")
        return stack
    channel = request.chosen_channel(channels)
    return replace(stack, read=lambda frames, chosen: read(frames, chosen, channel))


def _pixel_size(file: Any, page: Any) -> PixelSize | None:
    """Return OME's or ImageJ's calibration. The plain resolution tags mostly hold a printer's."""
    text = page.description
    try:
        if found := dict(re.findall(r'\bPhysicalSize([XY]|XUnit)="([^"]+)"', text)):
            height, width = (float(found.get(axis, 0)) for axis in "YX")
            return recorded_size(height, width, found.get("XUnit", "um").replace("&#181;", "u"))
        if file.is_imagej:
            (x_pixels, x_units), (y_pixels, y_units) = (page.tags[k].value for k in (282, 283))
            unit = str(file.imagej_metadata.get("unit"))
            return recorded_size(y_units / y_pixels, x_units / x_pixels, unit)
    except (KeyError, ValueError, ZeroDivisionError):
        pass
    return None


def _decoded(page: Any) -> np.ndarray:
    try:
        return page.asarray()
    except (ValueError, ImportError, NotImplementedError) as error:
        if "imagecodecs" in str(error):
            raise UnreadableError(f"its compression needs imagecodecs: {INSTALL}") from error
        if "not supported" in str(error):
            raise UnreadableError(f"it is damaged, or of a rare kind ({error})") from error
        raise


@contextmanager
def _opened(path: Path, **flags: bool) -> Iterator[Any]:
    """Open a TIFF file. tifffile only logs a broken chain of pages; here that is an error."""
    tifffile = import_extra("tifffile", "files")
    logger, complaints = logging.getLogger("tifffile"), BufferingHandler(capacity=2**31)
    logger.addHandler(complaints)
    try:
        with tifffile.TiffFile(path, **_ALONE, **flags) as file:
            if not len(file.pages):
                raise damaged("it has no pages")
            yield file
    finally:
        logger.removeHandler(complaints)
    for record in complaints.buffer:
        if _DAMAGE.search(message := record.getMessage()):
            raise damaged(message)
