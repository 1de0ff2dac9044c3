"""`astra-ep recon`: from a scan file to a volume with error bars."""

from __future__ import annotations

import argparse
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import astra_ep
from astra_ep.cli.check import check_plot_path, run_check
from astra_ep.cli.option_flags import add_option_flags, option_files, parse_options
from astra_ep.cli.scan_flags import add_scan_flags, scan_keywords
from astra_ep.cli.terminal import say, warn
from astra_ep.cli.values import whole_number
from astra_ep.options import ALGORITHMS
from astra_ep.recipe import Recipe
from astra_ep.runtime.code import CODE
from astra_ep.runtime.extras import import_extra
from astra_ep.scans.cone_scan import ConeScan
from astra_ep.scans.reading import scan_of
from astra_ep.scans.scan import Scan
from astra_ep.scans.source import Source
from astra_ep.scans.volume import Snapshot, check_budget, projections_of
from astra_ep.volumes.output import Output, Record
from astra_ep.volumes.report import NoImageError
from astra_ep.volumes.run import VolumeRun
from astra_ep.volumes.slices import FAILED, LOST, UNSOUND
from astra_ep.volumes.store import Store
from astra_ep.volumes.survey import spread_slices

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
    add("-o", "--output", type=Path, required=True, help="the result: a .h5, .tif or .mrc file")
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
    add(
        "--check",
        type=Path,
        metavar="PLOT",
        help="first try the error bars on held-out views of the middle slices, and draw this .png",
    )
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add_scan_flags(parser)
    add_option_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Reconstruct the scan, or go on with an interrupted run of the same command."""
    files = Snapshot([args.scan, *option_files(args)])
    options, given = parse_options(args)
    recipe, source = Recipe(args.algorithm, options), Source(args.scan, scan_keywords(args))
    files.add(source.files)
    if args.check:
        check_plot_path(args.check)
    labelled = args.algorithm == "EP_BIN" or options.pixel_prior == "binary"
    inputs = [*source.files, *option_files(args)]
    output = Output(args.output, labelled, inputs, args.overwrite, args.check)
    check_budget(source, recipe)
    with output, _client(args.scheduler) as client:
        findings = list(map(say, source.findings))
        scan = scan_of(source)
        findings += map(say, scan.findings)
        settings = {
            "version": astra_ep.__version__,
            "algorithm": args.algorithm,
            "iterations": args.iterations or 0,
            **scan.settings,
            **source.settings,
            "share_parameters": args.share_parameters,
            **given,
        }
        teachers = _teachers(args.share_parameters, scan)
        volume = VolumeRun(projections_of(scan, options, files), recipe, client, teachers)
        store = Store(output.folder, str(args.scan.absolute()), settings, args.overwrite, say)
        record = Record(
            {**settings, "code": CODE, "scan": str(args.scan)},
            scan.theta,
            scan.rows,
            volume.source.names,
            findings,
            scan.voxel_size,
            scan.value_unit,
        )
        try:
            for note in volume.plan.notes:
                say(note)
            if args.check:
                output.write_plot(run_check(volume, args.iterations or 0, args.check.suffix))
                say(f"Wrote {args.check}")
            volume.run(store, args.iterations or 0)
            return _finish(output, store, record)
        except BaseException:
            if store.done:
                count = f"{store.done} of {len(scan.rows)}"
                say(f"{count} slices are safe in {output.folder}; the same command resumes")
            store.clear_if_empty()
            raise


def _finish(output: Output, store: Store, record: Record) -> int:
    try:
        report = output.write(store.slices, record)
    except NoImageError:
        store.clear()
        raise
    for warning in report.warnings():
        warn(warning)
    if output.stray:
        warn(f"{output.stray} is no part of this result")
    say(f"Slices: {report.summary()}")
    say(f"Wrote {', '.join(map(str, output.paths))}")
    if report.statuses[FAILED]:
        say(f"Kept {output.folder}: with --overwrite, this command retries the failed slices only")
    else:
        store.clear()
    return _SOME_SLICES_LOST if report.statuses.keys() & {*LOST, *UNSOUND} else 0


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    return import_extra("distributed", "dask").Client(address, set_as_default=False)


def _teachers(text: str | None, scan: Scan) -> list[int]:
    """Return the places of the slices on one of which the shared parameters are learned."""
    if text is None:
        return []
    if text == "auto":
        return [scan.central_slice] if isinstance(scan, ConeScan) else spread_slices(len(scan.rows))
    if not (text.isdecimal() and int(text) in scan.indices):
        raise ValueError(
            f"--share-parameters must name a selected slice, such as "
            f"{scan.indices[len(scan.indices) // 2]}; got {text}."
        )
    return [scan.indices.index(int(text))]
