"""From what a header says to the numbered TIFF frames beside it."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from astra_ep.scans.cone import Cone
from astra_ep.scans.errors import UnreadableError
from astra_ep.scans.folder import read_frames
from astra_ep.scans.recording import MAX_FRAMES, Recording, Request
from astra_ep.scans.stack import Stack
from astra_ep.scans.tiff import SUFFIXES
from astra_ep.scans.words import counted, listed

_SIZE_SLACK = 0.1  # frames may have a few lines more or fewer than stated


@dataclass(frozen=True)
class Description:
    """What a header says.

    Attributes
    ----------
    scanner : str
    cone : Cone
    prefixes : tuple of str
        What may stand before a frame's number, the likeliest first.
    count : int
        The views. Frames beyond them repeat the first.
    start, step : float
        The angle of the first view, and that between views, in degrees.
    size : tuple
        The frames' rows and columns, where stated.
    open_beam : float, optional
        What a pixel reads without the object.
    """

    scanner: str
    cone: Cone
    prefixes: tuple[str, ...]
    count: int
    start: float
    step: float
    size: tuple[float | None, float | None]
    open_beam: float | None


def described_scan(request: Request, stated: Description) -> Recording:
    """Return the scan. Each frame's angle follows from its number, so gaps shift nothing."""
    files = [path for path in request.path.parent.iterdir() if path.suffix.lower() in SUFFIXES]
    numbered = _numbered(files, stated.prefixes)
    first = min(min(numbered), 1)
    places = np.array(sorted(k - first for k in numbered if k - first < stated.count), int)
    if stated.count > MAX_FRAMES or not len(places):
        raise UnreadableError(
            f"it states {stated.count} views, but the frames are numbered from {min(numbered)} to "
            f"{max(numbered)}"
        )
    paths = [numbered[k + first] for k in places]
    scan = read_frames(request, paths)
    stack = scan.projections
    if stack.shape[0] != len(paths):
        raise UnreadableError(f"its {len(paths)} files hold {stack.shape[0]} frames, not one each")
    findings = [f"{stated.scanner} scan", *scan.findings, *_size_findings(stack, stated)]
    if missing := stated.count - len(places):
        findings.append(f"{missing} of the {stated.count} stated frames are missing")
    if others := sorted(path.name for path in set(files) - set(paths)):
        findings.append(f"Left out {counted(len(others), 'other file')}: {listed(others)}")
    flats = None
    if (stated.open_beam or 0) > 0:
        findings.append(f"The stated open beam, {stated.open_beam:g}, is the flat (see --flat)")
        level = np.broadcast_to(np.float32(stated.open_beam), (1, *stack.shape[1:]))
        flats = Stack(level.shape, level.dtype, lambda frames, rows: level[np.ix_(frames, rows)])
    told = f"Angles from {stated.start:g} degrees in steps of {stated.step:g}, as stated"
    return replace(
        scan,
        flats=flats,
        theta=stated.start + stated.step * places,
        theta_unit="degrees",
        theta_findings=(f"{told} (see --angles)",),
        places=places if places[-1] >= len(places) else None,
        pixel_size=None,
        cone=stated.cone,
        findings=tuple(findings),
        files=tuple(files),
    )


def _numbered(files: list[Path], prefixes: tuple[str, ...]) -> dict[int, Path]:
    for prefix in filter(None, prefixes):
        pattern = re.compile(re.escape(prefix) + "[_ -]?([0-9]+)", re.IGNORECASE)
        found: dict[int, Path] = {}
        for path in sorted(files):
            match = pattern.fullmatch(path.stem)
            if match and (twin := found.setdefault(int(match[1]), path)) != path:
                raise UnreadableError(f"{twin.name} and {path.name} have the same number")
        if found:
            return found
    name = next(filter(None, prefixes))
    raise UnreadableError(f"its frames, such as {name}0001.tif, are not in its folder")


def _size_findings(stack: Stack, stated: Description) -> list[str]:
    found = stack.shape[1:]
    sizes = [given or own for given, own in zip(stated.size, found, strict=True)]
    text = "it states frames of {:g} x {:g} pixels, but they have {} x {}".format(*sizes, *found)
    if not np.allclose(found, sizes, rtol=_SIZE_SLACK):
        raise UnreadableError(
            f"{text}. If they were binned or cropped, name them with FOLDER::PATTERN and give the "
            "geometry by flags"
        )
    return [f"The header is a little off: {text}"] * (tuple(sizes) != found)
