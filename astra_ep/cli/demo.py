"""`astra-ep demo`: EP beside FBP and SIRT on a few noisy views of a phantom."""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import astra
import numpy as np

from astra_ep import phantoms
from astra_ep.api import reconstruct
from astra_ep.cli.flags import whole_number
from astra_ep.cli.terminal import say
from astra_ep.geometry.projector import Projector

_FINER = 3  # the scan is simulated on a finer grid, so that it does not fit the model exactly
_NOISE = 0.005  # of the sinogram's maximum
_SIRT_ITERATIONS = 200
_LEAST_SIZE = 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add = parser.add_argument
    add("-o", "--output", type=Path, default="astra-ep-demo.png", help="default: %(default)s")
    add("--size", type=whole_number, default=128, help="pixels a side (default: %(default)s)")
    add("--views", type=whole_number, default=20, help="default: %(default)s")


def run(args: argparse.Namespace) -> int:
    """Reconstruct the phantom three ways, print the errors and save the picture."""
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes()
    if args.output.suffix[1:].lower() not in formats or not args.output.parent.is_dir():
        raise ValueError(
            f"--output must be a picture, such as demo.png, in a folder that exists; "
            f"got {args.output}."
        )
    if args.size < _LEAST_SIZE:
        raise ValueError(f"--size must be {_LEAST_SIZE} or more; got {args.size}.")
    heading = f"{args.size} x {args.size} pixels from {args.views} views, {_NOISE:.1%} noise"
    print(f"{heading}. The first run also compiles EP's kernels.", flush=True)

    fine = phantoms.shepp_logan(_FINER * args.size)
    truth = fine.reshape(args.size, _FINER, args.size, _FINER).mean((1, 3))
    angles = np.linspace(0, np.pi, args.views, endpoint=False)
    proj_geom = astra.create_proj_geom("parallel", 1.0, args.size, angles)
    fine_grid = astra.create_vol_geom(*fine.shape, *[-args.size / 2, args.size / 2] * 2)
    clean = Projector.create(proj_geom, fine_grid, "strip").forward(fine)
    sinogram = np.random.default_rng(0).normal(clean, _NOISE * clean.max())

    with Projector.create(proj_geom, astra.create_vol_geom(args.size), None).opened() as projector:
        operator = astra.OpTomo(projector)
        images = {
            "FBP": operator.reconstruct("FBP", sinogram),
            "SIRT": operator.reconstruct("SIRT", sinogram, _SIRT_ITERATIONS, {"MinConstraint": 0}),
        }
        start = time.perf_counter()
        result = reconstruct(sinogram, operator)
    images["EP"] = result.mean

    panels = {"Truth": truth}
    for name, image in images.items():
        error = f"RMS error {np.sqrt(np.mean((image - truth) ** 2)):.4f}"
        panels[f"{name}\n{error}"] = image
        print(f"{name:5}{error}")
    ending = "converged" if result.converged else "did not converge"
    print(f"EP {ending} in {result.iterations} iterations, {time.perf_counter() - start:.1f} s")
    _save(args.output, heading, panels, result.std)
    say(f"Wrote {args.output}")
    return 0


def _save(path: Path, heading: str, panels: dict[str, np.ndarray], std: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 3.3), layout="constrained")
    *axes, last = figure.subplots(1, len(panels) + 1, subplot_kw={"xticks": [], "yticks": []})
    for axis, (title, image) in zip(axes, panels.items(), strict=True):
        axis.imshow(image, cmap="gray", vmin=0, vmax=0.6)
        axis.set_title(title)
    figure.colorbar(last.imshow(std, cmap="magma", vmin=0), shrink=0.8)
    last.set_title(f"EP's standard deviation\nRMS {np.sqrt(np.mean(std**2)):.4f}")
    figure.suptitle(heading)
    figure.savefig(path, dpi=110)
