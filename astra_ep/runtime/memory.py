"""How much memory a reconstruction may plan on, and its reuse."""

import ctypes
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for these settings


def default_budget(dask_worker: Any = None) -> int:
    """Return half the machine's memory or, on a Dask worker, half of its limit, in bytes."""
    if not dask_worker and (distributed := sys.modules.get("distributed")):  # a worker has it
        with suppress(ValueError):
            dask_worker = distributed.get_worker()
    machine = _machine_memory()
    return min(machine, (dask_worker and dask_worker.memory_manager.memory_limit) or machine) // 2


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Let glibc keep freed arrays of up to 32 MiB for the next ones, as it does by default.

    Dask's nanny turns that off on its workers, where page faults then double a slab's time.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdigit() or int(trim) >= 2**26 or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, 2**25)
    libc.mallopt(_TRIM_THRESHOLD, 2**26)
    try:
        yield
    finally:
        libc.mallopt(_MMAP_THRESHOLD, 2**17)
        libc.mallopt(_TRIM_THRESHOLD, int(trim))
        libc.malloc_trim(0)


def _machine_memory() -> int:
    """Return the memory in bytes: the container's limit if lower, and 16 GiB if unknown."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=16 * 2**30)
