"""`astra-ep recon`: from a scan file to a volume with error bars."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

import astra_ep
from astra_ep.cli.job import Job
from astra_ep.cli.option_flags import add_option_flags, parse_options
from astra_ep.cli.scan_flags import Selection, add_scan_flags, whole_number
from astra_ep.options import ALGORITHMS
from astra_ep.volumes.output import Output
from astra_ep.volumes.report import Report
from astra_ep.volumes.slices import FAILED
from astra_ep.volumes.store import SliceStore, fingerprint

_SOME_SLICES_LOST = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add = parser.add_argument
    add("scan", type=Path, help="a Data Exchange, NeXus, TIFF or .npy file, or a folder of TIFFs")
    add("-o", "--output", type=Path, required=True, help="the result: a .h5 or .tif file")
    add("--overwrite", action="store_true", help="replace an existing result")
    add(
        "--algorithm",
        type=str.upper,
        choices=ALGORITHMS,
        default="EP_DIFF",
        help="default: %(default)s",
    )
    add("--iterations", type=whole_number, metavar="N", help="default: run to convergence")
    add(
        "--share-parameters",
        nargs="?",
        const="auto",
        metavar="ROW",
        help="learn the parameters on one slice (default: a strong one) and use them on all",
    )
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add_scan_flags(parser)
    add_option_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Reconstruct the scan, or go on with an interrupted run of the same command."""
    options, given = parse_options(args)
    output = Output(args.output, args.algorithm == "EP_BIN" or options.pixel_prior == "binary")
    output.check([path for path in (args.scan, args.flat, args.dark) if path], args.overwrite)
    selection = Selection(args)
    for finding in selection.findings:
        print(finding, flush=True)
    job = Job(args, options, selection)
    settings = {
        "version": astra_ep.__version__,
        "algorithm": args.algorithm,
        "iterations": args.iterations or 0,
        "input": selection.sinograms.kind,
        "center": selection.center,
        "bin": selection.factor,
        "size": selection.size,
        "padding": selection.padding,
        "angles": fingerprint(selection.theta),
        "slices": [selection.rows[0], selection.rows[-1], len(selection.rows)],
        "share_parameters": args.share_parameters,
        **given,
    }
    store = SliceStore(output.path, settings, args.overwrite)
    try:
        job.run(store)
        return _finish(output, selection, store, {**settings, "scan": str(args.scan)})
    except BaseException:
        if kept := len(store.indices()):
            print(
                f"{kept} of {len(selection.rows)} slices are safe in {store.folder}; "
                "the same command resumes"
            )
        elif store.shared_parameters is None:
            store.remove()
        raise


def _finish(
    output: Output, selection: Selection, store: SliceStore, settings: dict[str, Any]
) -> int:
    report, failed = Report(), False
    for finished in map(store.load, selection.rows):
        report.add(finished)
        failed |= finished.status == FAILED
    if len(report.lost) == len(selection.rows):
        store.remove()
        raise ValueError(" ".join(map(str, report.warnings())))
    output.write(store, selection.rows, settings, selection.theta)
    for warning in report.warnings():
        print(f"astra-ep: warning: {warning}", file=sys.stderr)
    written = [*dict.fromkeys(output.files.values()), output.preview]
    print(f"Wrote {', '.join(map(str, written))}")
    if failed:
        print(f"Kept {store.folder}: with --overwrite, this command retries the failed slices only")
    else:
        store.remove()
    return _SOME_SLICES_LOST if report.lost else 0
