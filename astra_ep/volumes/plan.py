"""Which slices of a volume are reconstructed together, and which alone."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from astra_ep.ep.defaults.volumes import needs_slices
from astra_ep.operators.orbit import density
from astra_ep.recipe import Recipe
from astra_ep.volumes.likeness import alike_links
from astra_ep.volumes.projections import Projections
from astra_ep.volumes.report import named
from astra_ep.volumes.slabs import HIDDEN, LEAST_SHARED, OVERLAP, Slab, cut

SLAB_SHARE = 0.8  # of the budget; the rest is for the slabs that are read or written meanwhile
_SAME_AXIS = 0.05  # detector columns
_AMPLE = 3.75 * 2**30  # bytes
LEAST_SLAB = 4
_WORTH_JOINING = 8  # slices; thinner slabs double the work, and may lose to slices done apart


class Plan(NamedTuple):
    """The slabs of a volume, and a sentence for each choice that went into them.

    `longest` is the longest run of usable slices about one axis. If the sinograms were compared,
    `profile` holds the mean of each slice's rays in each view.
    """

    slabs: list[Slab]
    notes: list[str]
    longest: range
    profile: np.ndarray | None = None


def fits(source: Projections, recipe: Recipe, slices: range) -> bool:
    """Return whether a slab of these slices fits the budget."""
    return recipe.volume_bytes(*source.size(slices)) <= SLAB_SHARE * recipe.memory_bytes


def make_plan(source: Projections, recipe: Recipe, workers: int, stated: bool) -> Plan:
    """Return the plan, which may read all data once. What cannot fit is refused before that.

    A budget that the user has `stated` may be used in full.
    """
    everything, thinnest = range(source.count), _thinnest(source, recipe)
    wish, fitting = recipe.options.couple_slices, fits(source, recipe, thinnest)
    worth = fitting and (not source.aligned or fits(source, recipe, everything[:_WORTH_JOINING]))
    obstacle = needs_slices(recipe.options)
    if not (obstacle or worth):
        obstacle = "only very thin slabs fit memory_budget"
    unasked = wish is None and obstacle and (source.count > 1 or not source.aligned)
    if source.separable and (wish is False or (source.count == 1 and source.aligned) or unasked):
        recipe.changed(**source.arrays(0, 0)).check_size(*source.size(everything, alone=True))
        notes = [f"couple_slices: the slices are independent, as {obstacle}"] * bool(unasked)
        return Plan(list(map(Slab.single, everything)), notes, _about_one_axis(source, everything))
    if not fitting:
        raise _too_large(source, recipe, thinnest)
    # Dense views fix each slice almost by themselves, so thin slabs with narrow overlaps will do.
    dense = source.aligned and bool(density(source.views))
    overlap = OVERLAP // 2 if dense else OVERLAP

    def is_ample(span: range) -> bool:
        spare = dense and not stated and len(span) > LEAST_SHARED
        return spare and recipe.volume_bytes(*source.size(span)) > _AMPLE

    def suits(span: range) -> bool:
        return fits(source, recipe, span) and not is_ample(span)

    groups, plan = [everything], Plan([], [], everything)
    if source.aligned:
        groups, plan = _grouped(source, forced=bool(wish))
    for group in groups:
        if source.aligned and len(group) == 1:
            plan.slabs.append(Slab.single(group.start))
        elif found := cut(group, suits, source.widened, workers, source.beyond, overlap):
            plan.slabs.extend(found)
        else:
            raise _too_large(source, recipe, thinnest)
    if len(plan.slabs) > len(groups):
        joined = [len(slab.slices) for slab in plan.slabs if not slab.alone]
        work, over = sum(joined) / source.count, [each for each in groups if not suits(each)]
        reasons = {
            "to fit memory_budget": not all(fits(source, recipe, each) for each in over),
            "to spare memory, as dense views need no thick ones": any(map(is_ample, over)),
            "to share the work": workers > 1,
        }
        why = " and ".join(reason for reason, holds in reasons.items() if holds)
        plan.notes.append(
            f"slabs: the volume was cut into {len(joined)} overlapping ones, "
            + (why or "to fit memory_budget")
            + f"; together they hold {work:.1f} times its slices" * (work > 2)
        )
    return plan


def _too_large(source: Projections, recipe: Recipe, thinnest: range) -> ValueError:
    needed = recipe.volume_bytes(*source.size(thinnest)) / SLAB_SHARE / 2**30
    return ValueError(
        f"memory_budget: the thinnest slab that these rays allow has {len(thinnest)} slices and "
        f"needs a budget of about {needed:.3g} GiB; bin the data, or raise memory_budget"
    )


def _thinnest(source: Projections, recipe: Recipe) -> range:
    """Return the largest of the thin slabs at the ends and at some places between them."""
    count, (below, above) = source.count, np.minimum(source.beyond, HIDDEN)
    last = max(count - LEAST_SLAB, 0)
    between = ((first, first + LEAST_SLAB) for first in range(0, last, last // 16 + 1))
    cores = (-below, LEAST_SLAB), *between, (last, count + above)
    slabs = (source.widened(range(a, min(b, count + above))) for a, b in cores)
    return max(slabs, key=lambda slices: recipe.volume_bytes(*source.size(slices)))


def _about_one_axis(source: Projections, usable: range | list[int]) -> range:
    """Return the longest run of consecutive slices among these that have the same axis."""
    centers = source.centers or [0] * source.count
    runs = itertools.groupby(enumerate(usable), lambda pair: (pair[1] - pair[0], centers[pair[1]]))
    longest = max(([index for _, index in run] for _, run in runs), key=len, default=[])
    return range(longest[0], longest[-1] + 1) if longest else range(0)


def _grouped(source: Projections, forced: bool) -> tuple[list[range], Plan]:
    """Return the runs of slices to join, and a plan without slabs that tells what parts them."""
    assert source.own_rows is not None
    means: list[np.ndarray] = []

    def sinograms() -> Iterator[np.ndarray]:
        for sinogram in source.sinograms():
            known = np.isfinite(sinogram)
            counts = known.sum(1)
            means.append(np.where(known, sinogram, 0).sum(1) / np.where(counts, counts, np.nan))
            yield sinogram

    links = [True for _ in sinograms()][1:] if forced else alike_links(sinograms())
    order = 1 if source.own_rows[0] <= source.own_rows[-1] else -1  # a detector may be upside down
    links, profile = links[::order], np.array(means[::order])
    usable = [
        bool(np.isfinite(own).any() and np.any(source.arrays(index, 0).get("mask", True)))
        for index, own in enumerate(profile)
    ]
    centers = source.centers or [0] * source.count
    starts, unalike, moved = [0], [], False
    for index, link in enumerate(links, 1):
        both = usable[index - 1] and usable[index]
        steady = abs(centers[index] - centers[starts[-1]]) <= _SAME_AXIS
        starts += [index] * (not (link and steady and both))
        unalike += [source.names[index]] * (both and not link)
        moved |= not steady
    notes = ["couple_slices: slices with different rotation axes are not joined"] * moved
    if unalike:
        notes.append(
            f"couple_slices: the data show a break before {named(unalike).lower()}, so nothing is "
            "shared across it; couple_slices=True joins all"
        )
    longest = _about_one_axis(source, np.flatnonzero(usable).tolist())
    return list(map(range, starts, [*starts[1:], source.count])), Plan([], notes, longest, profile)
