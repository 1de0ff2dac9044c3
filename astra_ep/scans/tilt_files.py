"""The files that go with a tilt series: .tlt, .rawtlt and SerialEM's .mdoc."""

from __future__ import annotations

import configparser
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from astra_ep.scans.angle_file import read_angle_file
from astra_ep.scans.lengths import PixelSize, recorded_size
from astra_ep.scans.recording import Angles, Recording
from astra_ep.scans.text import read_text

# Refined tilts stay within this many degrees of the recorded ones.
_AGREEMENT = 2.0
_NUMBER = r"[+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][+-]?\d+)?"
_AXIS_ANGLE = re.compile(rf"Tilt\s+axis\s+angle\s*=\s*({_NUMBER})", re.IGNORECASE)
_ENTRY = re.compile(r"\[\s*ZValue.*\]|(TiltAngle|PixelSpacing|ImageSize)\s*=", re.IGNORECASE)


@dataclass(frozen=True)
class Mdoc:
    """The tilt of each image in degrees, and what the file says of images of `shape`, if any."""

    tilts: np.ndarray
    shape: tuple[int, ...]
    pixel_size: PixelSize | None
    axis_angle: float | None


def add_files_beside(
    scan: Recording, path: Path, header: np.ndarray | None, transformed: bool
) -> None:
    """Add to a stack what the files of its name tell, beside the tilts in its `header`.

    `transformed` says that the frames have been turned since they were recorded.
    """
    aligned = path.suffix.lower() == ".ali" or path.stem.lower().endswith("_ali")
    scan.files = _files_beside(path, aligned)
    for file in scan.files:
        add_mdoc(scan, file)
    if aligned or transformed:
        scan.axis_angle = None
    scan.angles = _tilts(scan.files, path, header, scan.projections.shape[0])


def read_angles(path: Path, column: str | None = None) -> Angles:
    """Return the angles in an .mdoc or any other text file."""
    if _is_mdoc(path):
        return Angles(read_mdoc(path).tilts, "degrees")
    found = read_angle_file(path, column)
    in_degrees = path.suffix.lower() in (".tlt", ".rawtlt", ".ang", ".pcp")
    return found._replace(unit=found.unit or "degrees") if in_degrees else found


def add_mdoc(scan: Recording, path: Path) -> None:
    """Fill in the pixel size and the axis from an .mdoc file, unless the frames were resized."""
    with suppress(ValueError, OSError):  # told if its angles are needed
        if _is_mdoc(path) and (about := read_mdoc(path)).shape in ((), scan.projections.shape[1:]):
            scan.pixel_size = scan.pixel_size or about.pixel_size
            scan.axis_angle = about.axis_angle if scan.axis_angle is None else scan.axis_angle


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
    return Mdoc(np.array(tilts), shape, spacing(side, side), axis_angle(text))


def spacing(height: float, width: float) -> PixelSize | None:
    """Return a pixel size in angstroms, unless it is the 1 that stands for no calibration."""
    return None if width == 1 else recorded_size(height, width, "angstrom")


def axis_angle(text: str) -> float | None:
    """Return the angle of the tilt axis that SerialEM notes in a title."""
    match = _AXIS_ANGLE.search(text)
    return _number(match[1]) if match else None


def _is_mdoc(path: Path) -> bool:
    return path.suffix.lower() == ".mdoc"


def _files_beside(path: Path, aligned: bool) -> list[Path]:
    """Return the files that exist, the most fitting first."""
    base = re.sub("_(pre)?ali$", "", path.stem, flags=re.IGNORECASE)  # as IMOD names its stacks
    lists = (".tlt", ".rawtlt") if aligned else (".rawtlt", ".tlt")
    names = [stem + end for end in lists for stem in (path.name, path.stem, base)]
    names += [f"{stem}.mdoc" for stem in (path.name, path.stem, f"{base}.mrc", f"{base}.st")]
    files = (path.with_name(name) for name in names)
    spelled = (each for file in files for each in (file, file.with_suffix(file.suffix.upper())))
    return [file for file in dict.fromkeys(spelled) if file.is_file()]


def _tilts(files: list[Path], path: Path, header: np.ndarray | None, views: int) -> Angles | str:
    """Return the tilts of the first file that fits, else the header's, else why there are none."""
    misfits = []
    for file in files:
        try:
            tilts, unit, _ = read_angles(file)
        except (ValueError, OSError) as error:
            return str(error)
        if len(tilts) != views:
            misfits.append(
                f"{file.name} has {len(tilts)} angles, but {path.name} has {views} images"
            )
            continue
        findings = [*misfits, f"Angles from {file.name}"]
        if header is not None and not np.allclose(tilts, header, atol=_AGREEMENT):
            if _is_mdoc(file):  # it keeps the order of recording when the stack is sorted
                misfits.append(f"{file.name} disagrees with the header of {path.name}")
                continue
            findings.append(f"The header of {path.name} holds other angles than {file.name}")
        return Angles(tilts, unit or "degrees", findings)
    if header is None:
        absent = f"{path} holds no angles (theta), and no .tlt, .rawtlt or .mdoc file has its name"
        return "; ".join(misfits) or absent
    return Angles(header, "degrees", [*misfits, "Angles from the extended header"])


def _tilt(index: int, images: dict[str, configparser.SectionProxy]) -> float:
    if (image := images.get(f"zvalue={index}")) is None:
        raise ValueError(f"it has {len(images)} sections, but no [ZValue = {index}].")
    if (tilt := _number(text := image.get("tiltangle", ""))) is None:
        raise ValueError(f"ZValue {index} has the TiltAngle {text[:40]!a}, which is not a number.")
    return tilt


def _number(text: str) -> float | None:
    return float(text.replace(",", ".")) if re.fullmatch(_NUMBER, text) else None
