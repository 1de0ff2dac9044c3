"""The flags that say how to read a scan, and the sinograms and geometry that they select."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from astra_ep.scans import axis
from astra_ep.scans.angle_file import read_angle_file
from astra_ep.scans.angles import to_radians
from astra_ep.scans.corrections import KINDS
from astra_ep.scans.files import open_scan
from astra_ep.scans.scan import MAX_GIB, MAX_SIDE, Scan
from astra_ep.scans.sinograms import Sinograms
from astra_ep.volumes.slices import Task


def add_scan_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `Selection` reads."""
    add = parser.add_argument_group("reading the scan").add_argument
    add("--flat", type=Path, metavar="PATH", help="flat fields: a file or a folder")
    add("--dark", type=Path, metavar="PATH", help="dark fields: a file or a folder")
    add(
        "--open-beam",
        metavar="A:B[,C:D]",
        help="columns that never see the object (default: found, if counts have no flat field)",
    )
    add("--input", choices=KINDS, help="what the frames hold (default: judged from the data)")
    add("--sinogram-order", action="store_true", help="the images are sinograms, not projections")
    add(
        "--max-size",
        type=_above_zero,
        default=MAX_GIB,
        metavar="GIB",
        help="refuse a file that declares more data (default: %(default)g)",
    )
    add = parser.add_argument_group("geometry, in the detector's unbinned pixels").add_argument
    add(
        "--angles",
        metavar="A:B|FILE",
        help="evenly spaced from A up to B, or a text file (default: from the scan)",
    )
    add("--endpoint", action="store_true", help="the last view of --angles A:B is at B itself")
    add(
        "--angle-unit",
        choices=("degrees", "radians"),
        help="default: as the file says, else judged from the span",
    )
    add(
        "--center",
        default="auto",
        metavar="COLUMN",
        help="the rotation axis; the middle of N columns is N/2 (default: auto)",
    )
    add(
        "--size",
        type=whole_number,
        metavar="PIXELS",
        help="width of a slice (default: the field of view)",
    )
    add(
        "--pad",
        type=int,
        metavar="PIXELS",
        help="extra grid on each side, cropped afterwards "
        "(default: a quarter of the width if the object is wider than the detector)",
    )
    add = parser.add_argument_group("selection").add_argument
    add("--bin", type=whole_number, default=1, metavar="N", help="average N x N detector pixels")
    add("--every", type=whole_number, default=1, metavar="N", help="use every Nth view")
    add("--views", default=":", metavar="A:B", help="use these views only, counted from 0")
    add("--slices", default=":", metavar="A:B[:STEP]", help="reconstruct these detector rows only")


