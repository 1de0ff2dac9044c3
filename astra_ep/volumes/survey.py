"""What is learned once, so that all slabs agree: the scan's flaws, and any shared parameters.

A thin slab where the object is strongest shows the flaws of the views. Shifts across the rows may
be larger than any slab, so those come from all rows' sums. Rings belong to single rows, and a
leaning axis differs among them, so each slab goes on to look for these two itself.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from astra_ep import checks
from astra_ep.ep.defaults.screening import wish_of
from astra_ep.measurement import Rays
from astra_ep.measurement.calibration.alignment import row_shifts
from astra_ep.measurement.calibration.known import Known
from astra_ep.recipe import Recipe
from astra_ep.volumes import tasks
from astra_ep.volumes.plan import Plan, fits
from astra_ep.volumes.projections import Projections
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.slices import CONVERGED, UNCONVERGED, Slice
from astra_ep.volumes.tasks import Job, Solve, Task, TaskRun

#: Runs one task, here or on the cluster.
Runner = Callable[[Job, Task, Solve], list[Slice]]

_SLICES, _GLANCE, _MOST_ITERATIONS = 8, 4, 30
_LEAST_RAYS = 2**15  # small slices come in greater numbers, or one layer of the object would decide
_AMPLE_RAYS = 2**21  # of which half as many slices will do
_LEAST_ROWS, _LEAST_LIFT = 16, 0.25
_CANDIDATES, _AROUND = 9, 2  # for the shared parameters, and the slices on either side in a cone


class Survey(NamedTuple):
    """Its findings. Arrays may be lists, as they are once stored.

    Without a `calibration`, each task follows the option ``calibrate``. With one, it still looks
    for the `sought` flaws, and the `note` tells of the `told` ones.
    """

    calibration: dict[str, Any] | None = None
    sought: Sequence[str] = ()
    told: Sequence[str] = ()
    lifts: Any = None  # each view's shift across the rows
    note: str = ""
    parameters: dict[str, Any] | None = None
    teacher: int = 0  # the name of the slice that they were learned on

    def applied(self, job: Job) -> Job:
        """Return the job whose tasks use all this."""
        if self.parameters is not None:
            note = f"The parameters were learned on slice {self.teacher}, and held fixed."
            job = replace(job.with_options(parameters=self.parameters), notes=(*job.notes, note))
        if self.calibration is None:
            return job
        asked, notes = wish_of(job.recipe.options).asked, (self.note,) * bool(self.note)
        values = Known.of(self.calibration).values
        known = Known(values, frozenset(self.sought), asked, frozenset(self.told))
        return replace(
            job.with_options(calibrate=known),
            lifts=None if self.lifts is None else np.asarray(self.lifts),
            notes=(*job.notes, *notes),
            warned=(*job.warned, *notes * (not asked)),
        )


def survey_flaws(source: Projections, job: Job, plan: Plan, run: Runner) -> Survey:
    """Return the calibration that the user gave or, for several slabs, the one that is found."""
    wish, several = wish_of(job.recipe.options), len(plan.slabs) > 1
    if wish.values:
        shifts = wish.values.get("shifts", np.zeros((1, 2)))
        if source.aligned and several and shifts[:, 0].any():
            return Survey({**wish.values, "shifts": shifts * [0, 1]}, lifts=shifts[:, 0])
        return Survey(dict(wish.values))
    if not (several and wish.sought) or job.recipe.options.couple_slices is False:
        return Survey()
    lifts = _lifts(source, plan.profile, wish.asked) if "shifts" in wish.sought else None
    values, notes = _learned(source, job, plan, lifts, run)
    if lifts is not None:
        moved = f"shifts of {np.sqrt(np.square(lifts).mean()):.2f} rows, in root mean square"
        notes = [f"{notes[0]}. So were {moved}" if notes else f"calibrate: {moved}, were corrected"]
    own = {"rings"} & wish.sought | ({"axis"} if {"axis", "shifts"} & wish.sought else set())
    shared = {name: values[name] for name in values.keys() - {"rings", "roll", "rows"}}
    return Survey(shared, sorted(own), sorted(values), lifts, "".join(notes[:1]))


def thin_slab(
    source: Projections, recipe: Recipe, among: range, most: int, profile: np.ndarray | None = None
) -> Slab:
    """Return up to ``most`` slices, as many as fit: the strongest, or else those in the middle."""
    for count in (most, _SLICES, _SLICES // 2, 1):
        count = min(count, most, len(among))
        first = among[(len(among) - count + 1) // 2]
        if profile is not None:
            strengths = np.nan_to_num(profile[among]).mean(1)
            first = among[np.convolve(strengths, np.ones(count), "valid").argmax()]
        if fits(source, recipe, span := source.widened(range(first, first + count))):
            break
    if source.separable and count == 1:
        return Slab.single(first)
    return Slab.around(range(first, first + count), span)


def _lifts(source: Projections, profile: np.ndarray | None, asked: bool) -> np.ndarray | None:
    if profile is None or source.own_rows is None or len(profile) < _LEAST_ROWS:
        return None
    sums = profile[np.argsort(source.own_rows)][..., None]
    lifts = row_shifts(Rays(np.nan_to_num(sums), 1.0 * np.isfinite(sums)))
    # What moves smoothly through the rows may be the object, as it leaves the field of view.
    size = np.std(lifts) if asked else np.median(abs(np.diff(lifts, 2))) / 1.65
    return lifts - lifts.mean() if size > _LEAST_LIFT else None


def _learned(
    source: Projections, job: Job, plan: Plan, lifts: np.ndarray | None, run: Runner
) -> tuple[dict[str, Any], list[str]]:
    """Return the calibration of a thin slab, and its notes."""
    if not plan.longest:
        return {}, []
    _, rays = source.size(plan.longest, alone=True)
    most = max(_SLICES // 2, min(_SLICES, _AMPLE_RAYS // rays), _LEAST_RAYS // rays)
    (task,) = source.tasks([thin_slab(source, job.recipe, plan.longest, most, plan.profile)], lifts)
    first, *_ = run(Job(job.recipe.plain(), job.crop, job.height, _GLANCE), task, _glance)
    if first.status not in (CONVERGED, UNCONVERGED) or not first.calibrations:
        return {}, []
    return dict(first.calibrations[0]), [n for n in first.notes if n.startswith("calibrate:")]


def _glance(job: Job, task: Task) -> list[Slice]:
    """Do a few iterations, and go on only if they show a flaw."""
    run = TaskRun()
    found = run.advance(job, task)
    if found[0].calibrations:
        found = run.advance(replace(job, iterations=_MOST_ITERATIONS), task)
    return found[:1]


def teachers_for(share: Any, names: Sequence[int], central: int | None = None) -> list[int]:
    """Return the places of the slices on one of which ``share_parameters`` learns them."""
    count, chosen = len(names), min(len(names), _CANDIDATES)
    if share is None or isinstance(share, (bool, np.bool_)):
        spread = [(2 * k + 1) * count // (2 * chosen) for k in range(chosen)]
        return [] if not share else spread if central is None else [central]
    if not (isinstance(share, numbers.Real) and share in names):
        raise checks.OptionError(
            "share_parameters (--share-parameters) must be True or a selected slice, from "
            f"{names[0]} to {names[-1]}, such as {names[count // 2]}; got {checks.describe(share)}."
        )
    return [names.index(share)]


def survey_parameters(
    source: Projections, job: Job, candidates: Sequence[int], run: Runner
) -> tuple[dict[str, Any], int]:
    """Learn on the slice with the most signal or, if that ends badly, on the next. Name it."""

    def slab(index: int) -> Slab:
        if source.separable:
            return Slab.single(index)
        around = range(source.count)[max(index - _AROUND, 0) : index + _AROUND + 1]
        return Slab.around(range(index, index + 1), source.widened(around))

    def signal(task: Task) -> float:
        return float(abs(task.data[np.isfinite(task.data)]).sum(dtype=float))

    tried: list[Slice] = []
    for task in sorted(filter(signal, source.tasks(map(slab, candidates))), key=signal)[::-1]:
        tried += run(job, task, tasks.solve)
        if tried[-1].status in (CONVERGED, UNCONVERGED) and not tried[-1].masked:
            return tried[-1].parameters, source.names[tried[-1].index]
    if not tried:
        raise ValueError(
            f"There are no parameters to share: slice {source.names[candidates[0]]} is empty. "
            "Name a slice that shows the object."
        )
    first, others = tried[0], ", nor has any other that was tried" * (len(tried) > 1)
    raise ValueError(
        f"Slice {source.names[first.index]} {'is masked' if first.masked else first.status} and "
        f"has no parameters to share{others}. {first.reason}"
    )
