"""How much memory a reconstruction may plan on, and how much an object holds."""

import functools
import gc
import os
import sys
import types
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

_CONTAINERS = (tuple, list, set, frozenset, dict, types.CellType, functools.partial)
_OWNERS = ("astra_ep.", "scipy.")  # the packages whose objects are looked into


def default_budget() -> int:
    """Return half the machine's memory or, within a Dask task, half its worker's, in bytes."""
    machine = _machine_memory()
    return min(machine, _worker_memory() or machine) // 2


def held_bytes(holder: object, apart_from: Iterable[object] = ()) -> int:
    """Return the size of the arrays that an object keeps alive, and those others do not."""
    seen: set[int] = set()
    _count_arrays(list(apart_from), seen)
    return _count_arrays([holder], seen)


def _count_arrays(waiting: list[object], seen: set[int]) -> int:
    total = 0
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray):
            if isinstance(item.base, np.ndarray):
                waiting.append(item.base)
            else:
                total += item.nbytes
        elif isinstance(item, types.FunctionType):
            waiting += item.__closure__ or ()
        elif isinstance(item, types.MethodType):
            waiting.append(item.__self__)
        elif isinstance(item, _CONTAINERS) or type(item).__module__.startswith(_OWNERS):
            waiting += gc.get_referents(item)
    return total


def _worker_memory() -> int | None:
    """Return the limit of the Dask worker that runs this thread, if there is one."""
    if distributed := sys.modules.get("distributed"):  # a worker has imported it
        with suppress(ValueError):
            return distributed.get_worker().memory_manager.memory_limit
    return None


def _machine_memory() -> int:
    """Return the memory in bytes: the container's limit if lower, and 16 GiB if unknown."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=16 * 2**30)
