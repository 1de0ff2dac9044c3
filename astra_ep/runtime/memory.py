"""How much memory a reconstruction may plan on."""

import os
from contextlib import suppress
from pathlib import Path


def default_budget() -> int:
    """Return half the machine's memory, in bytes."""
    return _machine_memory() // 2


def _machine_memory() -> int:
    """Return the memory in bytes: the container's limit if lower, and 16 GiB if unknown."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=16 * 2**30)
