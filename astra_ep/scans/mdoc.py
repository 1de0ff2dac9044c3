"""SerialEM's .mdoc files, which describe each image of a stack."""

from __future__ import annotations

import configparser
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from astra_ep.scans.lengths import PixelSize, recorded_size
from astra_ep.scans.text import read_text

_NUMBER = r"[+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][+-]?\d+)?"
_AXIS_ANGLE = re.compile(rf"Tilt\s+axis\s+angle\s*=\s*({_NUMBER})", re.IGNORECASE)
_ENTRY = re.compile(r"\[\s*ZValue.*\]|(TiltAngle|PixelSpacing|ImageSize)\s*=", re.IGNORECASE)


@dataclass(frozen=True)
class Mdoc:
    """The tilt of each image in degrees, and what the file says of images of `shape`."""

    tilts: np.ndarray
    shape: tuple[int, ...] | None
    pixel_size: PixelSize | None
    axis_angle: float | None


def read_mdoc(path: Path) -> Mdoc:
    """Return the content of an .mdoc file, in the order of its ZValue sections."""
    parser = configparser.RawConfigParser(delimiters="=")
    try:
        text = read_text(path)
        lines = [line.strip() for line in text.splitlines()]
        kept = "\n".join(line if _ENTRY.match(line) else "" for line in lines)
        head, mark, sections = kept.partition("[")
        if not mark:
            raise ValueError("it has no [ZValue = n] section, so it describes no tilt series.")
        parser.read_string("\n" * head.count("\n") + mark + sections, path.name)
        parser.read_string(f"[DEFAULT]\n{head}", path.name)
        images = {re.sub(r"\s", "", name.lower()): parser[name] for name in parser.sections()}
        tilts = [_tilt(index, images) for index in range(len(images))]
    except (ValueError, configparser.Error) as error:
        raise ValueError(f"Cannot read theta from {path}: {error}") from None
    values = images["zvalue=0"]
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


def _tilt(index: int, images: dict[str, configparser.SectionProxy]) -> float:
    if (image := images.get(f"zvalue={index}")) is None:
        raise ValueError(f"it has {len(images)} sections, but no [ZValue = {index}].")
    if (tilt := _number(text := image.get("tiltangle", ""))) is None:
        raise ValueError(f"ZValue {index} has the TiltAngle {text[:40]!a}, which is not a number.")
    return tilt


def _number(text: str) -> float | None:
    return float(text.replace(",", ".")) if re.fullmatch(_NUMBER, text) else None
