"""Measurements, each in a process of its own so that its peak memory is its own."""

from __future__ import annotations

import math
import multiprocessing
import re
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import astra_ep
from astra_ep import baselines, phantoms

from .methods import METHODS, Trace, timed
from .scans import Scan, simulated


def comparison(scan: Scan, names: list[str]) -> Iterator[str]:
    """Yield a Markdown table of the seconds that each method needs to reach each error."""
    if "svmbir" in names and not find_spec("svmbir"):
        yield "svmbir is left out: it comes with the `bench` extra.\n"
        names = [name for name in names if name != "svmbir"]
    measured = {name: _isolated(_trace, name, scan) for name in names}
    best = {name: max(db for _, db in trace.points) for name, (trace, _) in measured.items()}
    levels = sorted({math.floor(db) for db in best.values()})
    yield from _heading(
        "method", "setting", *(f"s to {level} dB" for level in levels), "best dB", "last dB",
        "s in all", "peak GiB",
    )  # fmt: skip
    for name, (trace, peak) in measured.items():
        reached = [_seconds_to(level, trace) for level in levels]
        seconds, last = trace.points[-1]
        figures = f"{best[name]:.1f}", f"{last:.1f}", f"{seconds:.2f}", peak
        yield _row(name, trace.setting, *reached, *figures)


def large_heading() -> list[str]:
    """Return the top of the table whose rows `large_row` gives."""
    return _heading(
        "case", "pixels", "views", "iterations", "converged", "dB", "s in all", "s an iteration",
        "peak GiB",
    )  # fmt: skip


def large_row(name: str, scan: Scan, iterations: int) -> str:
    """Return the time and memory of one EP_DIFF run; 0 iterations run to convergence."""
    figures, peak = _isolated(_large_run, scan, iterations)
    return _row(name, f"{scan.size} x {scan.size}", str(len(scan.sinogram)), *figures, peak)


def _trace(name: str, scan: Scan) -> Trace:
    if name == "EP":
        _load_kernels(scan)
    elif name == "TV":
        matrix = astra_ep.parallel_matrix(8, [0, 1]).astype(np.float32)
        baselines.isotropic_tv(baselines.Problem(np.ones(16), matrix, (8, 8)), 1, iterations=1)
    return METHODS[name](scan)


def _large_run(scan: Scan, iterations: int) -> list[str]:
    _load_kernels(scan)
    moments = []
    with scan.projector().opened() as projector_id:
        seconds, result = timed(
            lambda: astra_ep.reconstruct(
                scan.sinogram,
                projector_id,
                iterations=iterations,
                mask=phantoms.disc(scan.size),
                callback=lambda *_: moments.append(time.perf_counter()),
            )
        )
    return [
        str(result.iterations),
        "yes" if result.converged else "no",
        "-" if scan.truth is None else f"{scan.psnr(result.mean):.1f}",
        f"{seconds:.1f}",
        f"{np.median(np.diff(moments)):.2f}" if len(moments) > 1 else "-",
    ]


def _load_kernels(scan: Scan) -> None:
    """Compile or load EP's kernels off the clock, on a small image with as wide ray numbers."""
    size = min(scan.size, 64)
    small = simulated("phantom", size, 2**16 // size + 1 if scan.sinogram.size > 2**16 else 12)
    with small.projector().opened() as projector_id, warnings.catch_warnings():
        warnings.simplefilter("ignore", astra_ep.ConvergenceWarning)
        astra_ep.reconstruct(small.sinogram, projector_id, iterations=10, engine="scalable")


def _isolated(function: Callable, *arguments: object) -> tuple:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable, *arguments: object) -> tuple:
    """Return a call's value and the process's peak memory in GiB, which only Linux tells."""
    value, status = function(*arguments), Path("/proc/self/status")
    # getrusage would not do: its peak carries over from the parent process.
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return value, f"{int(peak[1]) / 2**20:.2f}" if peak else "-"


def _seconds_to(level: float, trace: Trace) -> str:
    times = [seconds for seconds, db in trace.points if db >= level]
    return f"{min(times):.2f}" if times else "never"


def _heading(*titles: str) -> list[str]:
    return [_row(*titles), "|---" * len(titles) + "|"]


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"
