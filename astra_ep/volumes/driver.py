"""Run the slabs and the single slices of a volume, and hand over each slice once it is whole."""

from __future__ import annotations

from collections.abc import Callable, Collection, MutableMapping
from dataclasses import replace
from typing import Any

from tqdm.auto import tqdm

from astra_ep.volumes.division import Division
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.runner import run_tasks
from astra_ep.volumes.slabs import Slab, stitched
from astra_ep.volumes.slices import FAILED, Slice
from astra_ep.volumes.solving import Solve
from astra_ep.volumes.sources import Stack


def run_volume(
    plan: Plan,
    source: Stack,
    division: Division,
    receive: Callable[[Slice], None],
    *,
    client: Any = None,
    solve: Solve | None = None,
    most_at_once: int | None = None,
    done: Collection[int] = (),
    waiting: MutableMapping[int, Slice] | None = None,
    quiet_seconds: float = 2,
) -> None:
    """Hand each slice to `receive`, in this thread. An error there stops the tasks in progress.

    Parameters
    ----------
    client, solve, most_at_once : optional
        As for `runner.run_tasks`.
    done, waiting : optional
        From an earlier run: the slices that are whole, and the parts that wait for a second slab.
    quiet_seconds
        The wait before a progress bar appears unasked.
    """
    waiting, progress = {} if waiting is None else waiting, plan.maker.progress
    plan, source = division.prepared(plan, source)
    slabs = _unfinished(division.slabs, done, waiting)
    singles = [index for index in division.singles if index not in done]
    failures: dict[int, str] = {}
    bar = tqdm(
        total=len(source.indices),
        initial=len(done),
        unit="slice",
        disable=(len(slabs) + len(singles) == 1 and client is None)
        or (None if progress is None else not progress),
        delay=0 if progress else quiet_seconds,
    )

    def finish(whole: Slice) -> None:
        if whole.index in failures:
            note = f"It was reconstructed alone, since its slab failed. {failures[whole.index]}"
            whole = replace(whole, notes=(*whole.notes, note), warned=(*whole.warned, note))
        receive(whole)
        bar.update()

    def take(part: Slice) -> None:
        if part.index in done or (whole := stitched(part, waiting)) is None:
            return
        if whole.status == FAILED and source.separable:  # so that a bad slice costs only itself
            failures[whole.index] = whole.reason
        else:
            finish(whole)
        waiting.pop(part.index, None)

    with bar:
        if slabs:
            run_tasks(
                plan,
                map(source.slab, slabs),
                len(slabs),
                take,
                client=client,
                solve=solve,
                most_at_once=1,
            )
        if singles := sorted([*singles, *failures]):
            run_tasks(
                plan,
                source.read(singles),
                len(singles),
                finish,
                client=client,
                solve=solve,
                most_at_once=most_at_once,
            )


def _unfinished(
    slabs: list[Slab], done: Collection[int], waiting: MutableMapping[int, Slice]
) -> list[Slab]:
    """Return the slabs that are still to run, and let only the others' parts go on waiting."""
    pending, valid = [], set()
    for slab in slabs:
        ends, own = (slab.members[0], slab.members[-1]), set()
        for index, share in zip(*slab, strict=True):
            if (
                index not in done
                and (part := waiting.get(index))
                and (part.depends_on, part.share) == (ends, share)
            ):
                own.add(index)
        if all(index in done or index in own for index in slab.kept):
            valid |= own
        else:
            pending.append(slab)
    for index in set(waiting) - valid:
        del waiting[index]
    return pending
