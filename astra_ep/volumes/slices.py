"""What a slab gives for each of its slices, and how the parts at a seam are put together."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

CONVERGED, UNCONVERGED, NO_DATA, FAILED = "converged", "unconverged", "no data", "failed"
COLLAPSED, DIVERGED = "collapsed", "diverged"
#: The statuses of slices that have no image, and of those whose image means nothing.
LOST, UNSOUND = (NO_DATA, FAILED), (COLLAPSED, DIVERGED)


@dataclass(frozen=True)
class Slice:
    """A finished slice or, with a `share` below one, a slab's part of it.

    Its images are NaN if its status is in `LOST`, and zero if it is `masked`. `notes` holds all
    that there is to say about it. Of these, `warned` are the ones that the user must see, and
    `reason` tells why it is lost or unsound. One slice of each slab holds that slab's calibration.
    """

    index: int
    status: str
    mean: np.ndarray
    std: np.ndarray
    labels: np.ndarray | None = None
    iterations: int = 0
    parameters: dict[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warned: Sequence[str] = ()
    reason: str = ""
    share: float = 1.0
    masked: bool = False
    calibrations: Sequence[Mapping[str, Any]] = ()


def is_whole(shares: Iterable[float]) -> bool:
    """Return whether parts with these shares make a slice."""
    return sum(shares) > 1 - 1e-9


def stitched(parts: Sequence[Slice]) -> Slice:
    """Return the slice that some parts make. One that ended worse than another is left out."""

    def soundness(part: Slice) -> tuple[bool, bool]:
        return part.status not in LOST, part.status not in UNSOUND

    major, *others = sorted(parts, key=lambda part: (soundness(part), part.share), reverse=True)
    calibrations = [each for part in (*others, major) for each in part.calibrations]
    whole = replace(major, share=1.0, calibrations=calibrations)
    peers = [major, *(part for part in others if soundness(part) == soundness(major))]
    if len(peers) == 1:
        return whole
    total = sum(part.share for part in peers)
    return replace(
        whole,
        status=next((part.status for part in peers if part.status != CONVERGED), CONVERGED),
        mean=np.sum([part.share / total * part.mean for part in peers], 0),
        std=np.sum([part.share / total * part.std for part in peers], 0),
    )


def merged(calibrations: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the calibration of the whole detector. Where slabs differ, the tallest is right.

    Each slab's names its "rows": the first, the one past the last, and the detector's count.
    """
    whole: dict[str, Any] = {}
    for part in sorted(calibrations, key=lambda part: part["rows"][1] - part["rows"][0]):
        own = dict(part)
        first, last, height = own.pop("rows")
        if "rings" in own:
            rings = whole.get("rings", np.zeros((height, len(own["rings"][0])), np.float32))
            rings[first:last], own["rings"] = own["rings"], rings
        if lean := np.tan(own.get("roll", 0)) * (first + last - height) / 2:
            own["axis"] = own.get("axis", 0) - lean
        whole |= own
    return whole | {name: float(whole[name]) for name in whole.keys() & {"axis", "roll"}}
