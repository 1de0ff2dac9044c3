"""`astra-ep recon`: from a scan file to a volume with error bars."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import astra_ep
from astra_ep.cli.check import check_plot_path
from astra_ep.cli.cone_job import ConeJob
from astra_ep.cli.job import Job
from astra_ep.cli.option_flags import add_option_flags, option_files, parse_options
from astra_ep.cli.scan_flags import add_scan_flags, scan_keywords
from astra_ep.cli.values import whole_number
from astra_ep.options import ALGORITHMS
from astra_ep.scans.cone_scan import ConeScan
from astra_ep.scans.reading import scan_of
from astra_ep.scans.source import Source
from astra_ep.volumes.output import Output, Record
from astra_ep.volumes.report import Report
from astra_ep.volumes.slices import FAILED
from astra_ep.volumes.store import SliceStore

_SOME_SLICES_LOST = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add = parser.add_argument
    add(
        "scan",
        type=Path,
        help="an HDF5, NeXus, TIFF, MRC or .npy file, a scanner's .xtekct, .log, .txrm or .pca, "
        "or a folder of TIFFs; SCAN::PART names one of several entries or series",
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
    options, given = parse_options(args)
    output = Output(args.output, args.algorithm == "EP_BIN" or options.pixel_prior == "binary")
    source = Source(args.scan, scan_keywords(args))
    output.check([*source.files, *option_files(args)], args.overwrite)
    if args.check:
        resuming = SliceStore.folder_for(output.path).exists()
        check_plot_path(args.check, output.paths, args.overwrite or resuming)
    findings = _told(source.findings)
    selection = scan_of(source)
    findings += _told(selection.findings)
    job = (
        ConeJob(args, options, selection)
        if isinstance(selection, ConeScan)
        else Job(args, options, selection)
    )
    settings = {
        "version": astra_ep.__version__,
        "algorithm": args.algorithm,
        "iterations": args.iterations or 0,
        **selection.settings,
        **source.settings,
        "share_parameters": args.share_parameters,
        **given,
    }
    store = SliceStore(output.path, settings, args.overwrite)
    try:
        if args.check:
            job.check(args.check)
        job.run(store)
        record = Record(
            {**settings, "scan": str(args.scan)},
            selection.theta,
            selection.rows,
            findings,
            selection.voxel_size,
            selection.value_unit,
        )
        return _finish(output, selection.indices, store, record)
    except BaseException:
        if kept := len(store.indices()):
            print(
                f"{kept} of {len(selection.rows)} slices are safe in {store.folder}; "
                "the same command resumes"
            )
        elif store.shared_parameters is None:
            store.remove()
        raise


def _told(findings: list[str]) -> list[str]:
    """Print findings, and return them as text that can be stored, whatever a file's name holds."""
    texts = [finding.encode(errors="backslashreplace").decode() for finding in findings]
    for text in texts:
        print(text, flush=True)
    return texts


def _finish(output: Output, rows: list[int], store: SliceStore, record: Record) -> int:
    report, failed = Report(), False
    for finished in map(store.load, rows):
        report.add(finished)
        failed |= finished.status == FAILED
    if len(report.lost) == len(rows):
        store.remove()
        raise ValueError(" ".join(map(str, report.warnings())))
    output.write(store, rows, record)
    for warning in report.warnings():
        print(f"astra-ep: warning: {warning}", file=sys.stderr)
    print(f"Slices: {report.summary()}")
    print(f"Wrote {', '.join(map(str, output.paths))}")
    if failed:
        print(f"Kept {store.folder}: with --overwrite, this command retries the failed slices only")
    else:
        store.remove()
    return _SOME_SLICES_LOST if report.lost or report.unsound else 0
