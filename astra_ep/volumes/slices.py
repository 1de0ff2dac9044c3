"""The unit of work of a thread or a Dask worker, and what comes back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

CONVERGED, UNCONVERGED, NO_DATA, FAILED = "converged", "unconverged", "no data", "failed"
COLLAPSED, DIVERGED = "collapsed", "diverged"
#: The statuses of slices that have no image, and of those whose image means nothing.
LOST, UNSOUND = (NO_DATA, FAILED), (COLLAPSED, DIVERGED)


@dataclass(frozen=True)
class Task:
    """One slice to reconstruct, or a slab with the `members` and `shares` of a `slabs.Slab`.

    `center` is its rotation axis, and `rows` a slab's detector rows, where the plan's layout asks
    for them. `options` holds those that are the task's own, such as its mask or its starting
    image, by their Python keywords.
    """

    index: int
    sinogram: np.ndarray
    center: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    members: tuple[int, ...] = ()
    shares: tuple[float, ...] = ()
    rows: range | None = None
    own_rows: tuple[int, ...] = ()  # each member's place in the sinogram, if it has one
    detector_rows: tuple[range, int] = (range(1), 1)  # its own, and how many there are
    lifts: np.ndarray | None = None  # the shifts across the rows that were undone in reading it

    @property
    def kept(self) -> dict[int, float]:
        """The share that it has in each slice of the volume."""
        pairs = zip(self.members, self.shares, strict=True)
        return {index: share for index, share in pairs if share} or {self.index: 1.0}


@dataclass(frozen=True)
class Slice:
    """A finished slice. Its images are NaN if its status is in `LOST`.

    `notes` holds all that there is to say about it. Of these, `warned` are the ones that the user
    must see, and `reason` tells why it is lost or unsound. One from a slab `depends_on` the data of
    the slices from a first to a last. With a `share` below one it is part of a slice.
    One slice of each task holds its `calibration`, with the "rows" that `corrected.merged` takes.
    """

    index: int
    status: str
    mean: np.ndarray
    std: np.ndarray
    labels: np.ndarray | None = None
    iterations: int = 0
    parameters: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warned: tuple[str, ...] = ()
    reason: str = ""
    depends_on: tuple[int, ...] = ()
    share: float = 1.0
    calibration: Mapping[str, Any] = field(default_factory=dict)
