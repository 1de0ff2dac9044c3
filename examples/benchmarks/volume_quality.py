"""EP_DIFF's defaults on volumes, beside 3D TV and svmbir at their best settings."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from . import volume_methods as methods
from .volume_scans import VolumeScan, parallel, simulated

CASES = [  # subject, views, noise and arc
    ("engine", 10, 0.01, 180),
    ("engine", 36, 0.01, 100),
    ("engine", 90, 0.08, 180),
    ("printed_cube", 16, 0.02, 180),
    ("bone", 20, 0.02, 180),
    ("bone", 120, 0.002, 180),
    ("grain", 30, 0.005, 180),
]
PICTURED = 0, 3, 6
HEADING = (
    "subject|views|noise|arc|TV dB|svmbir dB|EP slices dB|EP dB|EP - best rival|coverage|"
    "std / error|EP's time / svmbir's"
)


def scored(scan: VolumeScan, found: dict[str, methods.Outcome]) -> list[str]:
    """Return the cells of a row from the dB on. EP comes last, and the peer for time second."""
    (ours, *_), scores = reversed(found.values()), [scan.psnr(o.volume) for o in found.values()]
    inside, peer = scan.truth > 0.02, list(found.values())[1]
    error, std = (ours.volume - scan.truth)[inside], ours.std[inside]
    honesty = np.mean(abs(error) < 1.96 * std), np.linalg.norm(std) / np.linalg.norm(error)
    return [
        *(f"{score:.1f}" for score in scores),
        f"{scores[-1] - max(scores[:2]):+.1f}",
        *(f"{figure:.2f}" for figure in (*honesty, ours.seconds / peer.seconds)),
    ]


def draw(rows: list[tuple[str, VolumeScan, dict[str, methods.Outcome]]], path: Path) -> None:
    """Save the middle slice of each volume above its middle upright plane."""
    columns = len(rows[0][2]) + 2
    figure = Figure(figsize=(1.7 * columns, 2.5 * len(rows)), layout="constrained")
    for axes, (label, scan, found) in zip(
        figure.subplots(len(rows), columns, squeeze=False), rows, strict=True
    ):
        panels = {f"{name}, {scan.psnr(o.volume):.1f} dB": o.volume for name, o in found.items()}
        panels = {"truth": scan.truth, **panels, "EP's std x 5": 5 * found["EP"].std}
        for axis, (title, volume) in zip(axes, panels.items(), strict=True):
            across, upright = volume[len(volume) // 2], volume[:, volume.shape[1] // 2]
            planes = np.vstack([across, np.ones_like(across[:1]), upright])
            axis.imshow(planes, cmap="gray", vmin=0, vmax=np.quantile(scan.truth, 0.999))
            axis.set(xticks=[], yticks=[])
            axis.set_title(title, fontsize=9)
        axes[0].set_ylabel(label, fontsize=9)
    figure.savefig(path, dpi=90)


def main(arguments: Sequence[str] | None = None) -> None:
    """Print a Markdown table."""
    prog = "python -m examples.benchmarks.volume_quality"
    parser = argparse.ArgumentParser(prog=prog, description=__doc__)
    parser.add_argument("--picture", type=Path, help="draw some of the cases into this file")
    path, shape, pictured = parser.parse_args(arguments).picture, (32, 104, 104), []
    methods.ep(simulated("grain", (8, 48, 48), parallel((8, 48, 48), 8), 0.01))  # load the kernels
    print(f"| {HEADING.replace('|', ' | ')} |\n{'|---' * (HEADING.count('|') + 1)}|")
    for index, (name, views, noise, arc) in enumerate(CASES):
        scan = simulated(name, shape, parallel(shape, views, arc), noise)
        found = {
            "3D TV": methods.tv(scan, noise),
            "svmbir": methods.mbir(scan),
            "EP slices": methods.ep(scan, couple_slices=False),
            "EP": methods.ep(scan),
        }
        cells = name, views, f"{noise:.1%}", arc, *scored(scan, found)
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
        if index in PICTURED:
            pictured.append((f"{name}, {views} views", scan, found))
    if path:
        draw(pictured, path)


if __name__ == "__main__":
    main()
