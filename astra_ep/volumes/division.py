"""Which slices of a volume are reconstructed together, and which alone."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from astra_ep.volumes import slabs
from astra_ep.volumes.cluster import capacity
from astra_ep.volumes.likeness import alike_links
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.report import named
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.sources import Stack, usable_rays
from astra_ep.volumes.survey import Survey, surveyed

_SAME_AXIS = 0.05  # detector columns
_LEAST_SLAB = 4


class Division(NamedTuple):
    """The tasks of a volume, and a sentence for each choice that went into them."""

    singles: list[int]
    slabs: list[Slab]
    notes: tuple[str, ...] = ()
    survey: Survey | None = None

    def prepared(self, plan: Plan, source: Stack) -> tuple[Plan, Stack]:
        """Return the plan and the source with which to run the tasks."""
        plan = replace(plan, notes=(*plan.notes, *self.notes), warned=source.warned)
        return self.survey.applied(plan, source) if self.survey else (plan, source)


class _Seen(NamedTuple):
    """What reading the sinograms has shown, if they were read."""

    sums: list[np.ndarray]  # each one's mean in each view
    runs: list[list[int]]  # of usable slices that share an axis


def divide(plan: Plan, source: Stack, client: Any = None) -> Division:
    """Return the tasks, or raise if they cannot fit in memory. It may read all sinograms once."""
    seen = _Seen([], [])
    division = _divided(plan, source, client, seen)
    sums = np.array(seen.sums) if seen.sums else None
    usable = max(seen.runs, key=len, default=[]) if seen.sums else source.indices
    tasks = len(division.singles) + len(division.slabs)
    return division._replace(survey=surveyed(plan, source, tasks, sums, usable, client))


def _divided(plan: Plan, source: Stack, client: Any, seen: _Seen) -> Division:
    wish, obstacle = plan.maker.couple_slices, plan.maker.needs_slices
    if source.separable and (wish is False or len(source.indices) == 1):
        return Division(source.indices, [])
    if source.separable and wish is None and obstacle:
        return Division(
            source.indices, [], (f"couple_slices: the slices are independent, as {obstacle}",)
        )
    workers, budget = (1, None) if client is None else capacity(client)
    room = plan.slab_room(budget)

    def fits(slices: range) -> bool:
        return plan.slab_bytes(len(slices), source.row_count(slices)) <= room

    thinnest = _thinnest(source)
    if source.separable and wish is None and not fits(thinnest):
        text = (
            "couple_slices: the slices are independent, as not even a thin slab fits memory_budget"
        )
        return Division(source.indices, [], (text,))
    groups, notes = _groups(plan, source, seen) if source.aligned else ([source.indices], [])
    division = Division([], [], tuple(notes))
    for group in groups:
        if source.aligned and len(group) == 1:
            division.singles.extend(group)
        elif found := slabs.cut(group, fits, source.widened, workers, source.beyond):
            division.slabs.extend(found)
        else:
            needed = (
                plan.slab_bytes(len(thinnest), source.row_count(thinnest))
                * plan.maker.memory_bytes
                / plan.slab_room(None)
            )
            raise ValueError(
                f"memory_budget: the thinnest slab that these rays allow has {len(thinnest)} "
                f"slices and needs a budget of about {needed / 2**30:.3g} GiB; bin the data, or "
                "raise memory_budget"
            )
    if len(division.slabs) > len(groups) - len(division.singles):
        why = "to fit memory_budget" + " and to share the work" * (workers > 1)
        work = sum(len(slab.members) for slab in division.slabs) / len(source.indices)
        cost = f"; together they hold {work:.1f} times its slices" * (work > 2)
        notes.append(
            f"slabs: the volume was cut into {len(division.slabs)} overlapping ones, {why}{cost}"
        )
    return division._replace(notes=tuple(notes))


def _thinnest(source: Stack) -> range:
    """Return the thickest of the thin slabs at the ends and in the middle."""
    count, (below, above) = len(source.indices), np.minimum(source.beyond, slabs.OVERLAP)
    last = max(count - _LEAST_SLAB, 0)
    cores = (-below, _LEAST_SLAB), (last // 2, last // 2 + _LEAST_SLAB), (last, count + above)
    return max((source.widened(range(a, min(b, count + above))) for a, b in cores), key=len)


def _groups(plan: Plan, source: Stack, seen: _Seen) -> tuple[list[list[int]], list[str]]:
    """Return the runs of slices to join, with a note if the data part them."""
    centers: list[float] = []
    usable: list[bool] = []

    def sinograms() -> Iterator[np.ndarray]:
        for task in source.read(source.indices):
            rays, mask = usable_rays(plan, task), plan.option(task, "mask")
            centers.append(task.center or 0.0)
            usable.append(bool(rays.any() and (mask is None or np.any(mask))))
            counts = rays.sum(1)
            seen.sums.append(
                np.where(rays, task.sinogram, 0).sum(1) / np.where(counts, counts, np.nan)
            )
            yield np.where(rays, task.sinogram, np.nan)

    forced = plan.maker.couple_slices
    links = [True for _ in sinograms()][1:] if forced else alike_links(sinograms())
    groups, unalike, moved = [source.indices[:1]], [], False
    for (before, here), link in zip(itertools.pairwise(range(len(centers))), links, strict=True):
        steady = abs(centers[here] - centers[here - len(groups[-1])]) <= _SAME_AXIS
        if link and steady and usable[before] and usable[here]:
            groups[-1].append(source.indices[here])
            continue
        groups.append([source.indices[here]])
        moved |= not steady
        if not link and usable[before] and usable[here]:
            unalike.append(source.indices[here])
    for (ok, _), run in itertools.groupby(
        zip(source.indices, usable, centers, strict=True), lambda each: each[1:]
    ):
        seen.runs.extend([[index for index, *_ in run]] * ok)
    notes = ["couple_slices: slices with different rotation axes are not joined"] * moved
    if unalike:
        notes.append(
            f"couple_slices: the data show a break before {named(unalike).lower()}, so nothing is "
            "shared across it; couple_slices=True joins all"
        )
    return groups, notes
