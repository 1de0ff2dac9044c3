"""Time each feature through each interface, on a small and a large generated foam.

Each time is the second of two runs, over that of `reconstruct` with its defaults on the same scan.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import astra
import numpy as np

import astra_ep
from astra_ep.cli import main as command
from astra_ep.options import ALGORITHMS

from .methods import timed
from .scans import NOISE
from .volume_scans import VolumeScan, cone, foam, scanned

SIZES = {"small": ((4, 48, 48), 16), "large": ((8, 320, 320), 240)}  # the grid, and the views
Calls = Iterator[tuple[str, Callable[[], object]]]


def interfaces(scan: VolumeScan, name: str, folder: Path) -> Calls:
    """Yield the same reconstruction of a volume by each way in."""
    slices, *plane = scan.truth.shape
    grid, theta = astra.create_vol_geom(*plane, slices), -scan.proj_geom["ProjectionAngles"]
    projections, middle = scan.data.swapaxes(0, 1), plane[1] / 2
    np.save(folder / "scan.npy", projections)
    np.savetxt(folder / "angles.txt", np.degrees(theta))

    def plugin() -> None:
        ids = (
            astra.data3d.create("-sino", scan.proj_geom, scan.data),
            astra.data3d.create("-vol", grid),
        )
        config = {"type": name, "ProjectionDataId": ids[0], "ReconstructionDataId": ids[1]}
        astra.algorithm.run(algorithm := astra.algorithm.create(config))
        astra.algorithm.delete(algorithm)
        astra.data3d.delete(list(ids))

    words = "recon", folder / "scan.npy", "--angles", folder / "angles.txt", "--center", middle
    words += "--angle-unit", "degrees", "--algorithm", name, "--overwrite", "-o", folder / "o.h5"
    yield "reconstruct", partial(astra_ep.reconstruct, scan.data, scan.operator(), name)
    yield "plugin", plugin
    yield "recon", partial(astra_ep.recon, projections, theta, algorithm=name, return_std=True)
    yield "command", partial(command, list(map(str, words)))
    if find_spec("tomopy"):
        import tomopy

        algorithm = getattr(astra_ep, name.lower())
        yield "TomoPy", partial(tomopy.recon, projections, theta, algorithm=algorithm)


def features(scan: VolumeScan, folder: Path) -> Calls:
    """Yield the other geometries, and what can be done with a result."""
    shape, views = scan.truth.shape, scan.data.shape[1]
    width, angles = shape[2], scan.proj_geom["ProjectionAngles"]
    grid, picture = astra.create_vol_geom(width, width), scan.truth[0]
    geometries = {
        "linear": astra.create_proj_geom("parallel", 1, width, angles),
        "line_fanflat": astra.create_proj_geom(
            "fanflat", 1.5, width + 8, 2 * angles, 4 * width, 2 * width
        ),
    }
    for (kernel, geometry), label in zip(geometries.items(), ("parallel", "fan"), strict=True):
        projector = astra.OpTomo(astra.create_projector(kernel, geometry, grid))
        data = _noisy(projector.FP(picture))
        yield f"a {label} slice", partial(astra_ep.reconstruct, data, projector)
        yield f"a {label} slice, by OpTomo", partial(projector.reconstruct, "EP_DIFF", data)
    matrix = astra_ep.random_ray_matrix(width, min(views * width, width**2 // 4))
    data = _noisy(matrix @ picture.ravel())
    yield (
        "a slice from random rays",
        partial(astra_ep.reconstruct, data, matrix, shape=picture.shape),
    )
    wide = scanned(np.kron(scan.truth, np.ones((2, 2, 2), "f4")), cone(shape, views), NOISE)
    yield "a cone beam", partial(astra_ep.reconstruct, wide.data, wide.operator())

    result, patch = astra_ep.reconstruct(scan.data, scan.operator()), np.zeros(shape, bool)
    patch[1:3, width // 2 :][:, :8, 20:28] = True
    yield "region", partial(result.region, patch)
    yield "fraction", partial(result.fraction, below=0.5)
    yield "4 samples", partial(result.samples, 4)
    yield "check_error_bars", partial(astra_ep.check_error_bars, scan.data, scan.operator())
    for suffix in ("h5", "tif", "mrc", *["ome.zarr"] * bool(find_spec("ngff_zarr"))):
        yield f"save .{suffix}", partial(result.save, folder / f"r.{suffix}", overwrite=True)
        yield f"load .{suffix}", partial(astra_ep.load, folder / f"r.{suffix}")


def seconds(call: Callable[[], object]) -> float:
    """Return the time of a call whose kernels and matrices are at hand."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        call()
        return timed(call)[0]


def _noisy(clean: np.ndarray) -> np.ndarray:
    return np.float32(np.random.default_rng(0).normal(clean, NOISE * clean.max()))


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--algorithms", nargs="+", choices=ALGORITHMS, default=ALGORITHMS[::-1])
    arguments, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for shape, views in map(SIZES.get, arguments.sizes):
        scan = foam(shape, views, NOISE)
        unit = seconds(partial(astra_ep.reconstruct, scan.data, scan.operator()))
        rows.setdefault("the unit", []).append(f"{unit:.2f} s")
        with tempfile.TemporaryDirectory() as folder:
            for name in arguments.algorithms:
                for way, call in interfaces(scan, name, Path(folder)):
                    if name == "EP_DIFF" or way == "reconstruct" or shape[2] < 100:
                        rows.setdefault(f"{name}, by {way}", []).append(
                            f"{seconds(call) / unit:.2f}"
                        )
            for label, call in features(scan, Path(folder)):
                rows.setdefault(label, []).append(f"{seconds(call) / unit:.2f}")
    print("| call |", " | ".join(arguments.sizes), "|\n|---" + "|---" * len(arguments.sizes) + "|")
    for label, cells in rows.items():
        print(f"| {label} |", " | ".join(cells), "|")
    for code in ("import astra_ep", "from astra_ep.cli import main; main(['--help'])"):
        start = partial(
            subprocess.run, [sys.executable, "-c", code], capture_output=True, check=True
        )
        print(f"\n{code}: {seconds(start):.2f} s")


if __name__ == "__main__":
    main()
