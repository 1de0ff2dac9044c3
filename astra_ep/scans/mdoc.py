"""SerialEM's .mdoc files, which describe each image of a stack."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from astra_ep.scans.lengths import PixelSize, recorded_size
from astra_ep.scans.text import read_text

_NUMBER = r"[+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][+-]?\d+)?"
_AXIS_ANGLE = re.compile(rf"Tilt\s+axis\s+angle\s*=\s*({_NUMBER})", re.IGNORECASE)
_ENTRY = re.compile(r"(\[?)\s*(\w+)\s*=(.*?)\]?")

#: The values of a section by their keys in lower case, each with its line.
Section = dict[str, tuple[int, str]]


@dataclass(frozen=True)
class Mdoc:
    """The tilt of each image in degrees, and what the file says of images of `shape`."""

    tilts: np.ndarray
    shape: tuple[int, ...] | None
    pixel_size: PixelSize | None
    axis_angle: float | None


def read_mdoc(path: Path) -> Mdoc:
    """Return the content of an .mdoc file, in the order of its ZValue sections."""
    try:
        text = read_text(path)
        head, images = _sections(text)
        tilts = [_tilt(index, images) for index in range(len(images))]
    except ValueError as error:
        raise ValueError(f"Cannot read theta from {path}: {error}") from None
    values = {key: value for key, (_, value) in (images[0] | head).items()}
    side = _number(values.get("pixelspacing", "")) or 0.0
    shape = tuple(map(int, re.findall(r"\d+", values.get("imagesize", ""))))[::-1]
    return Mdoc(np.array(tilts), shape or None, spacing(side, side), axis_angle(text))


def spacing(height: float, width: float) -> PixelSize | None:
    """Return a pixel size in angstroms, unless it is the 1 that stands for no calibration."""
    return None if width == 1 else recorded_size(height, width, "angstrom")


def axis_angle(text: str) -> float | None:
    """Return the angle of the tilt axis that SerialEM notes in a title."""
    match = _AXIS_ANGLE.search(text)
    return _number(match[1]) if match else None


def _sections(text: str) -> tuple[Section, dict[int, Section]]:
    """Return the values above all sections, and those of each ZValue."""
    head: Section = {}
    images: dict[int, Section] = {}
    section = head
    for number, line in enumerate(text.splitlines(), 1):
        if not (match := _ENTRY.fullmatch(line.strip())):
            continue
        key, value = match[2].lower(), match[3].strip()
        if not match[1]:
            if key == "tiltangle" and key in section:
                raise ValueError(f"line {number} has a second TiltAngle in one section.")
            section[key] = number, value
            continue
        section = {"[": (number, line)}
        if key == "zvalue":
            if not value.isdecimal() or int(value) in images:
                raise ValueError(
                    f"line {number} has ZValue {value[:40]!a}, not a new image's number."
                )
            images[int(value)] = section
    if not images:
        raise ValueError("it has no [ZValue = n] section, so it does not describe a tilt series.")
    return head, images


def _tilt(index: int, images: dict[int, Section]) -> float:
    if index not in images:
        raise ValueError(f"it has no section [ZValue = {index}], but one for {max(images)}.")
    if "tiltangle" not in images[index]:
        line = images[index]["["][0]
        raise ValueError(f"ZValue {index} at line {line} has no TiltAngle. It may be truncated.")
    line, text = images[index]["tiltangle"]
    if (tilt := _number(text)) is None:
        raise ValueError(f"line {line} has the TiltAngle {text[:40]!a}, which is not a number.")
    return tilt


def _number(text: str) -> float | None:
    return float(text.replace(",", ".")) if re.fullmatch(_NUMBER, text) else None
