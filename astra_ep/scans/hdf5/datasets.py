"""HDF5 datasets as stacks of frames, and as lists of numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.scans.angles import named_unit
from astra_ep.scans.hdf5 import links
from astra_ep.scans.hdf5.members import attribute, member, opened, units
from astra_ep.scans.lengths import PixelSize, length_unit, recorded_size
from astra_ep.scans.messages import UnreadableError, counted
from astra_ep.scans.recording import DARK, FLAT, VIEWS, Angles, Recording, Request
from astra_ep.scans.stack import MAX_FRAMES, Stack
from astra_ep.units import converted

ANGLE_NAME = re.compile(r"rotation|theta|omega|angle|_rot$", re.IGNORECASE)

_ROW_NAME = re.compile(r"y|rows?|height|slices?|(det(ector)?_?)y", re.IGNORECASE)
_COLUMN_NAME = re.compile(r"x|col(umn)?s?|width|(det(ector)?_?)x", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """Which axis of a dataset holds what; None for one that it lacks."""

    frames: int | None
    rows: int | None
    columns: int
    channels: int | None = None

    @property
    def order(self) -> list[int]:
        """Its axes of frames, rows and columns, as far as it has them."""
        return [axis for axis in (self.frames, self.rows, self.columns) if axis is not None]


def axis_names(dataset: Any) -> list[str]:
    """Return the names in a dataset's `axes` attribute."""
    return re.findall(r"[^\s:,\[\]'\"]+", attribute(dataset, "axes"))


def frames_in(file: Any, name: str) -> Any:
    """Return a dataset of frames, or say why there is none."""
    dataset = _present(file, name)
    if getattr(dataset, "ndim", None) not in (2, 3, 4):
        raise UnreadableError(f"{name} is not an array of (frames, rows, columns)")
    return dataset


def layout_of(dataset: Any, one_row: bool = False) -> Layout:
    """Return a dataset's layout. Two unnamed axes are a frame, or with `one_row` a sinogram."""
    names, shape = axis_names(dataset), dataset.shape
    axes = list(range(len(shape)))
    if len(names) != len(axes):
        names = [""] * len(axes)
    angle, rows, columns = (
        next((axis for axis in axes if test(names[axis])), None)
        for test in (ANGLE_NAME.search, _ROW_NAME.fullmatch, _COLUMN_NAME.fullmatch)
    )
    if columns is None and rows == axes[-1]:  # as in theta:z:y, where z points upward
        rows = None
    free = [axis for axis in axes if axis not in (angle, rows, columns)]
    channels = None
    if len(axes) == 4:
        channels = min(
            free, key=lambda axis: shape[axis] if axis < 2 or shape[axis] < 5 else np.inf
        )
        if shape[2] == 1 and channels == 2 and rows is None:  # a detector of one row
            channels = min(free[:2], key=lambda axis: shape[axis])
        free.remove(channels)
    if columns is None:
        columns = free.pop() if free else 0
    if len(axes) == 2:
        other = 1 - columns
        is_frame = other == rows or (other != angle and not one_row)
        return Layout(None, other, columns) if is_frame else Layout(other, None, columns)
    rows = free.pop() if rows is None else rows
    return Layout(free.pop() if angle is None else angle, rows, columns, channels)


