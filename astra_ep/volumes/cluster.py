"""Run tasks on a Dask cluster, and outlive its workers.

Each worker is given one batch at a time, for all its threads. That keeps it within its memory, and
shows which tasks were running when it died: Dask's own retries would blame the queued ones too.
"""

from __future__ import annotations

import itertools
import warnings
from collections import deque
from collections.abc import Generator, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from astra_ep.checks import OptionError, describe
from astra_ep.recipe import Recipe
from astra_ep.runtime.code import CODE
from astra_ep.runtime.extras import import_extra
from astra_ep.runtime.memory import default_budget, reusing_memory
from astra_ep.runtime.threads import usable_cores
from astra_ep.volumes.slices import FAILED
from astra_ep.volumes.tasks import Job, Solve, Solved, Task, blank, on_threads

PATIENCE = 40  # seconds without any worker; a busy machine takes half of that to restart one
_LONGEST_TRANSFER = 600  # seconds; Dask waits for ever for a result that is lost on its way
_KILLER = "Every worker that tried it died, perhaps for lack of memory."


class _Batch(NamedTuple):
    tasks: list[Task]
    suspect: bool = False  # of having killed a worker


def provisioned(recipe: Recipe, client: Any) -> tuple[int, Recipe]:
    """Return the number of workers, and the recipe with the smallest one's threads and budget.

    Without a `client` this machine is the worker. What the user has stated stays.
    """
    if client is None:
        threads, budgets = [usable_cores()], []
    elif hasattr(client, "nthreads"):
        threads, budgets = [*_workers(client).values()], [*client.run(default_budget).values()]
    else:
        raise OptionError(f"client must be a distributed.Client; got {describe(client)}.")
    budget = recipe.options.memory_budget or min(budgets, default=default_budget()) / 2**30
    return len(threads), recipe.changed(
        threads=recipe.threads or min(threads), memory_budget=budget
    )


def on_cluster(
    client: Any, job: Job, tasks: Iterable[Task], solve: Solve, at_once: int
) -> Generator[Solved, None, None]:
    """Yield the slices of each task as it finishes. A worker takes `at_once` of them."""
    distributed = import_extra("distributed", "dask")
    unread, job = iter(tasks), job.with_options(progress=False)
    batches = map(_Batch, iter(lambda: list(itertools.islice(unread, at_once)), []))
    waiting, finished = deque(itertools.islice(batches, 1)), deque[Solved]()
    running: dict[str, tuple[Any, _Batch]] = {}
    try:
        while waiting or running:
            workers = _workers(client)
            for address, (future, batch) in list(running.items()):
                if future.done() or address not in workers:
                    del running[address]
                    if address in workers and (found := _fetched(future)):
                        finished += found
                    elif batch.suspect:
                        finished += [(t.slab, blank(job, t, FAILED, _KILLER)) for t in batch.tasks]
                    else:
                        waiting += [_Batch([task], suspect=True) for task in batch.tasks]
                    future.release()  # or Dask would compute it again when its worker dies
            for address in sorted(workers.keys() - running):
                if following := waiting.popleft() if waiting else next(batches, None):
                    running[address] = _submit(client, address, job, following, solve), following
            while finished:
                yield finished.popleft()
            waiting += itertools.islice(batches, not waiting)  # read while the workers work
            if futures := [future for future, _ in running.values()]:
                with suppress(distributed.TimeoutError), client.as_current():
                    distributed.wait(futures, 1, "FIRST_COMPLETED")  # workers may come and go
    except distributed.CancelledError as error:  # as when the scheduler is lost
        raise ConnectionError(f"Dask has dropped the work: {error}") from error
    finally:
        for future, _ in running.values():
            future.release()


def _workers(client: Any) -> dict[str, int]:
    """Return each worker's threads. Without any, give Dask a moment to start one."""
    while not (workers := client.nthreads()):
        try:
            client.wait_for_workers(1, PATIENCE)
        except import_extra("distributed", "dask").TimeoutError:
            raise ConnectionError(
                f"The Dask cluster has had no worker for {PATIENCE} s. Start some, and try again."
            ) from None
    return workers


def _submit(client: Any, address: str, job: Job, batch: _Batch, solve: Solve) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # scattered data die with a worker
        arguments = address, CODE, job, batch, solve
        return client.submit(_solve_on_worker, *arguments, pure=False, workers=address)


def _fetched(future: Any) -> list[Solved]:
    """Return a finished batch's slices, or none if its worker has died."""
    distributed = import_extra("distributed", "dask")
    with suppress(distributed.KilledWorker, distributed.TimeoutError):
        return future.result(_LONGEST_TRANSFER)
    return []


def _solve_on_worker(
    address: str, code: str, job: Job, batch: _Batch, solve: Solve
) -> list[Solved]:
    if code != CODE:
        raise ValueError(
            f"The Dask worker {address} runs another version of astra_ep. Install the same one "
            "everywhere, and restart the workers."
        )
    with reusing_memory():
        return list(on_threads(job, batch.tasks, solve, len(batch.tasks)))
