"""The flags that say how to read a scan's files, and the frames that they give."""

from __future__ import annotations

import argparse
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.cli import values
from astra_ep.cli.cone_flags import cone_of
from astra_ep.scans.axis import axis_direction
from astra_ep.scans.corrections import KINDS
from astra_ep.scans.files import open_scan
from astra_ep.scans.mdoc import read_mdoc
from astra_ep.scans.scan import MAX_GIB, Scan, check_size
from astra_ep.scans.tilt_files import described, is_mdoc
from astra_ep.scans.words import numbered

_AXIS_FRAMES = 5


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say what the files hold."""
    add = parser.add_argument_group("reading the scan").add_argument
    add("--flat", type=Path, metavar="PATH", help="flat fields: a file or a folder")
    add("--dark", type=Path, metavar="PATH", help="dark fields: a file or a folder")
    add(
        "--open-beam",
        metavar="A:B[,C:D]",
        help="columns that never see the object (default: found, if counts have no flat field)",
    )
    add("--input", choices=KINDS, help="what the frames hold (default: judged from the data)")
    add(
        "--background",
        type=values.finite,
        metavar="LEVEL",
        help="what a linear signal, such as HAADF, reads in vacuum (default: found)",
    )
    add(
        "--frames", metavar="A:B", help="only these frames are views, and --angles covers just them"
    )
    add("--channel", type=values.index, metavar="N", help="read this channel, counted from 0")
    add("--sinogram-order", action="store_true", help="the images are sinograms, not projections")
    add("--as-stored", action="store_true", help="ignore the flips, turns and shifts in files")
    add(
        "--axis",
        choices=("vertical", "horizontal"),
        help="how the rotation axis lies in a frame (default: as recorded, else vertical)",
    )
    add(
        "--pixel-size",
        type=values.pixel_size,
        metavar="LENGTH",
        help="an unbinned pixel at the object, or at the detector of a cone beam, such as 0.65um "
        "(default: from the scan)",
    )
    add(
        "--max-size",
        type=values.above_zero,
        default=MAX_GIB,
        metavar="GIB",
        help="refuse a file that declares more data (default: %(default)g)",
    )


class Source:
    """The scan that the flags name.

    Attributes
    ----------
    scan : Scan
        Its projections are the `frames`, a range among the `stored` ones, with the axis upright.
    cone : Cone or None
    files : list of Path
        All that is read, or belongs to what is.
    findings : list of str
        What was taken for what.
    settings : dict
        The choices in reading that are not the usual ones.
    """

    def __init__(self, args: argparse.Namespace) -> None:
        scan = open_scan(
            args.scan,
            flat=args.flat,
            dark=args.dark,
            sinogram_order=args.sinogram_order,
            channel=args.channel,
            as_stored=args.as_stored,
            max_gib=args.max_size,
        )
        self.files, self.findings = list(scan.files), list(scan.findings)
        given = {
            "channel": args.channel,
            "frames": args.frames,
            "as_stored": args.as_stored or None,
        }
        self.settings: dict[str, Any] = {k: v for k, v in given.items() if v is not None}
        self.angle_file = Path(args.angles) if os.path.isfile(args.angles or "") else None
        if self.angle_file:
            self.files.append(self.angle_file)
            if is_mdoc(self.angle_file):
                with suppress(ValueError):  # told when its angles are read
                    scan = described(scan, read_mdoc(self.angle_file))
        # A range is spread over the files, so a field among them would shift every angle.
        self._strict = scan.files[0].is_dir() and not (self.angle_file or args.frames)
        self._strict &= scan.theta is None
        self.stored = scan.projections.shape[0]
        self.frames = values.span("--frames", args.frames or ":", self.stored)
        taken = np.array(self.frames)
        shifts = None if scan.shifts is None else scan.shifts[taken]
        scan = replace(scan, projections=scan.projections.take(taken), shifts=shifts)
        if (args.axis or self._recorded_axis(scan)) == "horizontal":
            scan = self._upright(scan, args)
        self.scan = replace(scan, pixel_size=args.pixel_size or scan.pixel_size)
        self.cone = cone_of(args, scan)
        if (size := self.scan.pixel_size) and not self.cone:
            bare = " without a unit, stored as it is (MRC counts in angstroms)" * (not size.unit)
            origin = "" if args.pixel_size else ", from the scan (see --pixel-size)"
            self.findings.append(f"Pixel size {size}{bare}{origin}")

    def refuse_strays(self, strays: dict[str, np.ndarray]) -> None:
        """Refuse a folder whose views begin or end with what look like flat or dark fields."""
        count = len(self.frames)
        views = np.setdiff1d(np.arange(count), np.concatenate([[], *strays.values()]))
        if self._strict and len(views) and (views[0] > 0 or views[-1] < count - 1):
            found = " and ".join(
                f"{role} fields ({numbered('frame', k)})" for role, k in strays.items()
            )
            raise ValueError(
                f"The views in {self.files[0]} seem to include {found}. Name the views, as in "
                f"--frames {views[0]}:{views[-1] + 1}, or take all with --frames 0:{count}."
            )

    def _recorded_axis(self, scan: Scan) -> str:
        """Return how the microscope recorded the axis, unless the frames clearly show otherwise."""
        angle, stack = scan.axis_angle, scan.projections
        if angle is None and not scan.tilt_series:
            return "vertical"
        frames = np.unique(np.linspace(0, stack.shape[0] - 1, _AXIS_FRAMES).astype(int))
        seen = axis_direction(stack.read(frames, np.arange(stack.shape[1])))
        if angle is None:
            if seen == "horizontal":
                self.findings.append(
                    "The axis looks horizontal, but is taken as vertical (see --axis)"
                )
            return "vertical"
        recorded = "horizontal" if abs(angle % 180 - 90) < 45 else "vertical"
        told = f"The tilt axis is recorded at {angle:g} degrees from the vertical"
        if seen not in (None, recorded):
            self.findings.append(f"{told}, but the frames show it {seen}: taken so (see --axis)")
            return seen
        lean = abs((angle + 45) % 90 - 45)
        advice = f"; align the stack, or it leans by {lean:.3g} degrees" * (lean > 0.5)
        self.findings.append(f"{told}: taken as {recorded} (see --axis){advice}")
        return recorded

    def _upright(self, scan: Scan, args: argparse.Namespace) -> Scan:
        if args.sinogram_order or scan.projections.shape[1] == 1:
            raise ValueError(
                f"--axis horizontal needs projections, but {args.scan} holds sinograms."
            )
        self.settings["axis"] = "horizontal"
        self.findings.append("Horizontal axis: the frames' columns are the rows from here on")
        size, projections = scan.pixel_size, scan.projections.transposed()
        check_size(str(args.scan), projections, args.max_size)
        return replace(
            scan,
            projections=projections,
            flats=scan.flats and scan.flats.transposed(),
            darks=scan.darks and scan.darks.transposed(),
            pixel_size=size and size.transposed(),
            cone=scan.cone and scan.cone.transposed(),
            shifts=None if scan.shifts is None else scan.shifts[:, ::-1],
        )
