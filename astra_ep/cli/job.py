"""The command's slices, from a selection of the scan to the store."""

from __future__ import annotations

import argparse
import collections
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.cli.check import run_check
from astra_ep.options import Options
from astra_ep.recipe import Recipe
from astra_ep.runtime.extras import import_extra
from astra_ep.scans.scan import Scan
from astra_ep.volumes import sharing
from astra_ep.volumes.division import divide
from astra_ep.volumes.driver import run_volume
from astra_ep.volumes.layouts import AxisLayout
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.sharing import Shared
from astra_ep.volumes.slices import Task
from astra_ep.volumes.sources import Stack
from astra_ep.volumes.store import SliceStore, StoredParts, fingerprint


class _Fingerprints(dict[int, str]):
    """Those of the slices' sinograms, each read with what all have in `common`."""

    common = ""

    def __getitem__(self, index: int) -> str:
        return super().__getitem__(index) + self.common


class Job:
    """The slices that one command asks for."""

    def __init__(self, args: argparse.Namespace, options: Options, selection: Scan) -> None:
        layout = AxisLayout(selection.theta, selection.columns, selection.shape, selection.margins)
        self._plan = Plan(layout, Recipe(args.algorithm, options), args.iterations or 0)
        self._sources = _sharing_sources(args.share_parameters, selection.indices)
        self._scheduler, self._selection = args.scheduler, selection

    def run(self, store: SliceStore) -> None:
        """Reconstruct and store the slices that the store does not hold yet."""
        with _client(self._scheduler) as client:
            plan = self._plan
            if self._sources:
                plan = self._shared(store, client).applied_to(plan)
            self._reconstruct(plan, store, client)

    def check(self, plot: Path) -> None:
        """Try the error bars on views that are held out."""
        run_check(self._plan, self._source({}), plot)

    def _shared(self, store: SliceStore, client: Any) -> Shared:
        """Return the stored parameters if their data are unchanged, and else learn new ones."""
        tasks = self._teachers()
        source = " ".join(f"{task.index}:{fingerprint(task.sinogram)}" for task in tasks)
        shared = store.shared_from(source)
        if shared is None:
            shared = self._inherited(store, tasks)
            shared = shared or sharing.learn_parameters(self._plan, tasks, client)
            stored = store.indices()
            store.share(shared, source)
            if stored and not store.indices():
                print("The shared parameters have changed with the data: starting again")
        return shared

    def _teachers(self) -> list[Task]:
        """Return the tasks on one of which the shared parameters are learned."""
        return list(self._selection.tasks(self._sources))

    def _inherited(self, store: SliceStore, sources: list[Task]) -> Shared | None:
        """Return the parameters of an older store, if all its slices are of the present data."""
        parameters, stored = store.shared_parameters, store.indices()
        if parameters is None or store.shared_source is not None or not stored:
            return None
        if any(map(store.outdated, self._selection.tasks(stored))):
            return None
        index = max(sources, key=sharing.signal).index
        if index not in stored:
            print(
                f"Keeping the parameters that were learned on slice {index}. This older run has no "
                f"record of that slice's data; if they have changed, delete {store.folder}"
            )
        return Shared(parameters, index)

    def _source(self, fingerprints: dict[int, str]) -> Stack:
        """Return the slices' data, which leave their fingerprints as they are read."""

        def read(some: Sequence[int]) -> Iterator[Task]:
            for task in self._selection.tasks(some):
                fingerprints[task.index] = fingerprint(task.sinogram)
                yield task

        return Stack(self._selection.indices, read)

    def _fingerprint(self, fingerprints: dict[int, str], rows: Sequence[int], stored: bool) -> None:
        """Add the fingerprints that are needed before the run."""
        if stored:  # a stored slice may depend on the sinogram of any other
            unread = [row for row in rows if row not in fingerprints]
            collections.deque(self._source(fingerprints).read(unread), maxlen=0)

    def _reconstruct(self, plan: Plan, store: SliceStore, client: Any) -> None:
        rows, sources = self._selection.indices, _Fingerprints()
        source, stored = self._source(sources), set(store.indices()) & set(rows)
        division = divide(plan, source, client)
        for note in division.notes:
            print(note, flush=True)
        if division.survey and division.survey.note:  # on which every slice then depends
            sources.common = fingerprint(np.array(division.survey.note))
        self._fingerprint(sources, rows, bool(stored))
        if done := {row for row in stored if store.holds(row, sources)}:
            print(f"Resuming: {len(done)} of {len(rows)} slices are done", flush=True)
        run_volume(
            plan,
            source,
            division,
            lambda finished: store.save(finished, sources),
            client=client,
            done=done,
            waiting=StoredParts(store, sources),
            quiet_seconds=0,
        )


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    return import_extra("distributed", "dask").Client(address, set_as_default=False)


def _sharing_sources(text: str | None, rows: list[int]) -> list[int]:
    if text is None:
        return []
    if text == "auto":
        return [rows[k] for k in sharing.candidates(len(rows))]
    if not (text.isdecimal() and int(text) in rows):
        raise ValueError(
            f"--share-parameters must name a selected slice, such as "
            f"{rows[len(rows) // 2]}; got {text}."
        )
    return [int(text)]
