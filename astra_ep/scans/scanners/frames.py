"""From what a header says to the numbered frames beside it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from astra_ep.scans.angles import along
from astra_ep.scans.cone import Cone
from astra_ep.scans.folder import read_frames
from astra_ep.scans.images import PICTURES, is_frame
from astra_ep.scans.messages import UnreadableError, counted, listed
from astra_ep.scans.recording import Angles, Recording, Request
from astra_ep.scans.stack import MAX_FRAMES, Stack, level
from astra_ep.scans.tilt_files import read_angles

_SIZE_SLACK = 0.1  # frames may have a few lines more or fewer than stated


@dataclass(frozen=True)
class Description:
    """What a header says."""

    scanner: str
    cone: Cone
    prefixes: tuple[str, ...]  # what may stand before a frame's number, the likeliest first
    count: int  # of the views; frames beyond them repeat the first
    start: float  # the first view's angle, in degrees
    step: float
    size: tuple[float | None, float | None]  # the frames' rows and columns, where stated
    open_beam: float | None  # what a pixel reads without the object
    folder: str = ""  # the subfolder that holds the frames
    tables: tuple[str, ...] = ()  # the files in which the scanner may have logged its angles
    helix: str = ""  # the key that declares a helical scan
    remark: str = ""  # anything else that the user should know


def described_scan(request: Request, stated: Description) -> Recording:
    """Return the scan. Each frame's angle follows from its number, so gaps shift nothing."""
    if stated.helix:
        request.refuse_helix(f"it has {stated.helix}")
    home, named = request.path.parent, PureWindowsPath(stated.folder)
    folders = home / named.as_posix(), home / named.name, home  # the scan may have been moved
    files = [path for path in next(filter(Path.is_dir, folders)).iterdir() if is_frame(path)]
    numbered = _numbered(files, stated.prefixes)
    files = [path for path in files if path.suffix == next(iter(numbered.values())).suffix]
    first = min(min(numbered), 1)
    places = np.array(sorted(k - first for k in numbered if k - first < stated.count), int)
    if stated.count > MAX_FRAMES or not len(places):
        raise UnreadableError(
            f"it states {stated.count} views, but the frames are numbered from {min(numbered)} to "
            f"{max(numbered)}"
        )
    paths = [numbered[k + first] for k in places]
    request.tell(f"{stated.scanner} scan")
    scan = read_frames(request, paths)
    stack = scan.projections
    if stack.shape[0] != len(paths):
        raise UnreadableError(f"its {len(paths)} files hold {stack.shape[0]} frames, not one each")
    request.tell(_size_finding(stack, stated), stated.remark)
    # Some SkyScan models count their NAME_arc.tif among the files.
    arc = any(path.stem.endswith("_arc") for path in files) and places[-1] == stated.count - 2
    if missing := stated.count - arc - len(places):
        request.tell(f"{missing} of the {stated.count} stated frames are missing")
    if others := sorted(path.name for path in set(files) - set(paths)):
        request.tell(f"Left out {counted(len(others), 'other file')}: {listed(others)}")
    if (beam := stated.open_beam) and beam > 0 and not _rescaled(stack, beam):
        request.tell(f"The stated open beam, {beam:g}, is the flat (see --flat)")
        scan.flats = level(beam, stack)
    scan.tables = [path for name in stated.tables if (path := home / name).is_file()]
    theta, told = _angles(stated, places, scan.tables)
    scan.angles, scan.places = Angles(theta, "degrees", [f"{told} (see --angles)"]), places
    scan.cone, scan.pixel_size, scan.files = stated.cone, None, files + scan.tables
    return scan


def _rescaled(stack: Stack, open_beam: float) -> bool:
    """Return whether the frames were saved with fewer bits than the stated open beam needs."""
    return stack.dtype.kind == "u" and open_beam > np.iinfo(stack.dtype).max


def _angles(stated: Description, places: np.ndarray, tables: list[Path]) -> tuple[np.ndarray, str]:
    """Return the header's even steps, unless the scanner's own table contradicts them."""
    even = stated.start + stated.step * places
    told = f"Angles from {stated.start:g} degrees in steps of {stated.step:g}, as stated"
    if not tables:
        return even, told
    try:
        logged, name = read_angles(tables[0]).values, tables[0].name
    except ValueError as error:
        return even, f"{told}. {error}"
    if len(logged) - stated.count not in (0, 1):
        return even, f"{told}; {name} has {len(logged)} angles, and is not used"
    logged = along(logged[places], even)
    if np.ptp(logged - even) > abs(stated.step):
        return logged, f"Angles from {name}, which are not the header's even steps"
    return even, f"{told}; {name} agrees"


def _numbered(files: list[Path], prefixes: tuple[str, ...]) -> dict[int, Path]:
    for prefix in filter(None, prefixes):
        pattern = re.compile(
            re.escape(prefix).replace("\ufffd", ".") + "[_ -]?([0-9]+)", re.IGNORECASE
        )
        found: dict[int, Path] = {}
        ours = [path for path in sorted(files) if pattern.fullmatch(path.stem)]
        for path in [path for path in ours if path.suffix.lower() not in PICTURES] or ours:
            match = pattern.fullmatch(path.stem)
            if match and (twin := found.setdefault(int(match[1]), path)) != path:
                raise UnreadableError(f"{twin.name} and {path.name} have the same number")
        if found:
            return found
    name = next(filter(None, prefixes))
    raise UnreadableError(f"its frames, such as {name}0001.tif, are not in its folder")


def _size_finding(stack: Stack, stated: Description) -> str:
    found = stack.shape[1:]
    sizes = [given or own for given, own in zip(stated.size, found, strict=True)]
    text = "it states frames of {:g} x {:g} pixels, but they have {} x {}".format(*sizes, *found)
    if not np.allclose(found, sizes, rtol=_SIZE_SLACK):
        raise UnreadableError(
            f"{text}. If they were binned or cropped, name them with FOLDER::PATTERN and give the "
            "geometry by flags"
        )
    return "" if tuple(sizes) == found else f"The header is a little off: {text}"
