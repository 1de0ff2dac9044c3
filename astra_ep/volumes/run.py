"""The driver: plan the slabs of a volume, survey it, solve each slab, and fill a sink."""

from __future__ import annotations

import functools
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from tqdm.auto import tqdm

from astra_ep.checks import ON_RAYS, ON_VOXELS
from astra_ep.ep.defaults.screening import wish_of
from astra_ep.recipe import Recipe
from astra_ep.volumes import tasks
from astra_ep.volumes.cluster import on_cluster, provisioned
from astra_ep.volumes.plan import Plan, make_plan
from astra_ep.volumes.projections import Projections
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.slices import FAILED, Slice, is_whole, stitched
from astra_ep.volumes.survey import Survey, survey_flaws, survey_parameters
from astra_ep.volumes.tasks import Job, Solve, Solved, Task


class Sink:
    """Takes the slabs' parts, and hands each slice to `receive` once it is whole.

    It starts empty. A `store.Store` may hold what an earlier run has finished. Slices that it
    wants `in_full` come with their errors and probabilities.
    """

    quiet_seconds = 2.0  # before a progress bar appears unasked

    def __init__(self, receive: Callable[[Slice], None], in_full: bool = False) -> None:
        self._receive, self.in_full = receive, in_full
        self._waiting: dict[int, list[Slice]] = {}

    def start(self, run: VolumeRun) -> Survey:
        """Return the survey that all slices of this sink depend on."""
        return run.survey

    def holds(self, slab: Slab, index: int) -> bool:
        """Return whether it can do without a slab's part of a slice."""
        return False

    def put(self, slab: Slab, part: Slice) -> None:
        """Take a slab's part of a slice."""
        parts = self._waiting.setdefault(part.index, [])
        parts.append(part)
        if is_whole(each.share for each in parts):
            self._receive(stitched(self._waiting.pop(part.index)))


class VolumeRun:
    """A recipe for some projections, on this machine's threads or on the cluster of a `client`.

    The parameters are shared if there are `teachers`: slices, on one of which to learn them.
    """

    def __init__(
        self, source: Projections, recipe: Recipe, client: Any = None, teachers: Sequence[int] = ()
    ) -> None:
        wish_of(recipe.options).check(source.views.data_shape)
        self.source, self._client, self._teachers = source, client, teachers
        self._stated = recipe.options.memory_budget is not None
        self.workers, recipe = provisioned(recipe, client)
        recipe = recipe.changed(**dict.fromkeys((*ON_VOXELS, *ON_RAYS)))
        self.job = Job(recipe, recipe.box or source.crop, source.views.detector[0])
        self.shape = source.count, *(span.stop - span.start for span in self.job.crop)

    @functools.cached_property
    def plan(self) -> Plan:
        """The slabs."""
        return make_plan(self.source, self.job.recipe, self.workers, self._stated)

    @functools.cached_property
    def survey(self) -> Survey:
        """What all slabs share."""
        survey = survey_flaws(self.source, self.job, self.plan, self._solve_one)
        if not self._teachers:
            return survey
        found, name = survey_parameters(self.source, self.job, self._teachers, self._solve_one)
        return survey._replace(parameters=found, teacher=name)

    def check(self) -> None:
        """Raise now for options that cannot work, and for a volume that cannot fit."""
        job = self.survey.applied(self.job)
        for alone in (True, False):
            some = self.source.tasks(slab for slab in self.plan.slabs if slab.alone == alone)
            if task := next((each for each in some if not tasks.idle(job, each)), None):
                job.check(task)

    def run(self, sink: Sink, iterations: int = 0, solve: Solve | None = None) -> None:
        """Fill a sink, in this thread. An error there stops the tasks in progress."""
        job = replace(self.job, notes=tuple(self.plan.notes), warned=self.source.warned)
        job = replace(sink.start(self).applied(job), iterations=iterations, in_full=sink.in_full)
        pending = [s for s in self.plan.slabs if not all(sink.holds(s, k) for k in s.kept)]
        slabs, singles = ([s for s in pending if s.alone == alone] for alone in (False, True))
        failures: dict[Slab, str] = {}
        progress, lone = job.recipe.options.progress, len(pending) == 1 and self._client is None
        with tqdm(
            total=self.source.count,
            initial=self.source.count - sum(len(slab.owned) for slab in pending),
            unit="slice",
            smoothing=0,
            disable=lone or (None if progress is None else not progress),
            delay=0 if progress else sink.quiet_seconds,
        ) as bar:
            for group in filter(None, (slabs, singles)):  # a slab that fails adds to the singles
                group.sort(key=lambda slab: slab.slices.start)
                unread, at_once = self.source.tasks(group, job.lifts), self.at_once(group)
                with closing(self._stream(job, unread, solve or tasks.solve, at_once)) as stream:
                    for slab, parts in stream:
                        if parts[0].status == FAILED and self.source.separable and not slab.alone:
                            again = [Slab.single(*each) for each in slab.kept.items()]
                            singles += again
                            failures |= dict.fromkeys(again, parts[0].reason)
                            continue
                        while parts:  # let go of each slab before the next one runs
                            sink.put(slab, _noted(parts.pop(0), failures.get(slab)))
                        bar.update(len(slab.owned))

    def at_once(self, slabs: Sequence[Slab]) -> int:
        """Return how many of some slabs, or of some single slices, a worker takes at a time."""
        if not slabs[0].alone:  # slabs run one after another
            return 1
        # Half of the budget is for their matrix, and for solvers that wait.
        recipe = self.job.recipe
        fitting = recipe.memory_bytes / 2 // recipe.task_bytes(*self.source.size(range(0), True))
        return int(max(1, min(fitting, recipe.threads or 1, len(slabs) / self.workers)))

    def _stream(
        self, job: Job, some: Iterable[Task], solve: Solve, at_once: int = 1
    ) -> Generator[Solved, None, None]:
        if self._client is None:
            return tasks.on_threads(job, some, solve, at_once)
        return on_cluster(self._client, job, some, solve, at_once)

    def _solve_one(self, job: Job, task: Task, solve: Solve) -> list[Slice]:
        ((_, found),) = self._stream(job, [task], solve)
        return found


def _noted(part: Slice, failure: str | None) -> Slice:
    if failure is None:
        return part
    note = f"It was reconstructed alone, since its slab failed. {failure}"
    return replace(part, notes=(*part.notes, note), warned=(*part.warned, note))
