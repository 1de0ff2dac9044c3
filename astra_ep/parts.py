"""The errors of a result that was cut from a larger grid, or put together from several."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.uncertainty.contrast import Correction
from astra_ep.uncertainty.sampler import JointErrors

NO_CORRELATIONS = (
    "this result keeps no correlations, which samples, region and fraction need. One that was "
    "pickled has none, and of the files only HDF5 holds them, since after version 0.1.0. Those of "
    "error bars that rest on the posterior stay in their process, as far as memory_budget allows"
)
_BATCH = 2**22  # voxels that are drawn at once


@dataclass(frozen=True)
class Part:
    """The sampler of a grid of some `shape`, which answers for some `slices` of a result.

    The result's first voxel lies at the grid's `corner`: a slice, a row and a column.
    """

    sampler: JointErrors | None
    shape: tuple[int, ...]
    corner: tuple[int, ...]
    slices: tuple[int, ...]

    def place(self, plane: tuple[int, ...]) -> tuple[Any, ...]:
        """Return the index of its slices in the grid, taken as a volume."""
        first, top, left = self.corner
        return np.add(self.slices, first), slice(top, top + plane[0]), slice(left, left + plane[1])

    def checked_sampler(self) -> JointErrors:
        """Return the sampler, unless it was dropped."""
        if self.sampler is None:
            raise ValueError(NO_CORRELATIONS)
        return self.sampler


@dataclass(frozen=True)
class Joined:
    """Parts are independent but for their shared error. Slices in none have no errors at all.

    A `factor` scales them.
    """

    shape: tuple[int, ...]
    parts: tuple[Part, ...]
    factor: float = 1.0

    @classmethod
    def of(cls, shape: tuple[int, ...], parts: Iterable[Part]) -> Joined:
        """Merge the parts that share a sampler."""
        merged: dict[int, Part] = {}
        for part in parts:
            known = merged.setdefault(id(part.sampler), replace(part, slices=()))
            merged[id(part.sampler)] = replace(known, slices=known.slices + part.slices)
        return cls(shape, tuple(merged.values()))

    @property
    def level_doubt(self) -> float:
        return max((part.checked_sampler().level_doubt for part in self.parts), default=0.0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.drawn(rng.standard_normal(count), rng)

    def drawn(self, common: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        plane, count = self.shape[-2:], len(common)
        draws = np.zeros((count, math.prod(self.shape[:-2]), *plane), np.float32)
        for part in self.parts:
            step = max(1, _BATCH // math.prod(part.shape))
            for batch in (slice(first, first + step) for first in range(0, count, step)):
                own = part.checked_sampler().drawn(common[batch], rng)
                own = own.reshape(len(own), -1, *part.shape[-2:])
                draws[batch, list(part.slices)] = own[(slice(None), *part.place(plane))]
        draws *= self.factor
        return draws.reshape(count, *self.shape)

    def variance_along(self, image: np.ndarray) -> float:
        found = [(s.variance_along(own), s.shared_along(own)) for s, own in self._parted(image)]
        variances, shared = np.reshape(found, (-1, 2)).T
        return float(variances.sum() - shared @ shared + shared.sum() ** 2) * self.factor**2

    def shared_along(self, image: np.ndarray) -> float:
        return self.factor * sum(sampler.shared_along(own) for sampler, own in self._parted(image))

    def correction(self, inside: np.ndarray, plain: bool = False) -> Correction | None:
        found = [sampler.correction(own, plain) for sampler, own in self._parted(inside)]
        if not (known := [each for each in found if each]) or len(known) < len(found):
            return None
        shift, variance, precision = np.sum(known, 0).tolist()
        return Correction(shift, variance * self.factor**2, precision / self.factor**2)

    def _parted(self, image: np.ndarray) -> Iterator[tuple[JointErrors, np.ndarray]]:
        """Yield each part that an image reaches, and the image on its grid."""
        plane = self.shape[-2:]
        for part in self.parts:
            if (weights := image.reshape(-1, *plane)[list(part.slices)]).any():
                sampler = part.checked_sampler()
                own = np.zeros(part.shape, bool if image.dtype == bool else np.float32)
                own.reshape(-1, *part.shape[-2:])[part.place(plane)] = weights
                yield sampler, own
