"""The formats of a result, each written a slice at a time, and its preview."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.volumes.slices import Slice

DTYPES = {"mean": np.float32, "std": np.float32, "labels": np.int16}
PREVIEW_MARK = "astra-ep preview"


@dataclass(frozen=True)
class VoxelSize:
    """The distances between slices, rows and columns, in a `unit` of `metres` if that is known."""

    sides: tuple[float, float, float]
    unit: str
    metres: float | None

    def within(self, metres: float) -> list[float]:
        """Return the sides in a unit of so many metres, or as they are if they have no unit."""
        return [side * ((self.metres or metres) / metres) for side in self.sides]


@dataclass(frozen=True)
class Contents:
    """What goes into one file: the slices of its volumes by name, and JSON `about` them."""

    shape: tuple[int, ...]
    volumes: dict[str, Iterator[np.ndarray]]
    about: dict[str, Any]
    voxel_size: VoxelSize | None
    calibration: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Format:
    """A stored format. Unless a file `holds_all` volumes, each has a file of its own.

    The header of a file of labels holds the `labels_mark`.
    """

    suffixes: tuple[str, ...]
    library: str
    version: int
    write: Callable[[Path, Contents], None]
    holds_all: bool = False
    has_sidecar: bool = False
    labels_mark: str = ""


def write_json(path: Path, about: dict[str, Any]) -> None:
    """Write a sidecar, with an entry on each line."""
    entries = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in about.items())
    path.write_text("{\n" + ",\n".join(entries) + "\n}\n")


def write_preview(path: Path, shown: Slice, name: int) -> None:
    """Draw a slice's mean and standard deviation."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 6))  # an automatic layout would draw it twice
    figure.subplots_adjust(0.04, 0.05, 0.98, 0.94, wspace=0.1)
    panels = (shown.mean, "mean", "gray"), (shown.std, "standard deviation", "magma")
    for axes, (image, title, colours) in zip(figure.subplots(1, 2), panels, strict=True):
        low, high = np.percentile(np.nan_to_num(image), [0.1, 99.9])
        drawn = axes.imshow(image, colours, vmin=low, vmax=high, interpolation_stage="data")
        figure.colorbar(drawn, shrink=0.8, fraction=0.1, pad=0.03)
        axes.set_title(f"Slice {name} ({shown.status}): {title}")
    mark, quick = {"Software": PREVIEW_MARK}, {"compress_level": 1}
    figure.savefig(path, format="png", dpi=120, metadata=mark, pil_kwargs=quick)


def _write_hdf5(path: Path, contents: Contents) -> None:
    h5py, about, voxel = import_extra("h5py", "files"), contents.about, contents.voxel_size
    # HDF5's own file driver cannot close a file after a failed write, and may crash at exit.
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        for name in about.keys() & {"format_version", "voxel_size", "voxel_unit", "value_unit"}:
            file.attrs[name] = about[name]
        file.attrs["options"] = json.dumps(about["options"])
        for name in ("rows", "theta", "iterations", "status", "findings"):
            file[name] = about[name]
        for name in ("parameters", "notes"):
            file[name] = [json.dumps(entry) for entry in about[name]]
        for name, values in contents.calibration.items():  # no group: readers loop over datasets
            file[f"calibration_{name}"] = values
        for name, images in contents.volumes.items():
            dataset = file.create_dataset(name, contents.shape, DTYPES[name])
            if voxel and voxel.metres:
                dataset.attrs["element_size_um"] = voxel.within(1e-6)  # as Fiji and ilastik read it
            for position, image in enumerate(images):
                dataset[position] = image


def _write_tiff(path: Path, contents: Contents) -> None:
    ((name, images),) = contents.volumes.items()
    about = {"content": name, "shape": contents.shape, **contents.about}
    import_extra("tifffile", "files").imwrite(
        path,
        images,
        shape=contents.shape,
        dtype=DTYPES[name],
        photometric="minisblack",
        bigtiff=4 * math.prod(contents.shape) > 0.9 * 2**32,
        metadata=None,
        description=json.dumps(about),
        **_tiff_scale(contents.voxel_size, contents.shape[0]),
    )


def _tiff_scale(voxel: VoxelSize | None, count: int) -> dict[str, Any]:
    """Return the voxel's size as tags. ImageJ takes its depth from the last description."""
    if voxel is None:
        return {}
    depth, *sides = voxel.within(1e-2)
    if not 2**-30 < min(sides) <= max(sides) < 2**30:  # what the tags can hold
        return {}
    ratios = [Fraction(1 / side).limit_denominator(int(2**30 * min(side, 1))) for side in sides]
    unit = "unit=cm\n" * bool(voxel.metres)
    imagej = f"ImageJ=1.11a\nimages={count}\nslices={count}\n{unit}spacing={depth:.12g}\n"
    return {
        "resolution": [ratio.as_integer_ratio() for ratio in reversed(ratios)],
        "resolutionunit": "CENTIMETER" if voxel.metres else "NONE",
        "extratags": [("ImageDescription", "s", 0, imagej, True)],
    }


def _write_mrc(path: Path, contents: Contents) -> None:
    ((name, images),) = contents.volumes.items()
    mrcfile = import_extra("mrcfile", "files")
    mode = mrcfile.utils.mode_from_dtype(np.dtype(DTYPES[name]))
    with mrcfile.new_mmap(path, contents.shape, mode, overwrite=True) as file:
        moments = []
        # Through the memory map, a full disk would kill the process instead of raising.
        with path.open("r+b") as stream:
            stream.seek(file.header.nbytes)
            for image in images:
                stream.write(image.astype(DTYPES[name]).tobytes())
                with np.errstate(invalid="ignore"):
                    moments.append(
                        [image.min(), image.max(), image.mean(dtype=float), image.var(dtype=float)]
                    )
        file.reset_header_stats()  # which marks them as unknown, as they stay beside a NaN slice
        if np.isfinite(moments).all():
            lows, highs, means, variances = np.array(moments).T
            file.header.dmin, file.header.dmax = lows.min(), highs.max()
            file.header.dmean, file.header.rms = (
                means.mean(),
                np.sqrt(variances.mean() + means.var()),
            )
        if voxel := contents.voxel_size:
            file.voxel_size = tuple(voxel.within(1e-10)[::-1])
        file.add_label(f"astra-ep {name}, format_version {contents.about['format_version']}")


HDF5 = Format((".h5", ".hdf5", ".hdf"), "h5py", 1, _write_hdf5, holds_all=True)
TIFF = Format((".tif", ".tiff"), "tifffile", 1, _write_tiff, labels_mark='"content": "labels"')
MRC = Format(
    (".mrc", ".rec"), "mrcfile", 1, _write_mrc, has_sidecar=True, labels_mark="astra-ep labels"
)


def format_of(path: Path) -> Format:
    """Return the format that a file's suffix stands for."""
    formats = {suffix: each for each in (HDF5, TIFF, MRC) for suffix in each.suffixes}
    if path.suffix.lower() not in formats:
        raise ValueError(f"The output must end in one of {', '.join(formats)}; got {path}.")
    return formats[path.suffix.lower()]
