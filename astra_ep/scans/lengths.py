"""Pixel sizes and their units."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass

from astra_ep.units import NAMES

_SPELLINGS = {
    **{word: unit for unit, name in NAMES.items() for word in (unit, name)},
    **{name.replace("meter", "metre"): unit for unit, name in NAMES.items()},
    **dict.fromkeys(("micron", "\u03bcm", "\\u00b5m", "\ufffdm"), "um"),  # escaped, garbled
    **dict.fromkeys(("a", "\u00e5", "\\u00c5", "\u00e5ngstr\u00f6m"), "angstrom"),
}


@dataclass(frozen=True)
class PixelSize:
    """The distance between rows and that between columns. An unknown `unit` is empty."""

    height: float
    width: float
    unit: str

    def transposed(self) -> PixelSize:
        """Return the size in a frame whose rows and columns are exchanged."""
        return PixelSize(self.width, self.height, self.unit)

    def __str__(self) -> str:
        sides = dict.fromkeys(f"{side:.6g}" for side in (self.height, self.width))
        return f"{' x '.join(sides)} {self.unit}".strip()


def length_unit(text: str) -> str | None:
    """Return the key of `METRES` that a word stands for."""
    word = unicodedata.normalize("NFKC", text).strip().lower()
    return _SPELLINGS.get(word) or (_SPELLINGS.get(word.rstrip("s")) if len(word) > 4 else None)


def recorded_size(height: float, width: float, unit: str) -> PixelSize | None:
    """Return the pixel size in a file, or None if it is a placeholder or has no known unit."""
    known = length_unit(unit)
    if known is None or not 0 < width < math.inf:
        return None
    sides = height if 0 < height < math.inf else width, width
    # Most files hold single precision, whose last digits would only mislead.
    height, width = (float(f"{side:.7g}") for side in sides)
    return PixelSize(height, width, known)


def parse_length(text: str) -> tuple[float, str] | None:
    """Return the number and the unit, which may be empty, of words such as "0.65um"."""
    match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(\D*)", text)
    if not match or float(match[1]) == math.inf:
        return None
    unit = length_unit(match[2]) if match[2] else ""
    return None if unit is None else (float(match[1]), unit)
