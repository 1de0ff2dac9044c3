"""Groups and attributes, in files where links may dangle."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.scans.series import natural_key

#: What h5py raises for a link that dangles or an object that is damaged.
FAILURES = (KeyError, OSError, RuntimeError, ValueError)


def opened(path: Path | str) -> Any:
    """Open an HDF5 file for reading, with the compression filters of hdf5plugin if it is there."""
    with suppress(ImportError):
        import_extra("hdf5plugin", "files")
    return import_extra("h5py", "files").File(path, "r")


def member(group: Any, name: str) -> Any:
    """Return a group or a dataset, or None if it is absent or its link dangles."""
    try:
        return group[name]
    except FAILURES:
        return None


def is_group(found: Any) -> bool:
    """Return whether a member is a group."""
    return hasattr(found, "keys")


def has_link(file: Any, name: str) -> bool:
    """Return whether a name is in use, though perhaps by a link that dangles."""
    parent, _, last = name.rpartition("/")
    group = member(file, parent or "/")
    return is_group(group) and group.get(last, getlink=True) is not None


def groups(file: Any, parent: str) -> list[str]:
    """Return the paths of a group's groups, with entry2 before entry10."""
    names = sorted((f"{parent}/{name}" for name in file[parent or "/"]), key=natural_key)
    return [name for name in names if is_group(member(file, name))]


def walk(file: Any, top: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the path of each dataset below a group, and the dataset, once."""
    seen, waiting = set(), [top]
    for parent in waiting:
        for name in file[parent or "/"]:
            found = member(file, path := f"{parent}/{name}")
            if found is not None and found.id not in seen:
                seen.add(found.id)
                if is_group(found):
                    waiting.append(path)
                elif hasattr(found, "shape"):
                    yield path, found


def attribute(found: Any, name: str) -> str:
    """Return an attribute as text, with colons between the items of a list."""
    values = np.ravel(found.attrs.get(name, ""))
    return ":".join(v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)


def units(file: Any, name: str) -> str:
    """Return the units that a dataset states, if it is there."""
    return "" if (found := member(file, name)) is None else attribute(found, "units")
