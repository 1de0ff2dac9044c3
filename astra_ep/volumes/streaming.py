"""Feed tasks to a pool of workers, with only a few in memory at a time."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED
from typing import Any

from astra_ep.volumes.slices import Task


def streamed(
    tasks: Iterable[Task],
    submit: Callable[[Task], Any],
    wait: Callable[..., Any],
    window: Callable[[], int],
) -> Generator[tuple[Task, Any], None, None]:
    """Yield each task with its finished future, and keep up to `window()` submitted.

    It ends when none is submitted. If reading a task fails, those in hand are finished first.
    Closing the generator cancels them.
    """
    waiting, unreadable = iter(tasks), None
    running: dict[Any, Task] = {}
    try:
        while True:
            for _ in range(window() - len(running)):
                try:
                    task = next(waiting, None)
                except Exception as error:
                    task, waiting, unreadable = None, iter(()), error
                if task is None:
                    break
                running[submit(task)] = task
            if not running:
                break
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future
    finally:
        for future in running:
            future.cancel()
    if unreadable:
        raise unreadable
