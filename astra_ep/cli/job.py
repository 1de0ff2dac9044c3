"""The command's slices, from a selection of the scan to the store."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any

from tqdm import tqdm

from astra_ep.cli.scan_flags import Selection
from astra_ep.options import Options
from astra_ep.presets import make_solver
from astra_ep.runtime.extras import import_extra
from astra_ep.volumes import runner
from astra_ep.volumes.slices import Plan, Task
from astra_ep.volumes.store import SliceStore, fingerprint


class Job:
    """The slices that one command asks for."""

    def __init__(self, args: argparse.Namespace, options: Options, selection: Selection) -> None:
        shape = (selection.size, selection.size)
        self._plan = Plan(
            make_solver,
            selection.theta,
            shape,
            args.algorithm,
            options,
            args.iterations or 0,
            selection.padding,
        )
        self._sources = _sharing_sources(args.share_parameters, selection.rows)
        self._scheduler, self._selection = args.scheduler, selection

    def run(self, store: SliceStore) -> None:
        """Reconstruct and store the slices that the store does not hold yet."""
        plan, selection, sources = self._plan, self._selection, self._sources
        with _client(self._scheduler) as client:
            if sources:
                if store.shared_parameters is None:
                    tasks = list(selection.tasks(sources))
                    store.shared_parameters = runner.learn_parameters(plan, tasks, client)
                plan = runner.sharing(plan, store.shared_parameters or {})
            _reconstruct(plan, selection, store, client)


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    return import_extra("distributed", "dask").Client(address, set_as_default=False)


def _sharing_sources(text: str | None, rows: list[int]) -> list[int]:
    if text is None:
        return []
    if text == "auto":
        return [rows[k] for k in runner.candidates(len(rows))]
    if not (text.isdecimal() and int(text) in rows):
        raise ValueError(
            f"--share-parameters must name the first row of a selected slice, such as "
            f"{rows[len(rows) // 2]}; got {text}."
        )
    return [int(text)]


def _reconstruct(plan: Plan, selection: Selection, store: SliceStore, client: Any) -> None:
    """Reconstruct and store the slices that the store does not hold yet."""
    stored = sorted(set(store.indices()) & set(selection.rows))
    done = {task.index for task in selection.tasks(stored) if store.holds(task)}
    pending = [row for row in selection.rows if row not in done]
    total = len(selection.rows)
    if done:
        print(f"Resuming: {len(done)} of {total} slices are done", flush=True)
    sources = {}

    def tasks() -> Iterator[Task]:
        for task in selection.tasks(pending):
            sources[task.index] = fingerprint(task.sinogram)
            yield task

    hidden = runner.bar_hidden(plan, len(pending), client)
    with (
        closing(runner.run_slices(plan, tasks(), len(pending), client)) as slices,
        tqdm(slices, total=total, initial=len(done), unit="slice", disable=hidden) as bar,
    ):
        for finished in bar:
            store.save(finished, sources.pop(finished.index))
