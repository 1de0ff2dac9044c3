"""Laboratory scanners, whose own files give the geometry of a cone beam."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from astra_ep.scans.images import PICTURES, is_frame
from astra_ep.scans.messages import UnreadableError, listed, quoted
from astra_ep.scans.recording import Recording, Request
from astra_ep.scans.scanners import makers
from astra_ep.scans.scanners.frames import Description, described_scan
from astra_ep.scans.scanners.header import Header
from astra_ep.scans.text import read_text

#: The readers of headers that lie beside their frames, by suffix.
SCANNERS: dict[str, Callable[[Header], Description]] = {
    ".xtekct": makers.nikon,
    ".xtekhelixct": makers.nikon,
    ".log": makers.skyscan,
    ".pca": makers.waygate,
}
_OF_A_RECONSTRUCTION = re.compile(r"_rec(on)?$", re.IGNORECASE)


def read_header(request: Request) -> Recording:
    """Return the scan that a header describes, with the frames that lie beside it."""
    return described_scan(request, SCANNERS[request.path.suffix.lower()](Header(request.path)))


def find_in(folder: Path) -> Path | None:
    """Return the one scanner's file in a folder, if there is any."""
    files = [path for path in sorted(folder.iterdir()) if path.name[0] != "." and path.is_file()]
    found = [path for path in files if _is_header(path)]
    found = [path for path in found if not _OF_A_RECONSTRUCTION.search(path.stem)] or found
    if len(found) > 1:  # a copy of a header may differ in nothing that is read
        found = list({_described(path): path for path in reversed(found)}.values())[::-1]
    if not any(is_frame(path) and path.suffix.lower() not in PICTURES for path in files):
        found += [path for path in files if path.suffix.lower() == ".txrm"]
    if len(found) > 1:
        names = listed(path.name for path in found)
        raise UnreadableError(
            f"it holds several scans: {names}. Name one, as in {quoted(found[0])}"
        )
    return found[0] if found else None


def _described(path: Path) -> object:
    with suppress(OSError, ValueError):
        stated = SCANNERS[path.suffix.lower()](Header(path))
        return replace(stated, prefixes=tuple(filter(None, stated.prefixes))[:1], tables=())
    return path


def _is_header(path: Path) -> bool:
    if path.suffix.lower() != ".log":
        return path.suffix.lower() in SCANNERS
    with suppress(OSError, ValueError):  # anything may be called a log
        return makers.SKYSCAN_MARK in read_text(path).lower()
    return False
