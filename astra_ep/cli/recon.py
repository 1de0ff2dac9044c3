"""`astra-ep recon`: from a scan file to a volume with error bars."""

from __future__ import annotations

import argparse
import re
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from astra_ep.batch import reconstruct_to
from astra_ep.cli import flags
from astra_ep.cli.terminal import say, warn
from astra_ep.estimates import estimate
from astra_ep.options import ALGORITHMS
from astra_ep.runtime.extras import import_extra
from astra_ep.scans.reading import scan_of
from astra_ep.scans.source import Source
from astra_ep.volumes.slices import LOST, UNSOUND

_SOME_SLICES_LOST = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add = parser.add_argument
    add(
        "scan",
        type=Path,
        help="an HDF5, NeXus, TIFF, MRC or .npy file, a scanner's .xtekct, .log, .txrm or .pca, "
        "or a folder of frames; SCAN::PART names one of several entries or series",
    )
    add("-o", "--output", type=Path, help="the result: a .h5, .tif, .mrc or .ome.zarr")
    add("--overwrite", action="store_true", help="replace an existing result")
    instead = parser.add_mutually_exclusive_group().add_argument
    instead("--dry-run", action="store_true", help="tell the slabs, time and memory; write nothing")
    instead("--preview", action="store_true", help="write a quick FBP or FDK, without error bars")
    add(
        "--box",
        type=_box,
        metavar="A:B,C:D",
        help="only these rows and columns of the result's slices",
    )
    add(
        "--algorithm",
        type=str.upper,
        choices=ALGORITHMS,
        default="EP_DIFF",
        help="default: %(default)s",
    )
    add("--iterations", type=flags.whole_number, metavar="N", help="default: run to convergence")
    add(
        "--share-parameters",
        nargs="?",
        const=True,
        default=False,
        type=_teacher,
        metavar="ROW",
        help="learn the parameters on one slice (default: a strong one) and use them on all",
    )
    add(
        "--check",
        type=Path,
        metavar="PLOT",
        help="first try the error bars on held-out views of the middle slices, and draw this .png",
    )
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    flags.add_scan_flags(parser)
    flags.add_option_flags(parser)
    parser.set_defaults(refuse=parser.error)


def run(args: argparse.Namespace) -> int:
    """Reconstruct the scan, or go on with an interrupted run of the same command."""
    if not (args.output or args.dry_run):
        args.refuse("the following arguments are required: -o/--output")
    keywords = flags.option_keywords(args) | {"algorithm": args.algorithm, "box": args.box}
    keywords |= {"iterations": args.iterations or 0, "share_parameters": args.share_parameters}
    source = Source(args.scan, flags.scan_keywords(args))
    with _client(args.scheduler) as client:
        if args.dry_run:
            for line in str(estimate(scan_of(source), client=client, **keywords)).splitlines():
                say(line)
            return 0
        keywords |= {name: getattr(args, name) for name in ("overwrite", "preview", "check")}
        keywords |= {"spare": flags.option_files(args), "tell": say, "warn": warn, "client": client}
        statuses = reconstruct_to(args.output, source, **keywords)
    return _SOME_SLICES_LOST if statuses.keys() & {*LOST, *UNSOUND} else 0


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    return import_extra("distributed", "dask").Client(address, set_as_default=False)


def _box(text: str) -> tuple[slice, ...]:
    if not (found := re.fullmatch(r"(-?\d+)?:(-?\d+)?,(-?\d+)?:(-?\d+)?", text.replace(" ", ""))):
        raise argparse.ArgumentTypeError(
            f"needs rows and columns, as in 100:200,50:150; got {text!a}"
        )
    top, bottom, left, right = (each and int(each) for each in found.groups())
    return slice(top, bottom), slice(left, right)


def _teacher(text: str) -> bool | int | str:
    return int(text) if text.isdecimal() else text == "auto" or text
