"""A quick look at a volume: FBP or FDK, some slices at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from astra_ep.measurement.resampling import filled
from astra_ep.operators.projection import Projection
from astra_ep.recipe import Recipe
from astra_ep.volumes.projections import Projections
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.tasks import usable_rays

_BYTES_A_RAY, _BYTES_A_VOXEL = 40, 16
_THINNEST, _THICKEST = 4, 64  # slices


def previewed(source: Projections, recipe: Recipe) -> tuple[tuple[int, ...], Iterator[np.ndarray]]:
    """Return the result's shape, and its slices as they are computed."""
    crop = recipe.box or source.crop

    def planes() -> Iterator[np.ndarray]:
        for task in source.tasks(_slabs(source, recipe.memory_bytes)):
            usable = usable_rays(task.data, task.options)
            live = usable.any((0, 2))  # a view that is left out leaves its angle to its neighbours
            kept, first = list(task.slab.kept), task.slab.slices.start
            views = task.views.part(
                range(kept[0] - first, kept[-1] + 1 - first), range(len(usable))
            )
            image = np.full(views.shape, np.nan, np.float32)
            if live.any():
                data = filled(np.where(usable, task.data, 0)[:, live], usable[:, live])
                views = replace(views, vectors=views.vectors[live])
                if (found := Projection(views, recipe.threads).inverse(data)) is None:
                    raise ValueError(
                        "preview: FBP and FDK need three or more views that circle an axis; "
                        "reconstruct with iterations=2 gives a quick look at any geometry"
                    )
                image = found
            for index, plane in zip(kept, image, strict=True):
                yield (plane * (source.arrays(index, 0).get("mask", 1) != 0))[crop]

    return (source.count, *(span.stop - span.start for span in crop)), planes()


def _slabs(source: Projections, budget: int) -> list[Slab]:
    """Return slabs that reach as far as the rays through their own slices."""

    def cut(count: int) -> list[Slab]:
        everything = range(source.count)
        cores = (everything[first : first + count] for first in everything[::count])
        return [Slab.around(core, source.widened(core)) for core in cores]

    def needed(slab: Slab) -> int:
        (_, *plane), rays = source.size(slab.slices)
        return _BYTES_A_RAY * rays + _BYTES_A_VOXEL * len(slab.kept) * plane[0] * plane[1]

    count = _THICKEST
    while count > _THINNEST and max(map(needed, cut(count))) > budget:
        count //= 2
    return cut(count)
