"""What a reader is asked for, and the scan that it returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from astra_ep.scans.cone import Cone
from astra_ep.scans.keywords import Keywords
from astra_ep.scans.lengths import PixelSize
from astra_ep.scans.messages import UnreadableError, reading
from astra_ep.scans.stack import MAX_FRAMES, Stack

#: Limits on what a file may declare, checked before any of it is read.
MAX_SIDE = 2**15
MAX_SINOGRAM = 2**28

VIEWS, FLAT, DARK = "views", "flat", "dark"


@dataclass(frozen=True)
class Request:
    """A reader is asked for the frames of one `role`, and returns them as the projections.

    `part` is the entry, dataset or series that is meant, where `path` holds several.
    `one_of_many` says that the file is one of a series.
    """

    path: Path
    part: str | None
    given: Keywords
    role: str = VIEWS
    one_of_many: bool = False
    _findings: list[str] = field(default_factory=list, init=False)

    def read_by(self, reader: Reader) -> Recording:
        """Return the reader's scan with what it told. Any error, now or later, names the file."""
        with reading(self.path):
            scan = reader(self)
        scan.rearrange(lambda stack: stack.guarded(self.path))
        scan.findings[:0] = self._findings
        scan.files.insert(0, self.path)
        return scan

    def tell(self, *findings: str) -> None:
        """Note what was taken for what, a sentence each. Empty ones are dropped."""
        self._findings.extend(filter(None, findings))

    def undoes(self, what: str) -> bool:
        """Return and tell whether a rearrangement that the file declares is to be undone."""
        self.tell(f"{what} is {'ignored' if self.given.as_stored else 'undone (see --as-stored)'}")
        return not self.given.as_stored

    def channel_among(self, count: int) -> int:
        """Return the channel to read of `count` that differ."""
        channel = self.given.channel
        if (channel is None and count > 1) or (channel or 0) >= count:
            raise UnreadableError(
                f"it has {count} channels (colours, signals or repeats). "
                f"Choose one with --channel, from 0 to {count - 1}"
            )
        return channel or 0

    def chosen_channel(self, count: int, where: str = "") -> int:
        """Return the channel to read, and tell it if there is a choice."""
        if count < 2:
            return 0
        self.tell(f"Channel {(channel := self.channel_among(count))} of {count}{where}")
        return channel

    def refuse_helix(self, sign: str) -> None:
        """Refuse a scan whose header has this sign of a helix."""
        if not self.given.as_stored:
            raise UnreadableError(
                f"{sign}, as in a helical scan. Only circles are read: pass a helix to "
                "astra_ep.reconstruct as a vector geometry, or add --as-stored if this is a circle"
            )


class Angles(NamedTuple):
    """Angles as they are stored, in "degrees" or "radians" if the `unit` is known.

    The `findings` say where they come from, and are told if they are used.
    """

    values: np.ndarray
    unit: str | None = None
    findings: Sequence[str] = ()


@dataclass
class Recording:
    """Projections, with whatever else their files tell. Each step of reading adds what it knows."""

    projections: Stack
    flats: Stack | None = None
    darks: Stack | None = None
    angles: Angles | str = ""  # or why there are none, if the files ought to hold them
    half_turn: bool = False  # the format prescribes 0 up to 180 degrees, for want of angles
    tables: list[Path] = field(default_factory=list)  # a scanner's angles, in the maker's sense
    places: np.ndarray | None = None  # of the views in an even series, which may have gaps
    uneven: str = ""  # why the views cannot be taken for evenly spaced
    pixel_size: PixelSize | None = None  # at the object
    mirrored: tuple[bool, bool] = (False, False)  # (rows, columns), which `open_scan` reverses
    tilt_series: bool = False  # the format is an electron microscope's
    axis_angle: float | None = None  # in degrees from the frames' vertical, as recorded
    cone: Cone | None = None
    shifts: np.ndarray | None = None  # (views, 2) rows and columns to move corrected views by
    findings: list[str] = field(default_factory=list)  # what was taken for what
    files: list[Path] = field(default_factory=list)  # all that belong to it, even unused or absent

    def rearrange(self, change: Callable[[Stack], Stack]) -> None:
        """Change the projections and the fields alike."""
        self.projections = change(self.projections)
        self.flats, self.darks = (stack and change(stack) for stack in (self.flats, self.darks))


Reader = Callable[[Request], Recording]


def climbs(heights: np.ndarray) -> bool:
    """Return whether a stage moves the same way from each view to the next."""
    return len(heights) > 4 and abs(np.sign(np.diff(heights)).mean()) > 0.9


def check_size(name: str, stack: Stack, max_gib: float) -> None:
    """Refuse a stack that is empty, not numeric or declared larger than the limits."""
    shape = " x ".join(map(str, stack.shape))
    if stack.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds values of type {stack.dtype}; real numbers are needed.")
    if 0 in stack.shape:
        raise ValueError(f"{name} is empty: its shape is {shape}.")
    frames, rows, columns = stack.shape
    if max(rows, columns) > MAX_SIDE or frames > MAX_FRAMES or frames * columns > MAX_SINOGRAM:
        raise ValueError(
            f"{name} declares {shape} values, above the size limit of {MAX_FRAMES} frames, "
            f"{MAX_SIDE} rows or columns, and {MAX_SINOGRAM} values in a sinogram."
        )
    if (gib := math.prod(stack.shape) * stack.dtype.itemsize / 2**30) > max_gib:
        raise ValueError(
            f"{name} declares {shape} values ({gib:.4g} GiB), above the size limit of "
            f"{max_gib:g} GiB. If that is its true size, raise --max-size."
        )
