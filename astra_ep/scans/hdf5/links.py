"""The other files behind an HDF5 file: external links, virtual datasets and external storage.

HDF5 reads a missing source of a virtual dataset as zeros, and tells nobody.
"""

from __future__ import annotations

import glob
import operator
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astra_ep.runtime.extras import import_extra
from astra_ep.scans.hdf5.members import FAILURES, is_group, member, opened
from astra_ep.scans.messages import INSTALL, UnreadableError

_LINK_PREFIX, _SOURCE_PREFIX = "HDF5_EXT_PREFIX", "HDF5_VDS_PREFIX"
_STORAGE_PREFIX = "HDF5_EXTFILE_PREFIX"
#: The limit on links in a row, and on virtual datasets that draw on one another.
MAX_NESTING = 8
_TOO_DEEP = f"leads back to itself, or is nested beyond the limit of {MAX_NESTING} files or links"

#: The troubles of each source that has been looked at, by its file, its name and its depth.
Known = dict[tuple[Path, str, int], list[str]]


@dataclass(frozen=True)
class Source:
    """A dataset in another file that fills the `box` of a virtual one: a range on each axis.

    It must have `size` values, and at least the shape `needs`. A mapping without an end has no box.
    """

    file: str
    name: str
    box: tuple[range, ...] | None
    size: int
    needs: tuple[int, ...]


def linked_files(path: Path) -> list[Path]:
    """Return every file that HDF5 may look for on behalf of this one, and on behalf of those."""
    found, walked = [path], set()
    for current in found:
        if os.path.isfile(current) and (real := current.resolve()) not in walked:
            walked.add(real)
            with suppress(*FAILURES), opened(current) as file:
                found += _named_files(file)
    return list(dict.fromkeys(found))


def why_absent(group: Any, name: str, depth: int = 0) -> str:
    """Return a clause that says why a member cannot be opened, naming the file at fault."""
    first, _, rest = name.strip("/").partition("/")
    group = group["/"] if name.startswith("/") else group
    if is_group(found := member(group, first)) and rest:
        return why_absent(found, rest, depth)
    link = group.get(first, getlink=True)
    if link is None or found is not None:
        return "is missing"
    if depth >= MAX_NESTING:
        raise UnreadableError(f"{name} {_TOO_DEEP}")
    if not hasattr(link, "path"):
        return "is damaged"
    if not hasattr(link, "filename"):
        return why_absent(group, link.path, depth + 1)
    if (target := _located(link.filename, group, _LINK_PREFIX)) is None:
        return f"links to a file that is missing: {link.filename}"
    try:
        with opened(target) as file:
            cause = why_absent(file, link.path, depth + 1)
    except UnreadableError:
        raise
    except FAILURES as error:
        return f"links to a file that is damaged or cannot be opened: {target} ({error})"
    return f"links to {link.path} in {target}, which {cause}"


def holes(
    dataset: Any, depth: int = 0, known: Known | None = None
) -> Iterator[tuple[tuple[range, ...] | None, str]]:
    """Yield each box of a dataset that cannot be read (None for all of it), and a clause why."""
    if depth > MAX_NESTING:  # HDF5 itself would recurse until it crashes
        raise UnreadableError(f"{dataset.name} in {dataset.file.filename} {_TOO_DEEP}")
    known = {} if known is None else known
    h5py, layout = import_extra("h5py", "files"), dataset.id.get_create_plist()
    for index in range(layout.get_nfilters()):
        code, *_ = layout.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            remedy = f"the common ones need hdf5plugin: {INSTALL}"
            yield None, f"is compressed by filter {code}; {remedy}"
    needed = dataset.nbytes
    for name, offset, size in dataset.external or ():
        place, size = _located(name, dataset, _STORAGE_PREFIX), min(size, needed)
        needed -= size
        if size and (place is None or place.stat().st_size < offset + size):
            yield None, f"is stored in a file that is {'truncated' if place else 'missing'}: {name}"
    for source in sources(dataset):
        if (trouble := _trouble(source, dataset, depth, known)) and source.box is not None:
            yield source.box, trouble


