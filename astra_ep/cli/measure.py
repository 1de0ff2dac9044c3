"""`astra-ep measure`: a number from a stored result, with its interval."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from astra_ep.cli.terminal import say
from astra_ep.loading import load

_Z = 1.96


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments."""
    add = parser.add_argument
    add("result", type=Path, help="an .h5 file from astra-ep recon or from Result.save")
    add(
        "--mask",
        type=Path,
        metavar="FILE",
        help="a volume, or one image for all slices, that is 0 outside the region (default: all)",
    )
    add("--below", type=float, metavar="LEVEL", help="give the share under this value, as of pores")


def run(args: argparse.Namespace) -> int:
    """Print the region's mean, and its share below a level or else that of each label."""
    result = load(args.result)
    if np.isnan(result.std).all():
        raise ValueError(f"{args.result} has no error bars. Omit --preview and --error-bars none.")
    shape, inside = result.mean.shape, np.isfinite(result.mean) & (result.std != 0)
    if args.mask:
        from astra_ep.scans.files import read_images  # the readers would slow --help

        mask = read_images(args.mask)
        if mask.shape[1:] != shape[-2:] or mask.shape[0] not in (1, (1, *shape)[-3]):
            raise ValueError(
                f"--mask must have the shape {shape} or {shape[-2:]}; got {mask.shape}."
            )
        inside = np.broadcast_to(mask[0] if len(mask) == 1 else mask, shape) != 0
        if np.isnan(result.mean[inside]).any():
            raise ValueError(f"--mask covers slices of {args.result} that have no image.")
    unit = result.value_unit or "per voxel"
    lines = [
        f"Region: {inside.sum()} voxels",
        f"Mean: {_interval(*result.region(inside), f' {unit}')}",
    ]
    if args.below is not None:
        share = _share(*result.fraction(mask=inside, below=args.below))
        lines.append(f"Share below {args.below:g} {unit}: {share}")
    elif result.probabilities is not None:
        for label in range(len(result.probabilities)):
            name = f"Share of label {label}" + " (porosity)" * (label == 0)
            lines.append(f"{name}: {_share(*result.fraction(label, inside))}")
    for line in lines:
        say(line)
    return 0


def _share(share: float, std: float) -> str:
    return _interval(100 * share, 100 * std, "%", (0, 100))


def _interval(
    value: float, std: float, unit: str, limits: tuple[float, float] = (-np.inf, np.inf)
) -> str:
    """Give as many decimals as show two digits of the error."""
    decimals = max(0, 1 - int(np.floor(np.log10(std)))) if std > 0 else 6
    low, high = np.clip([value - _Z * std, value + _Z * std], *limits)
    return f"{value:.{decimals}f}{unit}, 95% interval {low:.{decimals}f} to {high:.{decimals}f}"
