"""Three measured scans, with their flaws left in and learned.

ASTRA_EP_DATA=FOLDER python -m examples.flaws docs/images/flaws.png
"""

import argparse
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import astra
import numpy as np
import tifffile
from matplotlib import pyplot

import astra_ep
from astra_ep.geometry import operator_for
from astra_ep.phantoms import disc


class Scan(NamedTuple):
    """Line integrals with their operator, and the plane of the result to show."""

    title: str
    data: np.ndarray
    operator: Any
    plane: Any


def binned(frames: np.ndarray, factor: int) -> np.ndarray:
    """Return (views, rows, columns) frames as binned (rows, views, columns)."""
    views, rows, columns = frames.shape
    blocks = frames.reshape(views, rows // factor, factor, columns // factor, factor)
    return blocks.mean((2, 4)).swapaxes(0, 1)


def stack(data: np.ndarray, angles: np.ndarray) -> Any:
    """Return the operator of a parallel beam whose axis is taken to be in the middle."""
    rows, _, columns = data.shape
    views = astra.create_proj_geom("parallel3d", 1, 1, rows, columns, angles)
    return operator_for(views, astra.create_vol_geom(columns, columns, rows))


def scans(folder: Path) -> Iterator[Scan]:
    """Yield each scan with no more done to it than a flat field and a logarithm."""
    counts = tifffile.imread(folder / "scans/sinogram_360_neutron_image.tif")[:-1:5, :502]
    ratio = np.where(counts > 0, counts / np.median(counts[:, :30]), np.nan)
    data = -np.log(ratio).reshape(len(ratio), -1, 2).mean(2)
    views = astra.create_proj_geom("parallel", 1, 251, np.arange(0, 458, 5) * np.pi / 229)
    yield Scan(
        "neutrons, 92 views", data, operator_for(views, astra.create_vol_geom(251, 251)), ...
    )

    wire = np.load(folder / "stacks/parallel_steelwire.npz")
    ratio = (wire["projections"] - wire["dark"]) / np.maximum(wire["flat"] - wire["dark"], 1)
    data = -np.log(ratio[:-1:3, 58:82, 24:144].clip(0.01)).swapaxes(0, 1)
    yield Scan("steel wire, 30 views", data, stack(data, wire["angles"][:-1:3]), 12)

    needle = np.load(folder / "stacks/tilt_needle_raw.npz")
    data = binned(np.float32(needle["projections"][::2, 48:208, 32:224]), 2)
    yield Scan(
        "electron tilt series, 39 views", data, stack(data, needle["angles"][::2]), np.s_[:, 48]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("picture", type=Path)
    picture = parser.parse_args().picture
    if not (folder := os.environ.get("ASTRA_EP_DATA")):
        parser.error("set ASTRA_EP_DATA to the folder that holds scans/ and stacks/")
    warnings.simplefilter("ignore")
    figure, axes = pyplot.subplots(2, 3, figsize=(12, 8), layout="constrained")
    for column, scan in zip(axes.T, scans(Path(folder)), strict=True):
        common = {"mask": disc(scan.data.shape[-1]), "max_iterations": 30, "error_bars": "none"}
        before, after = (
            astra_ep.reconstruct(scan.data, scan.operator, calibrate=wish, **common)
            for wish in ("none", "auto")
        )
        print(
            scan.title, *(note for note in after.notes if note.startswith("calibrate")), sep="\n  "
        )
        top = np.quantile(after.mean[scan.plane], 0.995)
        for axis, result, title in zip(
            column, (before, after), (scan.title, "learned"), strict=True
        ):
            axis.imshow(result.mean[scan.plane], "gray", vmin=0, vmax=top)
            axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    main()
