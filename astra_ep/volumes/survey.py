"""The flaws of a scan that is reconstructed in parts, learned once so that all parts agree.

A thin slab where the object is strongest shows the flaws of the views. Shifts across the rows may
be larger than any slab, so those come from all rows' sums. Rings belong to single rows, and a
leaning axis differs among them, so each part goes on to look for these two itself.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from astra_ep.measurement import Rays
from astra_ep.measurement.calibration.alignment import row_shifts
from astra_ep.measurement.calibration.known import Known
from astra_ep.volumes.corrected import Corrected
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.runner import run_tasks
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.slices import CONVERGED, UNCONVERGED, Slice, Task
from astra_ep.volumes.solving import TaskRun
from astra_ep.volumes.sources import Stack

_SLICES, _GLANCE, _MOST_ITERATIONS = 8, 4, 30
_RAYS = 2**15  # small slices come in greater numbers, or one layer of the object would decide
_LEAST_ROWS, _LEAST_LIFT = 16, 0.25


class Survey(NamedTuple):
    """What all parts are corrected by, and the sentence that tells of it."""

    known: Known
    lifts: np.ndarray | None = None  # each view's shift across the rows, undone as they are read
    note: str = ""

    def applied(self, plan: Plan, source: Stack) -> tuple[Plan, Stack]:
        """Return the plan and the source whose tasks hold their own calibration."""
        warned = (self.note,) * bool(self.note and not self.known.asked)
        plan = replace(
            plan.with_options(calibrate="none"),
            notes=(*plan.notes, *filter(None, [self.note])),
            warned=(*plan.warned, *warned),
        )
        return plan, Corrected(source, plan, self.known, self.lifts)


def surveyed(
    plan: Plan, source: Stack, tasks: int, sums: np.ndarray | None, usable: list[int], client: Any
) -> Survey | None:
    """Return a survey, or None if each of the ``tasks`` can be left to the option ``calibrate``.

    ``sums`` holds the mean of each slice's rays in each view, where slices have rays of their own.
    The slab is chosen among the ``usable`` slices, which are joined.
    """
    wish = plan.maker.wish
    if wish.values:
        wish.check((source.height, *plan.layout.lines))
        shifts = wish.values.get("shifts", np.zeros((1, 2)))
        if not (source.aligned and tasks > 1 and shifts[:, 0].any()):
            return Survey(wish)
        return Survey(Known({**wish.values, "shifts": shifts * [0, 1]}), shifts[:, 0])
    if tasks == 1 or not wish.sought or plan.maker.couple_slices is False:
        return None
    lifts = _lifts(sums, wish.asked) if "shifts" in wish.sought and sums is not None else None
    found = _learned(plan, Corrected(source, plan, wish, lifts), sums, usable, client)
    values = dict(found.calibration if found else {})
    own = {"rings"} & wish.sought | ({"axis"} if {"axis", "shifts"} & wish.sought else set())
    shared = Known.of({name: values[name] for name in values.keys() - {"rings", "roll", "rows"}})
    known = replace(shared, sought=frozenset(own), asked=wish.asked, told=frozenset(values))
    notes = [note for note in (found.notes if found else ()) if note.startswith("calibrate:")]
    if lifts is not None:
        moved = f"shifts of {np.sqrt(np.square(lifts).mean()):.2f} rows, in root mean square"
        notes = [f"{notes[0]}. So were {moved}" if notes else f"calibrate: {moved}, were corrected"]
    return Survey(known, lifts, "".join(notes[:1]))


def _lifts(sums: np.ndarray, asked: bool) -> np.ndarray | None:
    if len(sums) < _LEAST_ROWS:
        return None
    finite = np.isfinite(sums)[..., None]
    lifts = row_shifts(Rays(np.nan_to_num(sums)[..., None], 1.0 * finite))
    # What moves smoothly through the rows may be the object, as it leaves the field of view.
    size = np.std(lifts) if asked else np.median(abs(np.diff(lifts, 2))) / 1.65
    return lifts - lifts.mean() if size > _LEAST_LIFT else None


def _learned(
    plan: Plan, source: Stack, sums: np.ndarray | None, usable: list[int], client: Any
) -> Slice | None:
    """Return the slice that holds the calibration of a thin slab."""
    if not usable:
        return None
    ample = max(_SLICES, _RAYS // math.prod(plan.layout.lines))
    task = thin_slab(plan, source, usable, sums, ample)
    task = replace(task, lifts=None)  # so that its calibration holds only what is left
    plain = replace(plan, maker=plan.maker.plain(), iterations=_GLANCE, notes=(), warned=())
    found: list[Slice] = []
    run_tasks(plain, [task], 1, found.append, client=client, solve=_glance)
    sound = (each for each in found if each.status in (CONVERGED, UNCONVERGED))
    return next((each for each in sound if each.calibration), None)


def thin_slab(
    plan: Plan, source: Stack, usable: list[int], sums: np.ndarray | None, most: int
) -> Task:
    """Return up to ``most`` slices, as many as fit: the strongest, or else those in the middle."""
    places = [source.indices.index(index) for index in usable]
    for count in (most, _SLICES, _SLICES // 2, 1):
        count = min(count, most, len(places))
        strengths = np.zeros(len(places)) if sums is None else np.nan_to_num(sums[places]).mean(1)
        strengths = np.convolve(strengths, np.ones(count), "valid")
        first = places[len(strengths) // 2 if sums is None else int(strengths.argmax())]
        span = source.widened(range(first, first + count))
        if plan.slab_bytes(len(span), source.row_count(span)) <= plan.slab_room():
            break
    members = tuple(
        source.indices[0] + k if not source.aligned else source.indices[k] for k in span
    )
    shares = tuple(float(first <= k < first + count) for k in span)
    if source.aligned and (count == 1 or len({each.center for each in source.read(members)}) > 1):
        return next(source.read([members[len(members) // 2]]))
    return source.slab(Slab(members, shares))


def _glance(plan: Plan, task: Task) -> list[Slice]:
    """Do a few iterations, and go on only if they show a flaw."""
    run = TaskRun()
    found = run.advance(plan, task)
    flawed = any(each.calibration for each in found)
    return run.advance(replace(plan, iterations=_MOST_ITERATIONS), task) if flawed else found
