"""The errors of a result that was cut from a larger grid, or put together from several."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.uncertainty.sampler import Sampler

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

    sampler: Sampler | None
    shape: tuple[int, ...]
    corner: tuple[int, ...]
    slices: tuple[int, ...]

    def place(self, plane: tuple[int, ...]) -> tuple[Any, ...]:
        """Return the index of its slices in the grid, taken as a volume."""
        first, top, left = self.corner
        return np.add(self.slices, first), slice(top, top + plane[0]), slice(left, left + plane[1])

    def checked_sampler(self) -> Sampler:
        """Return the sampler, unless it was dropped."""
        if self.sampler is None:
            raise ValueError(NO_CORRELATIONS)
        return self.sampler


@dataclass(frozen=True)
class Joined:
    """The errors of independent parts. Slices in no part have none. A `factor` scales all."""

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

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        plane = self.shape[-2:]
        draws = np.zeros((count, math.prod(self.shape[:-2]), *plane), np.float32)
        for part in self.parts:
            step = max(1, _BATCH // math.prod(part.shape))
            for batch in np.split(draws, range(step, count, step)):
                own = part.checked_sampler().draw(len(batch), rng)
                own = own.reshape(len(batch), -1, *part.shape[-2:])
                batch[:, list(part.slices)] = own[(slice(None), *part.place(plane))]
        draws *= self.factor
        return draws.reshape(count, *self.shape)

    def variance_along(self, image: np.ndarray) -> float:
        total, plane = 0.0, self.shape[-2:]
        for part in self.parts:
            if (weights := image.reshape(-1, *plane)[list(part.slices)]).any():
                sampler, own = part.checked_sampler(), np.zeros(part.shape, np.float32)
                own.reshape(-1, *part.shape[-2:])[part.place(plane)] = weights
                total += sampler.variance_along(own)
        return total * self.factor**2