def stack_of(request: Request, file: Any, name: str, layout: Layout) -> Stack:
    """Return a dataset's frames. A frame without a source fails when it is read."""
    dataset = file[name]
    count = 1 if layout.channels is None else dataset.shape[layout.channels]
    channel = request.chosen_channel(count, f" in {name}")
    if layout.order != sorted(layout.order):
        request.tell(f"{name} is stored as {':'.join(axis_names(dataset))}")
    holes = list(links.holes(dataset))

    def read(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        for box, clause in holes:
            if _touches(box, layout, frames):
                raise UnreadableError(f"{name} {clause}")
        with opened(request.path) as reopened:
            found = _dataset(reopened, name)
            try:
                return _read(found, layout, channel, frames, rows)
            except OSError as error:
                place = _culprit(found, layout, channel, frames, rows)
                raise UnreadableError(f"{name} is damaged in {place} ({error})") from error

    axes = layout.frames, layout.rows, layout.columns
    shape = tuple(1 if axis is None else dataset.shape[axis] for axis in axes)
    return Stack(shape, dataset.dtype, read, name)


def numbers(file: Any, name: str) -> np.ndarray:
    """Return a dataset's values as a list."""
    dataset = _present(file, name)
    if not hasattr(dataset, "dtype") or dataset.dtype.kind not in "biuf" or not dataset.size:
        raise UnreadableError(f"{name} is not a list of numbers")
    if dataset.size > MAX_FRAMES:
        raise OverflowingError(
            f"{name} declares {dataset.size} values, above the size limit of {MAX_FRAMES}"
        )
    for _, clause in links.holes(dataset):
        raise UnreadableError(f"{name} {clause}")
    return np.ravel(dataset[()])


class OverflowingError(UnreadableError):
    """A list declares more values than any scan has."""


def optional(file: Any, name: str) -> np.ndarray:
    """Return a dataset's values as a list, or one NaN if it has none."""
    try:
        return numbers(file, name).astype(float)
    except UnreadableError:
        return np.full(1, np.nan)


def scalar(file: Any, name: str) -> float:
    """Return a number that may be repeated for each frame, or NaN if there is none."""
    values = np.unique(optional(file, name))
    return float(values[0]) if len(values) == 1 else math.nan


def pixel_size(file: Any, places: Iterable[list[str]]) -> PixelSize | None:
    """Return the first pixel size that datasets of a height and a width give with its unit."""
    for names in places:
        height, width = (scalar(file, name) for name in names)
        own, unit = (length_unit(units(file, name)) for name in names)
        if unit and 0 < width < math.inf:
            return recorded_size(converted(height, own, unit) if own else width, width, unit)
    return None


def seconds(file: Any, name: str) -> np.ndarray:
    """Return the exposure times in a dataset, or one NaN."""
    return optional(file, name) * {"ms": 1e-3, "us": 1e-6}.get(units(file, name), 1)


def angles_in(request: Request, file: Any, name: str) -> Angles | str:
    """Return the angles in a dataset, or else the reason why they cannot be had."""
    try:
        theta = numbers(file, name)
    except OverflowingError:
        raise
    except UnreadableError as error:
        return f"Cannot read theta from {request.path}: {error}"
    unit = named_unit(units(file, name) or attribute(file[name], "unit"))
    return Angles(theta, unit, [f"Angles from {name}"])


def for_role(request: Request, stacks: dict[str, Stack], name: str) -> Recording:
    """Return the scan of these stacks, or the one stack that was asked for as a field."""
    role = request.role
    if role == VIEWS and role in stacks:
        return Recording(stacks[VIEWS], stacks.get(FLAT), stacks.get(DARK))
    # A file of fields alone holds them as its projections, often beside blank placeholders.
    fields = [stacks[kind] for kind in (FLAT, DARK) if kind in stacks]
    if role in stacks and (VIEWS not in stacks or not all(map(_is_blank, fields))):
        request.tell(f"{counted(stacks[role].shape[0], f'{role} field')} of {name}")
        return Recording(stacks[role])
    if VIEWS not in stacks:
        wanted = "a projection" if role == VIEWS else f"a {role} field"
        raise UnreadableError(f"{name} marks no frame as {wanted}")
    request.tell(f"{counted(stacks[VIEWS].shape[0], 'frame')}: the projections of {name}")
    return Recording(stacks[VIEWS])


def _present(file: Any, name: str) -> Any:
    if (found := member(file, name)) is None:
        raise UnreadableError(f"{name} {links.why_absent(file, name)}")
    return found


def _is_blank(stack: Stack) -> bool:
    return 0 in stack.shape or not stack.read(np.arange(1), stack.spread_rows(5)).any()


def _dataset(file: Any, name: str) -> Any:
    if not links.stored_beside(file[name]):
        return file[name]
    h5py = import_extra("h5py", "files")
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_efile_prefix(b"${ORIGIN}")
    return h5py.Dataset(h5py.h5d.open(file.id, name.encode(), access))


def _touches(box: tuple[range, ...] | None, layout: Layout, frames: np.ndarray) -> bool:
    if box is None or layout.frames is None:
        return True
    span = box[layout.frames]
    return bool(np.any((frames >= span.start) & (frames < span.stop)))


def _culprit(
    dataset: Any, layout: Layout, channel: int, frames: np.ndarray, rows: np.ndarray
) -> str:
    """Return the file that holds the first frame that cannot be read."""
    for frame in frames[:, None] if dataset.is_virtual else ():
        try:
            _read(dataset, layout, channel, frame, rows)
        except OSError:
            found = (s.file for s in links.sources(dataset) if _touches(s.box, layout, frame))
            return " or ".join(dict.fromkeys(found))
    return dataset.file.filename


def _read(
    dataset: Any, layout: Layout, channel: int, frames: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Read in evenly spaced pieces, which HDF5 serves far faster than lists of indices."""
    key = [channel if axis == layout.channels else slice(None) for axis in range(dataset.ndim)]
    for position, (axis, indices) in enumerate([(layout.frames, frames), (layout.rows, rows)]):
        steps = np.unique(np.diff(indices))
        if len(steps) > 1:
            halves = np.array_split(indices, 2)
            pieces = [(half, rows) if position == 0 else (frames, half) for half in halves]
            return np.concatenate([_read(dataset, layout, channel, *p) for p in pieces], position)
        if axis is not None:
            key[axis] = slice(indices[0], indices[-1] + 1, steps[0] if len(steps) else 1)
    values = dataset[tuple(key)].transpose(np.argsort(np.argsort(layout.order)))
    return values if values.ndim == 3 else np.expand_dims(values, 0 if layout.frames is None else 1)
