"""The keywords that describe a scan. Each is a flag of the command too, so each may be text."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from astra_ep import checks
from astra_ep.scans.lengths import PixelSize, parse_length
from astra_ep.units import METRES

MAX_GIB = 256.0
KINDS = ("counts", "transmission", "attenuation", "linear")

FILES, ANGLES, SELECTION = "reading the scan", "angles", "selection"
PHASE = "phase contrast; it also needs --detector-distance and the pixel size"
GRID = "geometry, in the detector's unbinned pixels"
CONE = "cone beam; without a scanner's own file it needs both distances and --pixel-size"


class RawLayout(NamedTuple):
    """The frames of a file without a header, which begin at the byte `offset`."""

    rows: int
    columns: int
    dtype: np.dtype
    offset: int


def number(value: Any) -> float:
    """Return a number, or NaN for anything else."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def flag_of(keyword: str) -> str:
    """Return --open-beam for open_beam, and so on."""
    return "--" + keyword.replace("_", "-")


def span(flag: str, text: str, count: int) -> range:
    """Return what 10:20 or 10:20:2 (as in Python), 10-19 or one index selects from `count`."""
    try:
        if ends := re.fullmatch(r"\s*(\d+)-(\d+)\s*", text):
            chosen = range(int(ends[1]), range(count)[int(ends[2])] + 1)
        elif ":" in text:
            chosen = range(count)[slice(*(int(p) if p.strip() else None for p in text.split(":")))]
        else:
            chosen = range(single := range(count)[int(text)], single + 1)
    except (ValueError, TypeError, IndexError):
        chosen = range(0)
    if not chosen or chosen.step < 0:
        raise ValueError(f"{flag} must select some of 0:{count}, as A:B or A:B:STEP; got {text}.")
    return chosen


def spans(flag: str, text: str, count: int) -> np.ndarray:
    """Return the indices in a list of spans."""
    parts = re.split(r"[,;\s]+", text.strip(",; \t\r\n"))
    return np.unique([k for part in parts if part for k in span(flag, part, count)]).astype(int)


def _wanted(words: str, convert: checks.Check, holds: Callable[[Any], bool] = bool) -> checks.Check:
    """Accept what `convert` turns into something that `holds`."""

    def check(value: Any) -> Any:
        with suppress(TypeError, ValueError):
            if holds(converted := convert(value)):
                return converted
        raise checks.UnsuitableError(words)

    return check


def whole(least: float = -math.inf) -> checks.Check:
    """Accept a whole number from `least` up, or its digits."""
    words = "a whole number" + (f", {least} or more" if least > -math.inf else "")
    return _wanted(words, lambda value: int(str(value)), lambda count: count >= least)


def _as_text(value: Any) -> str:
    if isinstance(value, (slice, range)):
        return ":".join("" if k is None else str(k) for k in (value.start, value.stop, value.step))
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return ",".join(map(_as_text, value)) if several else str(value)


def _angles(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, (str, os.PathLike)) else checks.array(value)


def _square(value: Any) -> PixelSize | None:
    side, unit = parse_length(str(value)) or (0, "")
    return PixelSize(side, side, unit) if side else None


def _flat(value: Any) -> Path | float | None:
    if os.path.exists(str(value)) or math.isnan(level := number(value)):
        return Path(value)
    return level if 0 < level < math.inf else None


def _raw(value: Any) -> RawLayout | None:
    size, kind, offset = (*_as_text(value).split(","), "0")[:3]
    rows, columns = map(int, size.lower().split("x"))
    layout = RawLayout(rows, columns, np.dtype(kind.strip()), int(offset))
    return layout if min(rows, columns, layout.offset + 1) > 0 else None


_RAW = _wanted("a size and a type, such as 1024x2048,uint16", _raw)
_FLAT = _wanted("a path, or a level above 0", _flat)
_UNITS = ", ".join(METRES)
_PATH = _wanted("a path", Path)
_FINITE = _wanted("a number", float, math.isfinite)
_POSITIVE = _wanted("a number above 0", float, lambda value: 0 < value < math.inf)
_SIZE = _wanted(f"a length above 0, such as 0.65um, in {_UNITS}", _square)
_LENGTH = _wanted(f"a length, such as 150mm, in {_UNITS}", lambda value: parse_length(str(value)))


def _keyword(group: str, check: Any, shown: str, meaning: str, default: Any = None) -> Any:
    """`check` may be a tuple of choices. `shown` stands for the value in the command's help."""
    if isinstance(check, tuple):
        check, shown = checks.choice(check), "|".join(check)
    about = {"group": group, "check": check, "shown": shown, "meaning": meaning}
    return field(default=default, metadata=about)


def _switch(group: str, meaning: str) -> Any:
    return _keyword(group, checks.flag, "", meaning, False)


