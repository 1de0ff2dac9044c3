"""Measure large volumes: speed beside svmbir and mbirjax, slabs, Dask's workers and memory."""

from __future__ import annotations

import argparse
import inspect
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import astra
import h5py
import numpy as np
from distributed import Client, LocalCluster

import astra_ep

from . import volume_methods as methods
from .methods import timed
from .scans import NOISE
from .volume_scans import VolumeScan, cone, foam, parallel, simulated

COMMAND = "import sys; from astra_ep.cli import main; sys.exit(main())"
FBP_SLICES = 8  # that are timed; every slice takes as long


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


def workers(size: int = 512, slices: int = 256, views: int = 450, budget: float = 2) -> None:
    """Print the time on one Dask worker and on two, each with a budget in GiB."""
    scan, times = foam((slices, size, size), views, NOISE), []
    for count in (1, 2):
        with cluster(count) as client:
            options = {"client": client, "return_std": True, "memory_budget": budget}
            times.append(timed(partial(astra_ep.recon, *tomopy_arguments(scan), **options))[0])
    print(
        f"{scan.truth.shape} voxels from {views} views: one worker {times[0]:.1f} s, two "
        f"{times[1]:.1f} s: {times[0] / times[1]:.2f} times as fast"
    )


def large(size: int = 1024, slices: int = 256, views: int = 900, budget: float = 8) -> None:
    """Print the command's time and peak memory from a file to a file, beside ASTRA's FBP."""
    with tempfile.TemporaryDirectory() as folder:
        data, angles, out = (Path(folder, name) for name in ("scan.npy", "angles.txt", "out.h5"))
        flags = "--angles", angles, "--angle-unit", "degrees", "--memory-budget", str(budget)
        # A child inherits its parent's peak, so it starts before the scan is made, and waits.
        waiting = [sys.executable, "-c", f"input(); {COMMAND}", "recon", data, *flags, "-o", out]
        with subprocess.Popen(waiting, stdin=subprocess.PIPE) as process:
            scan = foam((slices, size, size), views, NOISE)
            projections, theta = tomopy_arguments(scan)
            np.save(data, projections)
            np.savetxt(angles, np.degrees(theta))
            seconds, _ = timed(partial(process.communicate, b"\n"))
        if process.returncode:
            raise RuntimeError(f"astra-ep recon ended with status {process.returncode}")
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        with h5py.File(out) as file:
            score = scan.psnr(file["mean"])
    step = max(1, slices // FBP_SLICES)
    some = replace(scan, data=scan.data[::step], truth=scan.truth[::step])
    fbp_seconds, images = timed(partial(fbp, some))
    fbp_seconds *= slices / len(images)
    print(
        f"{scan.truth.shape} voxels from {views} views: {score:.1f} dB in {seconds:.1f} s, with a "
        f"peak of {peak:.2f} GiB in a budget of {budget:g}. That is {seconds / fbp_seconds:.2f} of "
        f"the time of ASTRA's FBP: {some.psnr(images):.1f} dB and {fbp_seconds:.1f} s, going by "
        f"{len(images)} slices"
    )


def fbp(scan: VolumeScan) -> np.ndarray:
    """Return ASTRA's filtered back projection of each slice, on the CPU."""
    _, theta = tomopy_arguments(scan)
    views = astra.create_proj_geom("parallel", 1, scan.data.shape[2], theta)
    projector = astra.create_projector(
        "linear", views, astra.create_vol_geom(*scan.truth.shape[1:])
    )
    return np.array([astra.OpTomo(projector).reconstruct("FBP", each) for each in scan.data])


PARTS = {
    part.__name__.replace("_", "-"): part for part in (speed, cone_speed, slabs, workers, large)
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    prog = "python -m examples.benchmarks.volumes"
    parser = argparse.ArgumentParser(prog=prog, description=__doc__)
    add = parser.add_argument
    add("part", choices=PARTS)
    add("--size", type=int, help="voxels across a slice, instead of the part's own")
    add("--slices", type=int, help="for workers and large")
    add("--views", type=int, help="for workers and large")
    add("--budget", type=float, metavar="GIB", help="for workers and large")
    given = {name: value for name, value in vars(parser.parse_args(arguments)).items() if value}
    part = PARTS[given.pop("part")]
    if unknown := given.keys() - inspect.signature(part).parameters.keys():
        parser.error(f"this part takes no --{min(unknown)}")
    warm_up()
    part(**given)


if __name__ == "__main__":
    main()
