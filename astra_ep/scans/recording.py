"""What a reader is asked for, and the scan that it returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from astra_ep.scans.cone import Cone
from astra_ep.scans.lengths import PixelSize
from astra_ep.scans.messages import UnreadableError
from astra_ep.scans.stack import MAX_FRAMES, Stack

#: Limits on what a file may declare, checked before any of it is read.
MAX_GIB = 256.0
MAX_SIDE = 2**15
MAX_SINOGRAM = 2**28

VIEWS, FLAT, DARK = "views", "flat", "dark"


class RawLayout(NamedTuple):
    """The frames of a file without a header, which begin at the byte `offset`."""

    rows: int
    columns: int
    dtype: np.dtype
    offset: int


@dataclass(frozen=True)
class Request:
    """What a reader is asked for.

    Attributes
    ----------
    path : Path
    part : str, optional
        The entry, dataset or series that is meant, where `path` holds several.
    role : {VIEWS, FLAT, DARK}
        Which frames are wanted. The reader returns them as the scan's projections.
    channel : int, optional
        The channel that is meant, where frames have several.
    as_stored : bool
        Whether to ignore the flips, turns and shifts that the file declares.
    raw : RawLayout, optional
        How files without a header hold their frames.
    """

    path: Path
    part: str | None = None
    role: str = VIEWS
    channel: int | None = None
    as_stored: bool = False
    raw: RawLayout | None = None

    def channel_among(self, count: int) -> int:
        """Return the channel to read of `count` that differ."""
        if (self.channel is None and count > 1) or (self.channel or 0) >= count:
            raise UnreadableError(
                f"it has {count} channels (colours, signals or repeats). "
                f"Choose one with --channel, from 0 to {count - 1}"
            )
        return self.channel or 0


@dataclass(frozen=True)
class Recording:
    """Projections, with whatever else their files tell.

    Attributes
    ----------
    projections, flats, darks : Stack
    theta, theta_unit
        The angles as they are stored, and "degrees" or "radians" if that is known.
    half_turn : bool
        Whether the format prescribes 0 up to 180 degrees, for want of angles.
    theta_findings : tuple of str
        Where the angles come from; to be told if they are used.
    tables : tuple of Path
        A scanner's own tables of angles, which count in the maker's sense.
    no_theta : str
        Why there are no angles, if the files ought to hold them.
    places : ndarray, optional
        The place of each view in an evenly spaced series from which some may be missing.
    uneven : str
        Why the views cannot be taken for evenly spaced.
    pixel_size : PixelSize, optional
        The size of a pixel at the object.
    mirrored : tuple
        Whether the detector stores its (rows, columns) in reverse. `open_scan` undoes that.
    tilt_series : bool
        Whether the format is an electron microscope's.
    axis_angle : float, optional
        The recorded angle in degrees from the frames' vertical to the axis.
    cone : Cone, optional
        The geometry of a cone beam.
    shifts : (views, 2) array, optional
        The rows and columns by which each corrected view is to be moved.
    findings : tuple of str
        What the reader took for what, a sentence each.
    files : tuple of Path
        The files and folders that belong to the scan, used or not, present or not.
    """

    projections: Stack
    flats: Stack | None = None
    darks: Stack | None = None
    theta: np.ndarray | None = None
    theta_unit: str | None = None
    half_turn: bool = False
    theta_findings: tuple[str, ...] = ()
    tables: tuple[Path, ...] = ()
    no_theta: str = ""
    places: np.ndarray | None = None
    uneven: str = ""
    pixel_size: PixelSize | None = None
    mirrored: tuple[bool, bool] = (False, False)
    tilt_series: bool = False
    axis_angle: float | None = None
    cone: Cone | None = None
    shifts: np.ndarray | None = None
    findings: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()


def refuse_helix(request: Request, sign: str) -> None:
    """Refuse a scan whose header has this sign of a helix."""
    if not request.as_stored:
        raise UnreadableError(
            f"{sign}, as in a helical scan. Only circles are read: pass a helix to "
            "astra_ep.reconstruct as a vector geometry, or add --as-stored if this is a circle"
        )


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