@dataclass
class Keywords:
    """What the user says of a scan, checked. None leaves a choice to the files and the data."""

    flat: Path | float | None = _keyword(
        FILES, _FLAT, "PATH|LEVEL", "flat fields: a file, a folder, or what the open beam reads"
    )
    dark: Path | None = _keyword(FILES, _PATH, "PATH", "dark fields: a file or a folder")
    open_beam: str | None = _keyword(
        FILES, _as_text, "A:B[,C:D]", "columns that never see the object (default: found)"
    )
    input: str | None = _keyword(FILES, KINDS, "", "what the frames hold (default: judged)")
    background: float | None = _keyword(
        FILES, _FINITE, "LEVEL", "what a linear signal, such as HAADF, reads in vacuum"
    )
    frames: str | None = _keyword(
        FILES, _as_text, "A:B", "only these frames are views, and --angles covers just them"
    )
    channel: int | None = _keyword(FILES, whole(0), "N", "read this channel, counted from 0")
    raw: RawLayout | None = _keyword(
        FILES, _RAW, "ROWSxCOLUMNS,TYPE[,OFFSET]", "the frames in files without a header"
    )
    sinogram_order: bool = _switch(FILES, "the images are sinograms, not projections")
    as_stored: bool = _switch(FILES, "ignore the flips, turns, shifts and tilts that files declare")
    axis: str | None = _keyword(
        FILES, ("vertical", "horizontal"), "", "how the axis lies (default: as recorded)"
    )
    pixel_size: PixelSize | None = _keyword(
        FILES, _SIZE, "LENGTH", "an unbinned pixel at the object, or at a cone beam's detector"
    )
    max_size: float = _keyword(
        FILES, _POSITIVE, "GIB", f"refuse a file that declares more (default: {MAX_GIB:g})", MAX_GIB
    )
    phase: float | None = _keyword(
        PHASE, _POSITIVE, "RATIO", "apply Paganin's filter for a material of this delta over beta"
    )
    energy: float | None = _keyword(PHASE, _POSITIVE, "KEV", "of the photons")
    angles: Any = _keyword(
        ANGLES,
        _angles,
        "A:B|FILE[::COLUMN]",
        "evenly spaced from A up to B, or a text or .mdoc file",
    )
    endpoint: bool | None = _keyword(
        ANGLES,
        checks.flag,
        "",
        "the last view of A:B is at B itself (default: if it repeats the first)",
    )
    angle_unit: str | None = _keyword(
        ANGLES, ("degrees", "radians"), "", "default: as the file says, else judged"
    )
    center: str = _keyword(
        GRID, str, "COLUMN", "the axis; the middle of N columns is N/2 (default: auto)", "auto"
    )
    size: int | None = _keyword(
        GRID, whole(1), "PIXELS", "width of a slice (default: the field of view)"
    )
    pad: int | None = _keyword(
        GRID,
        whole(),
        "PIXELS",
        "extra grid on each side, cropped afterwards (default: some, for a wide object)",
    )
    thickness: int | None = _keyword(
        GRID, whole(1), "PIXELS", "the specimen is a slab this thick, perhaps wider than the view"
    )
    bin: int = _keyword(SELECTION, whole(1), "N", "average N x N detector pixels", 1)
    every: int = _keyword(SELECTION, whole(1), "N", "use every Nth view", 1)
    views: str = _keyword(SELECTION, _as_text, "A:B", "use these views only, counted from 0", ":")
    exclude: str | None = _keyword(
        SELECTION, _as_text, "LIST|FILE", "leave out these views, such as 3,17,40:45"
    )
    slices: str = _keyword(SELECTION, _as_text, "A:B[:STEP]", "these detector rows only", ":")
    source_distance: tuple[float, str] | None = _keyword(
        CONE, _LENGTH, "LENGTH", "from the source to the axis, such as 150mm"
    )
    detector_distance: tuple[float, str] | None = _keyword(
        CONE,
        _LENGTH,
        "LENGTH",
        "from the axis to the detector; also for --phase in a parallel beam",
    )
    central_row: float | None = _keyword(
        CONE, _FINITE, "ROW", "the row at the source's height (default: the middle, N/2)"
    )
    central_column: float | None = _keyword(
        CONE, _FINITE, "COLUMN", "the column opposite the source (default: as the views show)"
    )
    rotation: str | None = _keyword(
        CONE, ("as-given", "reversed"), "", "the sign of the angles (default: as the views show)"
    )
    lean: float | None = _keyword(
        CONE, _FINITE, "DEGREES", "of the axis, toward higher columns in higher rows"
    )

    @classmethod
    def of(cls, given: dict[str, Any]) -> Keywords:
        """Return these keywords, or name one that is unknown."""
        known = [entry.name for entry in fields(cls)]
        for name in given.keys() - known:
            raise checks.OptionError(
                f"A scan has no keyword {name!a}.{checks.suggestion(name, known)}"
            )
        return cls(**given)

    def __post_init__(self) -> None:
        for entry in fields(self):
            if (value := getattr(self, entry.name)) is None:
                setattr(self, entry.name, entry.default)
            else:
                check = entry.metadata["check"]
                setattr(self, entry.name, checks.checked_value(entry.name, check, value))
