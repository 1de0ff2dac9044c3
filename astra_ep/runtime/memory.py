"""How much memory a reconstruction may plan on."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any


def default_budget(dask_worker: Any = None) -> int:
    """Return half the machine's memory or, on a Dask worker, half of its limit, in bytes."""
    if not dask_worker and (distributed := sys.modules.get("distributed")):  # a worker has it
        with suppress(ValueError):
            dask_worker = distributed.get_worker()
    machine = _machine_memory()
    return min(machine, (dask_worker and dask_worker.memory_manager.memory_limit) or machine) // 2


def _machine_memory() -> int:
    """Return the memory in bytes: the container's limit if lower, and 16 GiB if unknown."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=16 * 2**30)