def sources(dataset: Any) -> Iterator[Source]:
    """Yield the sources of a virtual dataset, and none for any other."""
    if not dataset.is_virtual:
        return
    h5s, layout = import_extra("h5py", "files").h5s, dataset.id.get_create_plist()
    for index in range(layout.get_virtual_count()):
        box, size, needs = None, 0, ()
        with suppress(*FAILURES, TypeError):
            filled = layout.get_virtual_vspace(index)
            low, high = filled.get_select_bounds()
            if max(high) < 2**62:
                box = tuple(range(a, b + 1) for a, b in zip(low, high, strict=True))
                size = filled.get_select_npoints()
                taken = layout.get_virtual_srcspace(index)
                if taken.get_select_type() != h5s.SEL_ALL:
                    needs = tuple(last + 1 for last in taken.get_select_bounds()[1])
        file = layout.get_virtual_filename(index)
        yield Source(file, layout.get_virtual_dsetname(index), box, size, needs)


def stored_beside(dataset: Any) -> bool:
    """Return whether a dataset's raw files are beside its own, where HDF5 does not look."""
    folder = Path(dataset.file.filename).parent
    names = [name for name, *_ in dataset.external or ()]
    return bool(names) and all((folder / name).is_file() for name in names)


def _trouble(source: Source, dataset: Any, depth: int, known: Known) -> str | None:
    name = source.file.replace("%%", "%")
    place = Path(dataset.file.filename) if name == "." else _located(name, dataset, _SOURCE_PREFIX)
    if place is None:
        return f"takes frames from a file that is missing: {name}"
    try:
        with opened(place) as file:
            if (found := member(file, source.name)) is None:
                cause = why_absent(file, source.name)
            elif found.size < source.size or any(map(operator.lt, found.shape, source.needs)):
                cause = f"is truncated: its shape is only {found.shape}"
            else:
                if (key := (place.resolve(), source.name, depth)) not in known:
                    known[key] = [clause for _, clause in holes(found, depth + 1, known)]
                cause = next(iter(known[key]), "")
    except UnreadableError:
        raise
    except FAILURES as error:
        return f"takes frames from a file that is damaged or cannot be opened: {place} ({error})"
    return f"takes frames from {source.name} in {place}, which {cause}" if cause else None


def _named_files(file: Any) -> Iterator[Path]:
    """Yield the places of all files that one file names."""
    seen, waiting = {file["/"].id}, [file["/"]]
    while waiting:
        group = waiting.pop()
        for name in group:
            with suppress(*FAILURES, TypeError):
                link = group.get(name, getlink=True)
                if hasattr(link, "filename"):
                    yield from _places(link.filename, group, _LINK_PREFIX)
                elif not hasattr(link, "path") and (found := group[name]).id not in seen:
                    if is_group(found):
                        seen.add(found.id)
                        waiting.append(found)
                    elif hasattr(found, "external"):
                        yield from _files_of(found)


def _files_of(dataset: Any) -> Iterator[Path]:
    for name, *_ in dataset.external or ():
        yield from _places(name, dataset, _STORAGE_PREFIX)
    for name in {source.file for source in sources(dataset)} - {"."}:
        for place in _places(name.replace("%%", "%"), dataset, _SOURCE_PREFIX):
            yield place
            if "%b" in name:  # stands for the number of each file in a series
                yield from map(Path, glob.glob(glob.escape(str(place)).replace("%b", "[0-9]*")))


def _located(name: str, holder: Any, variable: str) -> Path | None:
    return next(filter(os.path.isfile, _places(name, holder, variable)), None)


def _places(name: str, holder: Any, variable: str) -> list[Path]:
    """Return where HDF5 looks for a file that a member names, in its order."""
    parent, named = Path(holder.file.filename), Path(name)
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(parent.parent))
    folders = [Path(prefix) for prefix in prefixes.split(os.pathsep) if prefix]
    folders += [parent.parent, Path(), parent.resolve().parent]
    tail = named.name if named.is_absolute() else named
    return [named] * named.is_absolute() + [folder / tail for folder in folders]
