"""Measure large volumes: speed beside svmbir and mbirjax, slabs, Dask's workers and memory."""

from __future__ import annotations

import argparse
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from distributed import Client, LocalCluster

import astra_ep

from . import volume_methods as methods
from .methods import timed
from .scans import NOISE
from .volume_scans import VolumeScan, cone, foam, parallel, simulated

COMMAND = "import sys; from astra_ep.cli import main; sys.exit(main())"


def tomopy_arguments(scan: VolumeScan) -> tuple[np.ndarray, np.ndarray]:
    """Return the projections and angles under which TomoPy's geometry gives the truth."""
    return scan.data.swapaxes(0, 1), -scan.proj_geom["ProjectionAngles"]


def warm_up() -> None:
    """Load the kernels."""
    astra_ep.recon(*tomopy_arguments(foam((8, 48, 48), 12, NOISE)), return_std=True, ncore=1)


def speed(size: int = 256) -> None:
    """Print EP's time and error beside svmbir's, for a parallel beam."""
    shape = size // 4, size, size
    scan = simulated("engine", shape, parallel(shape, 32), 0.01)
    compare(scan, {"EP": methods.ep(scan), "svmbir": methods.mbir(scan)})


def cone_speed(size: int = 112) -> None:
    """Print EP's time and error beside mbirjax's and 3D TV's, for a cone beam."""
    shape, small = (size // 4 * 3, size, size), (8, 48, 48)
    methods.ep(simulated("grain", small, cone(small, 8), 0.01))  # load the kernels
    scan = simulated("engine", shape, cone(shape, 30), 0.01)
    found = {"EP": methods.ep(scan), "3D TV": methods.tv(scan, 0.01)}
    compare(scan, found | {"mbirjax": methods.cone_mbir(scan)})


def compare(scan: VolumeScan, found: dict[str, methods.Outcome]) -> None:
    """Print each outcome, and EP's time over that of the last."""
    for name, outcome in found.items():
        print(f"{name}: {scan.psnr(outcome.volume):.1f} dB in {outcome.seconds:.1f} s")
    ratio = found["EP"].seconds / outcome.seconds
    print(
        f"{scan.truth.shape} voxels from {scan.data.shape[1]} views: {ratio:.2f} of {name}'s time"
    )


def slabs(size: int = 128) -> None:
    """Print what it costs to cut a volume that would fit."""
    shape = (size,) * 3
    scan = simulated("engine", shape, parallel(shape, 20), 0.01)
    whole = methods.ep(scan).volume
    result = astra_ep.reconstruct(
        scan.data, scan.operator(), mask=scan.mask, memory_budget=130 * whole.size / 2**30
    )
    errors = [np.square(each - scan.truth).mean((1, 2)) for each in (result.mean, whole)]
    print(*(note for note in result.notes if note.startswith("slabs")))
    print(
        f"{shape} voxels from 20 views: whole {scan.psnr(whole):.2f} dB, in slabs "
        f"{scan.psnr(result.mean):.2f} dB; the worst slice loses "
        f"{10 * np.log10(errors[0] / errors[1]).max():.2f} dB"
    )


@contextmanager
def cluster(count: int) -> Iterator[Client]:
    """Yield a client of single-threaded worker processes with loaded kernels."""
    with (
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            memory_limit=None,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as local,
        Client(local) as client,
    ):
        client.run(warm_up)
        yield client


def workers(size: int = 128) -> None:
    """Print the time on one Dask worker and on two, for a volume beyond each one's budget."""
    scan, times = foam((4 * size, size, size), 30, NOISE), []
    options = {"memory_budget": 100 * scan.truth.size / 2**30, "progress": False}
    for count in (1, 2):
        with cluster(count) as client:
            call = partial(astra_ep.recon, client=client, return_std=True, **options)
            times.append(timed(partial(call, *tomopy_arguments(scan)))[0])
    print(
        f"{scan.truth.shape} voxels from 30 views: one worker {times[0]:.1f} s, two "
        f"{times[1]:.1f} s: {times[0] / times[1]:.2f} times as fast"
    )


def large(size: int = 512) -> None:
    """Print the time and the peak memory of the command, from a file to a file, in 4 GiB."""
    with tempfile.TemporaryDirectory() as folder:
        data, angles, out = (Path(folder, name) for name in ("scan.npy", "angles.txt", "out.h5"))
        flags = "--angles", angles, "--memory-budget", "4", "--no-progress", "-o", out
        # A child inherits its parent's peak, so it starts before the scan is made, and waits.
        waiting = [sys.executable, "-c", f"input(); {COMMAND}", "recon", data, *flags]
        with subprocess.Popen(waiting, stdin=subprocess.PIPE) as process:
            scan = foam((size,) * 3, 60, NOISE)
            projections, theta = tomopy_arguments(scan)
            np.save(data, projections)
            np.savetxt(angles, np.degrees(theta))
            seconds, _ = timed(partial(process.communicate, b"\n"))
        if process.returncode:
            raise RuntimeError(f"astra-ep recon ended with status {process.returncode}")
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        with h5py.File(out) as file:
            score = scan.psnr(file["mean"])
    print(
        f"{scan.truth.shape} voxels from 60 views: {score:.1f} dB in {seconds / 60:.1f} minutes, "
        f"with a peak of {peak:.2f} GiB"
    )


PARTS = {
    part.__name__.replace("_", "-"): part for part in (speed, cone_speed, slabs, workers, large)
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    prog = "python -m examples.benchmarks.volumes"
    parser = argparse.ArgumentParser(prog=prog, description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--size", type=int, help="voxels across a slice, instead of the part's own")
    args = parser.parse_args(arguments)
    warm_up()
    PARTS[args.part](*filter(None, [args.size]))


if __name__ == "__main__":
    main()
