"""Reconstruct a measured cone-beam scan from 24 views with SIRT and with EP, and draw both.

    python examples/cylinder.py cone_cylinder.npz

The scan is Thomas Pellegrin's (github.com/thmspllgr/CBCT-Reconstruction; MIT), binned by 3. The
file holds `projections`, their open-beam level `flat`, `angles` in radians, and `source_origin`,
`origin_detector` and the detector's `pixel` in mm. Both methods are scored on the other views.
"""

import argparse
from pathlib import Path

import astra
import numpy as np
from matplotlib.figure import Figure

import astra_ep
from astra_ep.geometry import operator_for
from astra_ep.operators import Operator

CENTER = 58.7  # this scan's rotation axis, in columns from the detector's left edge
ROOM = 1.3  # the grid over the field of view: struts leave it, and the cylinder is taller


def line_integrals(scan: dict, binning: int) -> np.ndarray:
    """Return binned data in ASTRA's order: rows, views, columns."""
    side = scan["projections"].shape[1] // binning
    frames = scan["projections"][:, : side * binning, : side * binning]
    counts = frames.reshape(-1, side, binning, side, binning).mean((2, 4))
    return np.float32(-np.log(counts / scan["flat"])).swapaxes(0, 1)


def projector(scan: dict, angles: np.ndarray, side: int, binning: int) -> Operator:
    """Return the map from attenuation per mm to line integrals."""
    pitch, distances = binning * scan["pixel"], (scan["source_origin"], scan["origin_detector"])
    views = astra.create_proj_geom("cone", pitch, pitch, side, side, angles, *distances)
    count = round(ROOM * side)
    half = count / 2 * pitch * distances[0] / sum(distances)
    grid = astra.create_vol_geom(count, count, count, *[-half, half] * 3)
    return operator_for(astra.geom_postalignment(views, (side / 2 - CENTER / binning, 0)), grid)


def sirt(operator: Operator, data: np.ndarray, iterations: int = 100) -> np.ndarray:
    """Run non-negative SIRT, which ASTRA has in 3D only for a GPU."""
    volume = np.zeros(operator.image_shape, np.float32)
    lengths = operator.forward(volume + 1).clip(1e-3)
    coverage = operator.adjoint(np.ones_like(data)).clip(1e-3)
    for _ in range(iterations):
        volume += operator.adjoint((data - operator.forward(volume)) / lengths) / coverage
        volume = volume.clip(0)
    return volume


def draw(volumes: dict[str, np.ndarray], side: int, title: str, path: Path) -> None:
    """Save a slice of each volume's field of view, above its middle upright plane."""
    figure = Figure(figsize=(10, 6.3), layout="constrained")
    panels = figure.subplots(2, len(volumes), subplot_kw={"xticks": [], "yticks": []})
    top = np.quantile(list(volumes.values())[1], 0.995)
    for axes, (name, volume) in zip(panels.T, volumes.items(), strict=True):
        field = slice((len(volume) - side) // 2, (len(volume) + side) // 2)
        seen = volume[field, field, field]
        for axis, plane in zip(axes, (seen[side // 3], seen[:, side // 2]), strict=True):
            shown = axis.imshow(plane, cmap="gray", vmin=0, vmax=top)
        axes[0].set_title(name, fontsize=10)
    figure.colorbar(shown, ax=panels, shrink=0.6, label="attenuation per mm")
    figure.suptitle(title)
    figure.savefig(path, dpi=80)


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path, help="the path of cone_cylinder.npz")
    parser.add_argument("-o", "--output", type=Path, default="cylinder.png")
    parser.add_argument("--every", type=int, default=15, help="use every n-th view")
    parser.add_argument("--bin", type=int, default=1, help="average N x N pixels")
    args = parser.parse_args()
    if not args.scan.is_file() or args.every < 2 or args.bin < 1:
        parser.error("the scan must be a file, --every at least 2 and --bin at least 1")

    scan = dict(np.load(args.scan))
    data, angles = line_integrals(scan, args.bin), scan["angles"]
    seen = np.arange(len(angles)) % args.every == 0
    given, others = (projector(scan, angles[k], len(data), args.bin) for k in (seen, ~seen))
    result, volumes = astra_ep.reconstruct(data[:, seen], given), {}
    for name, volume in (("SIRT", sirt(given, data[:, seen])), ("EP", result.mean)):
        # Rings are the same in all views, and no volume should gain by holding them.
        miss = np.sqrt((others.forward(volume) - data[:, ~seen]).var(1).mean())
        print(f"{name}: RMS error on the other views {miss:.4f}")
        volumes[f"{name}\nerror on the other views {miss:.4f}"] = volume
    volumes["EP's standard deviation x 3"] = 3 * result.std
    draw(volumes, len(data), f"A cone beam, {seen.sum()} of {len(angles)} views", args.output)
    print(f"Wrote {args.output}")


if __name__ == "__main__":
    main()
