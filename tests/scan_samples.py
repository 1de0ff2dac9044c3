"""Scans of discs, whose line integrals are known in closed form, and files that hold them."""

import argparse
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np

from astra_ep.cli import recon
from astra_ep.cli.flags import scan_keywords
from astra_ep.scans.reading import scan_of
from astra_ep.scans.scan import Scan
from astra_ep.scans.source import Source

# x, y, radius and density, with lengths as fractions of the object's scale
DISCS = ((0.03, -0.02, 0.36, 1.0), (0.15, 0.1, 0.1, 1.0), (-0.14, 0.02, 0.07, -0.8))


def half_turn(views):
    return np.arange(views) * np.pi / views


def disc_sinogram(theta, columns, center=None, scale=None):
    """Line integrals in TomoPy's geometry, averaged over each column."""
    scale = scale or columns
    t = (np.arange(4 * columns) + 0.5) / 4 - (columns / 2 if center is None else center)
    total = 0
    for x, y, radius, density in DISCS:
        offset = t - scale * (x * np.cos(theta) + y * np.sin(theta))[:, None]
        total += 2 * density * np.sqrt(np.maximum((scale * radius) ** 2 - offset**2, 0))
    return total.reshape(len(theta), columns, 4).mean(2)


def disc_image(rows, columns=None, scale=None):
    columns, scale = columns or rows, scale or rows
    y = (rows / 2 - (np.arange(4 * rows) + 0.5) / 4)[:, None]
    x = (np.arange(4 * columns) + 0.5) / 4 - columns / 2
    fine = sum(d * (np.hypot(x - scale * a, y - scale * b) < scale * r) for a, b, r, d in DISCS)
    return fine.reshape(rows, 4, columns, 4).mean((1, 3))


def disc_stack(slices, views=16, columns=20, center=None):
    """Noisy (views, slices, columns), where slice k has the density 1 + k / 10, and the angles."""
    theta = half_turn(views)
    clean = disc_sinogram(theta, columns, center)[:, None] * (1 + np.arange(slices) / 10)[:, None]
    return (clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)).astype("f4"), theta


def detector(integrals):
    """Return the counts, flat fields and dark fields of an uneven detector."""
    rng = np.random.default_rng(1)
    gain, dark = (
        rng.uniform(2e4, 4e4, integrals.shape[1:]),
        rng.uniform(90, 110, integrals.shape[1:]),
    )
    return (
        dark + gain * np.exp(-integrals),
        np.array([dark + gain * k for k in (0.9, 1.1)]),
        dark[None],
    )


def write_exchange(path, integrals, theta):
    with h5py.File(path, "w") as file:
        for name, frames in zip(
            ("data", "data_white", "data_dark"), detector(integrals), strict=True
        ):
            file[f"exchange/{name}"] = frames
        file["exchange/theta"] = np.degrees(theta)
    return path


def write_nxtomo(file, frames, keys, degrees, entry="entry0000"):
    """Write an entry, and return its detector. `frames` may be a link or a virtual layout."""
    group = file.create_group(f"{entry}/instrument/detector")
    group["image_key"], file[f"{entry}/sample/rotation_angle"] = keys, degrees
    if isinstance(frames, h5py.VirtualLayout):
        group.create_virtual_dataset("data", frames)
    else:
        group["data"] = frames
    return group


def selected(scan, *flags):
    """Return the command's source and selection."""
    parser = argparse.ArgumentParser()
    recon.add_arguments(parser)
    args = parser.parse_args([str(scan), *map(str, flags)])
    source = Source(args.scan, scan_keywords(args))
    return source, scan_of(source)


def understood(scan, *flags):
    """Return what the command would reconstruct: (views, rows, columns), and what goes with it."""
    source, selection = selected(scan, "--center", "1", *flags)
    return SimpleNamespace(
        integrals=Scan.__getitem__(selection, slice(None)).swapaxes(0, 1),
        degrees=np.degrees(selection.theta),
        voxel_size=selection.voxel_size,
        told="\n".join(source.findings + selection.findings),
    )


def garble(path, start, count):
    content = Path(path).read_bytes()
    Path(path).write_bytes(content[:start] + b"\xaa" * count + content[start + count :])


def relative_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)
