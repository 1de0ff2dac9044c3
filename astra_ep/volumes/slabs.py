"""Cut a run of slices into overlapping slabs, and fade each into the next."""

from __future__ import annotations

import itertools
from collections.abc import Callable, MutableMapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from astra_ep.volumes.slices import CONVERGED, LOST, UNSOUND, Slice

OVERLAP = 8  # slices that a slab reaches beyond its own; it fades over the inner half of those
LEAST_SHARED = 32  # slices of its own, below which a slab is not split just to share the work


class Slab(NamedTuple):
    """Slices that are reconstructed together, and the share that it has in the result of each."""

    members: tuple[int, ...]
    shares: tuple[float, ...]

    @property
    def kept(self) -> list[int]:
        """The members that have a share."""
        return [index for index, share in zip(self.members, self.shares, strict=True) if share]

    @property
    def name(self) -> int:
        """The first member of which it has the larger share. No other slab has that."""
        return next(
            index for index, share in zip(self.members, self.shares, strict=True) if share > 0.5
        )


def cut(
    members: list[int],
    fits: Callable[[range], bool],
    widened: Callable[[range], range],
    workers: int = 1,
    beyond: tuple[int, int] = (0, 0),
) -> list[Slab] | None:
    """Return the fewest slabs that fit and that keep the workers busy, or None if none can fit.

    Ranges are places in ``members``. ``widened`` adds the slices that the rays through some cross.
    Slabs may reach so many slices ``beyond`` the first and the last member, with no share in them.
    """
    count = len(members)
    workers = max(1, min(workers, count // LEAST_SHARED))
    for parts in range(workers, max(count // 2, 1) + 1, workers):
        ends = [count * k // parts for k in range(parts + 1)]
        overlap = min(OVERLAP, count // parts // 2)
        starts = [-min(OVERLAP, beyond[0]), *(end - overlap for end in ends[1:-1])]
        stops = [*(end + overlap for end in ends[1:-1]), count + min(OVERLAP, beyond[1])]
        spans = list(itertools.takewhile(fits, map(widened, map(range, starts, stops))))
        if len(spans) == parts:
            places = np.arange(count) + 0.5
            risen = [
                np.clip((places - end) / (overlap // 2 * 2 or 1) + 0.5, 0, 1) for end in ends[1:-1]
            ]
            shares = -np.diff([np.ones(count), *risen, np.zeros(count)], axis=0)
            return [_slab(members, *each) for each in zip(spans, shares, strict=True)]
    return None if workers == 1 else cut(members, fits, widened, 1, beyond)


def _slab(members: list[int], span: range, shares: np.ndarray) -> Slab:
    own = range(len(members))
    return Slab(
        tuple(members[k] if k in own else members[0] + k for k in span),
        tuple(abs(float(shares[k])) if k in own else 0.0 for k in span),
    )


def stitched(part: Slice, waiting: MutableMapping[int, Slice]) -> Slice | None:
    """Return the whole slice, or keep this part in `waiting` until the other slab's comes."""
    if part.share == 1:
        return part
    if (other := waiting.get(part.index)) is None:
        waiting[part.index] = part
        return None
    minor, major = sorted(
        (part, other),
        key=lambda each: (each.status not in LOST, each.status not in UNSOUND, each.share),
    )
    assert minor.depends_on and major.depends_on
    ends = minor.depends_on + major.depends_on
    whole = replace(major, share=1.0, depends_on=(min(ends), max(ends)))
    if minor.status in LOST or (minor.status in UNSOUND and major.status not in UNSOUND):
        return whole
    return replace(
        whole,
        status=minor.status if major.status == CONVERGED else major.status,
        mean=major.share * major.mean + minor.share * minor.mean,
        std=major.share * major.std + minor.share * minor.std,
    )
