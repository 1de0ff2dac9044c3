"""Measure the speed and the memory of volumes on a local Dask cluster."""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
from distributed import Client, LocalCluster

import astra_ep

from . import scans

VIEWS = 60
ENGINE = "scalable"  # the one that large slices use
COMMAND = "import sys; from astra_ep.cli import main; sys.exit(main())"


def volume(size: int, slices: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (views, slices, columns) of the phantom, a little denser in each slice, and theta."""
    scan = scans.simulated("phantom", size, VIEWS)
    tomo = scan.sinogram[:, None] * np.linspace(1, 1.5, slices)[:, None]
    return tomo.astype(np.float32), scan.proj_geom["ProjectionAngles"]


@contextmanager
def cluster(workers: int) -> Iterator[tuple[Client, list[int]]]:
    """Yield a client of single-threaded worker processes with loaded kernels, and their ids."""
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=None,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as local,
        Client(local) as client,
    ):
        client.run(astra_ep.recon, *volume(48, 1), engine=ENGINE, ncore=1)
        yield client, [worker.pid for worker in local.workers.values()]


@contextmanager
def watching(pids: list[int]) -> Iterator[list[float]]:
    """Yield a list that holds each process's peak resident memory in MiB, sampled every 20 ms."""
    peaks, done = [0.0] * len(pids), threading.Event()

    def sample() -> None:
        while not done.wait(0.02):
            for k, pid in enumerate(pids):
                with suppress(psutil.NoSuchProcess):
                    peaks[k] = max(peaks[k], psutil.Process(pid).memory_info().rss / 2**20)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield peaks
    finally:
        done.set()
        sampler.join()


def seconds(client: Client, size: int, slices: int) -> float:
    """Return the time to reconstruct a volume to convergence, the matrix's building included."""
    data, start = volume(size, slices), time.perf_counter()
    astra_ep.recon(*data, client=client, return_std=True, progress=False, engine=ENGINE)
    return time.perf_counter() - start


def speed_up(size: int, slices: int) -> None:
    """Print the time on one worker and on two."""
    times = []
    for workers in (1, 2):
        with cluster(workers) as (client, _):
            times.append(seconds(client, size, slices))
    ratio = times[0] / times[1]
    print(f"{slices} slices of {size} x {size} pixels, {VIEWS} views, to convergence:")
    print(f"one worker {times[0]:.1f} s, two workers {times[1]:.1f} s: {ratio:.2f} times as fast")


def memory(size: int, counts: Sequence[int]) -> None:
    """Print the peak memory of the command and of its workers, from a file to a file."""
    print(f"\nastra-ep recon on two workers, {size} x {size} pixels, one iteration a slice:\n")
    print("| Slices | Result, MiB | Command, MiB | Larger worker, MiB |\n|---|---|---|---|")
    with cluster(2) as (client, pids), tempfile.TemporaryDirectory() as folder:
        for count in counts:
            scan, out = Path(folder, f"{count}.npy"), Path(folder, f"{count}.h5")
            np.save(scan, volume(size, count)[0])
            flags = f"--angles 0:180 --engine {ENGINE} --iterations 1 --no-coarse-start"
            flags += f" --scheduler {client.scheduler.address}"
            command = [sys.executable, "-c", COMMAND, "recon", scan, "-o", out, *flags.split()]
            process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            with watching([process.pid, *pids]) as peaks:
                printed = process.communicate()[0]
            if process.returncode:
                raise RuntimeError(printed.decode())
            result = out.stat().st_size / 2**20
            print(f"| {count} | {result:.0f} | {peaks[0]:.0f} | {max(peaks[1:]):.0f} |", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    prog = "python -m examples.benchmarks.volumes"
    parser = argparse.ArgumentParser(prog=prog, description=__doc__)
    parser.add_argument("--size", type=int, default=96, help="of the smallest slices (default: 96)")
    parser.add_argument("--slices", type=int, default=20, help="default: 20, and 10 times that")
    args = parser.parse_args(arguments)
    speed_up(args.size, args.slices)
    memory(4 * args.size // 3, (args.slices, 10 * args.slices))


if __name__ == "__main__":
    main()
