"""What a slab gives for each of its slices, and how the parts at a seam are put together."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from astra_ep.outputs.contents import VOLUMES
from astra_ep.parts import Part

CONVERGED, UNCONVERGED, NO_DATA, FAILED = "converged", "unconverged", "no data", "failed"
COLLAPSED, DIVERGED, PREVIEW = "collapsed", "diverged", "preview"
#: The statuses of slices that have no image, and of those whose image means nothing.
LOST, UNSOUND = (NO_DATA, FAILED), (COLLAPSED, DIVERGED)


@dataclass(frozen=True)
class Slice:
    """A finished slice or, with a `share` below one, a slab's part of it.

    Its images are NaN if its status is in `LOST`, and zero if it is `masked`. `notes` holds all
    that there is to say about it. Of these, `warned` are the ones that the user must see, and
    `reason` tells why it is lost or unsound. One slice of each slab holds that slab's calibration.
    Its `errors` hold its slab's sampler, or a store's name for that.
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
    probabilities: np.ndarray | None = None
    change: np.ndarray | None = None
    change_std: np.ndarray | None = None
    errors: Part | str | None = None

    @property
    def images(self) -> dict[str, np.ndarray]:
        """Its part of each volume that it has."""
        return {name: image for name in VOLUMES if (image := getattr(self, name)) is not None}

    def image(self, name: str, like: np.ndarray) -> np.ndarray:
        """Return one of its images, or what stands for one that it lacks and others have."""
        if name in self.images:
            return self.images[name]
        image = np.full_like(like, -1 if name == "labels" else 0 if self.masked else np.nan)
        if name == "probabilities" and self.masked:
            image[0] = 1
        return image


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
    faded: dict[str, Any] = {
        name: np.sum([part.share / total * part.image(name, own) for part in peers], 0)
        for name, own in major.images.items()
        if name not in ("labels", "probabilities")  # each slab has its own grey levels
    }
    status = next((part.status for part in peers if part.status != CONVERGED), CONVERGED)
    return replace(whole, status=status, **faded)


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
