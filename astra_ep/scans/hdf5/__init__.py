"""HDF5 scans: Data Exchange, NeXus, and plain stacks of frames."""

from __future__ import annotations

from typing import Any

from astra_ep.scans import roles
from astra_ep.scans.hdf5 import datasets, links
from astra_ep.scans.hdf5.exchange import exchange_groups, read_exchange
from astra_ep.scans.hdf5.members import has_link, is_group, member, opened, walk
from astra_ep.scans.hdf5.nexus import Detector, detectors, read_nexus
from astra_ep.scans.messages import UnreadableError, counted, listed, quoted
from astra_ep.scans.recording import VIEWS, Recording, Request
from astra_ep.scans.series import shared_start


def read_hdf5(request: Request) -> Recording:
    """Return the scan in an HDF5 file. `request.part` is the path of a group or a dataset."""
    part = "/" + request.part.strip("/") if request.part else ""
    with opened(request.path) as file:
        scan = _standard(request, file, part) or _plain(request, file, part)
    scan.files = links.linked_files(request.path)
    return scan


def _standard(request: Request, file: Any, part: str) -> Recording | None:
    """Return the first scan within `part` that follows a standard."""
    if request.role != VIEWS and hasattr(member(file, part or "/"), "shape"):
        return None  # the very frames that were named
    if exchanges := [name for name in exchange_groups(file) if _within(f"{name}/data", part)]:
        _tell_choice(request, exchanges)
        return read_exchange(request, file, exchanges[0])
    found = [each for each in detectors(file) if _within(each.data, part)]
    if not found:
        return None
    # Within an entry, counters have keys too, and so may a detector whose file was not kept.
    top = "/" + found[0].data.split("/")[1]
    near = [each for each in found if _within(each.data, top)]
    chosen = next((each for each in near if _shows_frames(file, each)), near[0])
    names = {chosen.entry: None}
    seen = [member(file, chosen.data)]
    for each in found:
        frames = member(file, each.data)
        if not _within(each.data, top):
            names["/" + each.data.split("/")[1]] = None
        elif _shows_frames(file, each) and frames not in seen:
            names[each.group] = None
            seen.append(frames)
    others = _tell_choice(request, list(names))
    try:
        return read_nexus(request, file, chosen)
    except UnreadableError as error:
        raise UnreadableError(f"{error}{others}") from error


def _shows_frames(file: Any, detector: Detector) -> bool:
    frames = member(file, detector.data)
    return getattr(frames, "ndim", 0) > 1 and frames.shape[-1] > 1


def _within(name: str, part: str) -> bool:
    return f"{name}/".startswith(f"{part}/")


def _tell_choice(request: Request, names: list[str]) -> str:
    """Say that the first of several entries is read, and return the words about the others."""
    if len(names) < 2:
        return ""
    example = quoted(request.path, names[1])
    others = f". The file also holds {listed(names[1:])}: name one as in {example}"
    request.tell(f"Reading {names[0]}{others}")
    return others


def _plain(request: Request, file: Any, part: str) -> Recording:
    """Return the one stack of frames within `part`, with any keys or angles that fit it."""
    name = _only_stack(request, file, part) if is_group(member(file, part or "/")) else part
    layout = datasets.layout_of(datasets.frames_in(file, name))
    count = 1 if layout.frames is None else file[name].shape[layout.frames]
    lists = [path for path, found in walk(file) if found.shape == (count,) and count > 1]
    lists.sort(key=lambda path: -shared_start(path, name))  # the nearest first
    if keys := [path for path in lists if path.endswith("/image_key")]:
        entry = "/".join(name.split("/")[:2]) if name.count("/") > 1 else ""
        return read_nexus(request, file, Detector(entry, name, keys[0]))
    request.tell(f"{counted(count, 'frame')}: {name}")
    scan = Recording(datasets.stack_of(request, file, name, layout))
    angles = [path for path in lists if datasets.ANGLE_NAME.search(path.rpartition("/")[2])]
    if request.role == VIEWS and len(angles) == 1:
        scan.angles = datasets.angles_in(request, file, angles[0])
    return scan


def _only_stack(request: Request, file: Any, part: str) -> str:
    arrays = {
        path: found.ndim
        for path, found in walk(file, part)
        if found.ndim > 1 and found.dtype.kind in "biuf" and found.shape[-1] > 1
    }
    names = (
        [path for path in arrays if roles.is_named(path, request.role)]
        or [path for path, axes in arrays.items() if axes > 2]
        or list(arrays)
    )
    if len(names) > 1:
        raise UnreadableError(
            f"it holds several stacks: {listed(names)}. Name one, as in "
            + quoted(request.path, names[0])
        )
    if names:
        return names[0]
    for name in ("/exchange/data", "/entry/data/data", "/entry/instrument/detector/data"):
        if has_link(file, name):
            return name  # a broken link, which reading it will explain
    raise UnreadableError(
        "it has neither /exchange/data (Data Exchange), nor a detector with an image_key "
        "(NXtomo), nor any stack of frames"
    )
