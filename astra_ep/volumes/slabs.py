"""Cut a run of slices into overlapping slabs that fade into each other."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

OVERLAP = 4  # slices that a slab reaches beyond its own; it fades over the inner half of those
HIDDEN = 8  # the same at an end of the grid that the object passes
LEAST_SHARED = 16  # slices of its own, below which a slab is not split just to share the work


class Slab(NamedTuple):
    """Slices that are reconstructed together, and its share in the result of each.

    A slice that is `alone` is a 2D problem. Hidden slices lie outside the grid, and have no share.
    """

    slices: range
    shares: tuple[float, ...]
    alone: bool = False

    @classmethod
    def single(cls, index: int, share: float = 1.0) -> Slab:
        """Return a slice that is reconstructed alone."""
        return cls(range(index, index + 1), (share,), alone=True)

    @classmethod
    def around(cls, own: range, slices: range) -> Slab:
        """Return the slab of some `slices`, of which it keeps its `own`."""
        return cls(slices, tuple(float(index in own) for index in slices))

    @property
    def kept(self) -> dict[int, float]:
        """The slices in which it has a share, and that share."""
        return {k: share for k, share in zip(self.slices, self.shares, strict=True) if share}

    @property
    def owned(self) -> list[int]:
        """The slices in which no other slab has a larger share."""
        return [index for index, share in self.kept.items() if share > 0.5]


def cut(
    slices: range,
    fits: Callable[[range], bool],
    widened: Callable[[range], range],
    workers: int = 1,
    beyond: tuple[int, int] = (0, 0),
    reach: int = OVERLAP,
) -> list[Slab] | None:
    """Return the fewest slabs that fit and that keep the workers busy, or None if none can fit.

    ``widened`` adds the slices that the rays through some cross. Slabs may reach so many hidden
    slices ``beyond`` the first and the last.
    """
    count = len(slices)
    workers = max(1, min(workers, count // LEAST_SHARED))
    for parts in range(workers, max(count // 2, 1) + 1, workers):
        seams = [slices.start + count * k // parts for k in range(1, parts)]
        overlap = min(reach, count // parts // 2)
        starts = [slices.start - min(HIDDEN, beyond[0]), *(seam - overlap for seam in seams)]
        stops = [*(seam + overlap for seam in seams), slices.stop + min(HIDDEN, beyond[1])]
        spans = list(itertools.takewhile(fits, map(widened, map(range, starts, stops))))
        if len(spans) == parts:
            fades = [(slices.start, 1), *((seam, overlap // 2 * 2 or 1) for seam in seams)]
            ends = itertools.pairwise([*fades, (slices.stop, 1)])
            return [
                Slab(span, tuple((_risen(span, *below) - _risen(span, *above)).tolist()))
                for span, (below, above) in zip(spans, ends, strict=True)
            ]
    return None if workers == 1 else cut(slices, fits, widened, 1, beyond, reach)


def _risen(slices: range, seam: int, width: int) -> np.ndarray:
    return np.clip((np.array(slices) + 0.5 - seam) / width + 0.5, 0, 1)
