"""`astra-ep recon`: from a scan file to a volume with error bars."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Any

from tqdm import tqdm

import astra_ep
from astra_ep.cli.option_flags import add_option_flags, parse_options
from astra_ep.cli.scan_flags import Selection, add_scan_flags, whole_number
from astra_ep.options import ALGORITHMS
from astra_ep.scans.scan import import_extra
from astra_ep.volumes import runner
from astra_ep.volumes.output import Output
from astra_ep.volumes.report import Report
from astra_ep.volumes.slices import FAILED, Plan, Task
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
    shape = (selection.size, selection.size)
    plan = Plan(
        selection.theta, shape, args.algorithm, options, args.iterations or 0, selection.padding
    )
    sources = _sharing_sources(args.share_parameters, selection.rows)
    settings = {
        "version": astra_ep.__version__,
        "algorithm": plan.algorithm,
        "iterations": plan.iterations,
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
        with _client(args.scheduler) as client:
            if sources:
                if store.shared_parameters is None:
                    tasks = list(selection.tasks(sources))
                    store.shared_parameters = runner.learn_parameters(plan, tasks, client)
                plan = runner.sharing(plan, store.shared_parameters or {})
            _reconstruct(plan, selection, store, client)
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


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    return import_extra("distributed", "dask").Client(address, set_as_default=False)


def _sharing_sources(text: str | None, rows: list[int]) -> list[int]:
    if text is None:
        return []
    if text == "auto":
        return [rows[k] for k in runner.candidates(len(rows))]
    if not (text.isdecimal() and int(text) in rows):
        raise ValueError(
            f"--share-parameters must name the first row of a selected slice, such as "
            f"{rows[len(rows) // 2]}; got {text}."
        )
    return [int(text)]


def _reconstruct(plan: Plan, selection: Selection, store: SliceStore, client: Any) -> None:
    """Reconstruct and store the slices that the store does not hold yet."""
    stored = sorted(set(store.indices()) & set(selection.rows))
    done = {task.index for task in selection.tasks(stored) if store.holds(task)}
    pending = [row for row in selection.rows if row not in done]
    total = len(selection.rows)
    if done:
        print(f"Resuming: {len(done)} of {total} slices are done", flush=True)
    sources = {}

    def tasks() -> Iterator[Task]:
        for task in selection.tasks(pending):
            sources[task.index] = fingerprint(task.sinogram)
            yield task

    hidden = runner.bar_hidden(plan, len(pending), client)
    with (
        closing(runner.run_slices(plan, tasks(), len(pending), client)) as slices,
        tqdm(slices, total=total, initial=len(done), unit="slice", disable=hidden) as bar,
    ):
        for finished in bar:
            store.save(finished, sources.pop(finished.index))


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