class Selection:
    """The part of a scan that the flags select, with its geometry.

    A slice is known by its first detector row. `center` is in unbinned columns, `size` and
    `padding` in binned pixels. `findings` says what was judged from the data.
    """

    def __init__(self, args: argparse.Namespace) -> None:
        scan = open_scan(
            args.scan,
            flat=args.flat,
            dark=args.dark,
            sinogram_order=args.sinogram_order,
            max_gib=args.max_size,
        )
        views, rows, columns = scan.projections.shape
        theta = _theta(scan, args)
        if args.bin > max(1, columns // 2):
            raise ValueError(f"--bin {args.bin} is too coarse for {columns} columns.")
        self.factor = args.bin
        self.views = np.array(_span("--views", args.views, views)[:: args.every])
        self.theta = theta[self.views]
        chosen = _span("--slices", args.slices, rows)
        step = args.bin * math.ceil(chosen.step / args.bin)
        self.rows = list(range(chosen.start, chosen.stop, step))
        self._end = chosen.stop
        self.sinograms = Sinograms(scan, args.input, _columns(args.open_beam, columns))
        self.findings = [f"{views} views of {rows} x {columns} pixels, {self._correction(scan)}"]
        self.center = self._center(args.center, theta, columns)
        self.size, self.padding = self._grid(args, columns)

    def tasks(self, rows: Iterable[int]) -> Iterator[Task]:
        """Yield the slices that begin at these rows."""
        groups = [range(row, min(row + self.factor, self._end)) for row in rows]
        sinograms = self.sinograms.read(groups, self.views, self.factor)
        for group, sinogram in zip(groups, sinograms, strict=True):
            yield Task(group.start, sinogram, self.center / self.factor)

    def _correction(self, scan: Scan) -> str:
        if self.sinograms.kind != "counts":
            return f"taken as {self.sinograms.kind}"
        used = {
            "flat fields": scan.flats,
            "dark fields": scan.darks,
            "open-beam columns": self.sinograms.open_beam,
        }
        return "counts with " + " and ".join(k for k, found in used.items() if found is not None)

    def _center(self, text: str, theta: np.ndarray, columns: int) -> float:
        if text == "auto":
            found = axis.find_axis(self.sinograms.sample, theta)
            if found is None:
                self.findings.append(
                    "The scan does not show its axis: assuming the middle (see --center)"
                )
                return columns / 2
            if not 0 < found < columns:
                raise ValueError("Found no rotation axis on the detector. Give --center.")
            self.findings.append(f"Rotation axis found at center {found:.2f}")
            return round(found, 2)
        if not 0 <= (given := _number(text)) <= columns:
            raise ValueError(f"--center must be auto or a column from 0 to {columns}; got {text}.")
        return given

    def _grid(self, args: argparse.Namespace, columns: int) -> tuple[int, int]:
        shadowed = axis.shadowed_edges(self.sinograms.sample)
        far_edge = int(self.center < columns / 2)
        width, wide = float(columns), any(shadowed)
        if axis.covers_full_turn(self.theta):
            # In a full turn the axis's far side sweeps the whole field of view.
            wide = shadowed[far_edge]
            if shadowed[1 - far_edge]:
                width = 2 * max(self.center, columns - self.center)
        size = max(1, int(args.size or width) // self.factor)
        if args.pad is not None:
            padding = math.ceil(args.pad / self.factor)
        else:
            # A smaller slice is cut from the whole field of view, which the rays cross too.
            grid = (1.5 if wide else 1) * (int(width) // self.factor)
            padding = max(0, math.ceil((grid - size) / 2))
            if wide:
                self.findings.append("The object is wider than the detector: padding the grid")
        if padding < 0 or size + 2 * padding > MAX_SIDE:
            raise ValueError(f"--pad must be 0 or more, and with --size at most {MAX_SIDE} wide.")
        return size, padding


def whole_number(text: str) -> int:
    """Parse a flag's whole number from 1 up."""
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"needs a whole number, 1 or more; got {text!a}")
    return int(text)


def _above_zero(text: str) -> float:
    if not _number(text) > 0:
        raise argparse.ArgumentTypeError(f"needs a number above 0; got {text!a}")
    return float(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _theta(scan: Scan, args: argparse.Namespace) -> np.ndarray:
    views, theta, unit = scan.projections.shape[0], scan.theta, scan.theta_unit
    if args.angles is None:
        if theta is None:
            raise ValueError(
                f"{args.scan} holds no angles (theta). Give a range such as --angles 0:180, "
                "or a text file."
            )
    elif Path(args.angles).is_file():
        theta, unit = read_angle_file(Path(args.angles))
    else:
        ends = [_number(end) for end in args.angles.split(":")]
        if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1]:
            raise ValueError(
                "--angles must give theta as a range such as 0:180, or as a text file that "
                f"exists; got {args.angles}."
            )
        theta, unit = np.linspace(ends[0], ends[1], views, endpoint=args.endpoint), None
    return to_radians(theta, views, args.angle_unit or unit, trusted=bool(args.angle_unit))


def _span(flag: str, text: str, count: int) -> range:
    """Return what a Python slice such as 10:20, or a single index, selects from `count`."""
    try:
        parts = [int(part) if part else None for part in text.split(":")]
        if len(parts) == 1:
            index = range(count)[int(text)]
            parts = [index, index + 1]
        chosen = range(count)[slice(*parts)]
    except (ValueError, TypeError, IndexError):
        chosen = range(0)
    if not chosen or chosen.step < 0:
        raise ValueError(f"{flag} must select some of 0:{count}, as A:B or A:B:STEP; got {text}.")
    return chosen


def _columns(text: str | None, count: int) -> np.ndarray | None:
    if text is None:
        return None
    return np.unique([k for part in text.split(",") for k in _span("--open-beam", part, count)])
