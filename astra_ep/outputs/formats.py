"""The formats of a result. Each is written a slice at a time."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.outputs.contents import VOLUMES, Contents, NoResultError
from astra_ep.outputs.disk import as_json, read_record
from astra_ep.outputs.packing import packed, unpacked
from astra_ep.runtime.extras import import_extra
from astra_ep.units import NAMES, VoxelSize

_ATTRIBUTES = ("format_version", "voxel_size", "voxel_unit", "value_unit", "dimensions")
_LISTS, _JSON_LISTS = ("rows", "theta", "iterations", "status", "findings"), ("parameters", "notes")
_CHUNK = 16, 256, 256


@dataclass(frozen=True)
class Format:
    """A stored format, whose `library` comes with an `extra`.

    Without `read_one`, one file holds all. Else each volume has a file, in whose start its name
    stands within the `mark`.
    """

    suffixes: tuple[str, ...]
    library: str
    extra: str
    write: Callable[[Path, Contents, str], None]
    read_one: Callable[[Path], tuple[np.ndarray, dict[str, Any]]] | None = None
    mark: str = ""

    def file_of(self, path: Path, name: str) -> Path | None:
        """Return the file of one of a result's volumes, or None if this format leaves it out."""
        if self.read_one is None or name == "mean":
            return path
        if name == "probabilities":
            return None
        stem = self.stem(path)
        return path.with_name(f"{stem}_{name}{path.name[len(stem) :]}")

    def stem(self, path: Path) -> str:
        """Return a file's name without its suffix."""
        return path.name[: -len(next(filter(path.name.lower().endswith, self.suffixes)))]

    def wrote(self, path: Path, name: str) -> bool:
        """Return whether a file is one of ours, of this volume."""
        if self is not ZARR:
            return holds(path, self.mark.format(name))
        root = read_record(path / "zarr.json") if path.is_dir() else {}
        return self.mark.format(name) in root.get("attributes", {}).get("astra_ep", "")

    def read(self, path: Path) -> Contents:
        """Return what any release has written."""
        if self.read_one is None:
            return _read_hdf5(path)
        mean, header = self.read_one(path)
        if header.get("content", "mean") != "mean":
            raise NoResultError(f"it holds the {header['content']}; name the file of the mean")
        if self is MRC:
            if not sidecar_of(path).is_file():
                raise NoResultError(f"a result in MRC comes with {sidecar_of(path).name}")
            header = json.loads(sidecar_of(path).read_text())
        options = header["options"]
        labelled = options.get("algorithm") == "EP_BIN" or options.get("pixel_prior") == "binary"
        volumes = {"mean": mean}
        for name in header.get("volumes", ["mean", "std", *["labels"] * labelled])[1:]:
            if name in VOLUMES and (file := self.file_of(path, name)):
                if not file.exists():
                    raise NoResultError(f"its {name} belongs in {file}, which is missing")
                volumes[name] = self.read_one(file)[0].reshape(mean.shape)
        return Contents.of_file(header, volumes)


def holds(path: Path, mark: str) -> bool:
    """Return whether a file begins with some words that include these."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return mark.encode() in file.read(4096)


def sidecar_of(path: Path) -> Path:
    """Return the file of an MRC result's header."""
    return path.with_name(f"{path.name}.json")


def files_of(path: Path) -> list[Path]:
    """Return the files that a stored result consists of."""
    kind = format_of(path)
    files = [*(kind.file_of(path, name) for name in VOLUMES), kind is MRC and sidecar_of(path)]
    return [file for file in files if file and file.exists()]


def write_sidecar(path: Path, contents: Contents) -> None:
    """Write the header, with an entry on each line."""
    entries = (f" {as_json(key)}: {as_json(value)}" for key, value in contents.header().items())
    path.write_text("{\n" + ",\n".join(entries) + "\n}\n")


def _write_hdf5(path: Path, contents: Contents, _: str) -> None:
    """Write no group, since readers loop over the datasets."""
    h5py, header, voxel = import_extra("h5py", "files"), contents.header(), contents.voxel_size
    # HDF5's own file driver cannot close a file after a failed write, and may crash at exit.
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs.update({name: header[name] for name in _ATTRIBUTES if name in header})
        file.attrs["options"] = as_json(header["options"])
        file.update({name: header[name] for name in _LISTS})
        file.update({name: list(map(as_json, header[name])) for name in _JSON_LISTS})
        file.update({f"calibration_{name}": each for name, each in contents.flaws().items()})
        for name in contents.volumes:
            for index, image in enumerate(contents.images(name)):
                shape = *image.shape[:-2], *contents.shape
                file.require_dataset(name, shape, image.dtype)[..., index, :, :] = image
            if voxel and voxel.unit:
                file[name].attrs["element_size_um"] = voxel.within("um")  # for Fiji and ilastik
        descriptions = []
        for description, arrays in filter(None, map(packed, contents.errors())):
            descriptions.append(description)
            for name, array in arrays.items():  # those of one name follow each other, flat
                if name not in file:
                    chunk = (int(np.clip(array.size, 1, 2**18)),)
                    file.create_dataset(name, (0,), array.dtype, maxshape=(None,), chunks=chunk)
                file[name].resize((start := len(file[name])) + array.size, 0)
                file[name][start:] = array.ravel()
        if descriptions:
            file["errors"] = descriptions


def _read_hdf5(path: Path) -> Contents:
    def listed(name: str) -> list[Any]:
        return list(file[name].asstr()) if file[name].dtype == object else file[name][()].tolist()

    def following(name: str, shape: list[int]) -> np.ndarray:
        start, taken[name] = taken[name], taken[name] + math.prod(shape)
        return file[name][start : taken[name]].reshape(shape)

    with import_extra("h5py", "files").File(path) as file:
        header = {name: np.asarray(value).tolist() for name, value in file.attrs.items()}
        header["options"], taken = json.loads(header["options"]), Counter[str]()
        header |= {name: listed(name) for name in _LISTS if name in file}
        header |= {name: [*map(json.loads, listed(name))] for name in _JSON_LISTS if name in file}
        flaws = (name for name in file if name.startswith("calibration_"))
        header["calibration"] = {name.partition("_")[2]: file[name][()] for name in flaws}
        errors = (
            [unpacked(each, following) for each in listed("errors")] if "errors" in file else []
        )
        volumes = {name: file[name][()] for name in VOLUMES if name in file}
    return Contents.of_file(header, volumes, errors)


def _write_tiff(path: Path, contents: Contents, name: str) -> None:
    import_extra("tifffile", "files").imwrite(
        path,
        contents.images(name),
        shape=contents.shape,
        dtype=VOLUMES[name],
        photometric="minisblack",
        bigtiff=4 * math.prod(contents.shape) > 0.9 * 2**32,
        metadata=None,
        description=as_json({"content": name, "shape": contents.shape, **contents.header()}),
        **_tiff_scale(contents.voxel_size, contents.shape[0]),
    )


def _tiff_scale(voxel: VoxelSize | None, count: int) -> dict[str, Any]:
    """Return the voxel's size as tags. ImageJ takes its depth from the last description."""
    if voxel is None:
        return {}
    depth, *sides = voxel.within("cm")
    if not 2**-30 < min(sides) <= max(sides) < 2**30:  # what the tags can hold
        return {}
    ratios = [Fraction(1 / side).limit_denominator(int(2**30 * min(side, 1))) for side in sides]
    unit = "unit=cm\n" * bool(voxel.unit)
    imagej = f"ImageJ=1.11a\nimages={count}\nslices={count}\n{unit}spacing={depth:.12g}\n"
    return {
        "resolution": [ratio.as_integer_ratio() for ratio in reversed(ratios)],
        "resolutionunit": "CENTIMETER" if voxel.unit else "NONE",
        "extratags": [("ImageDescription", "s", 0, imagej, True)],
    }


def _read_tiff(path: Path) -> tuple[np.ndarray, dict[str, Any]]:
    with import_extra("tifffile", "files").TiffFile(path) as file:
        header = json.loads(file.pages[0].description)
        return file.asarray().reshape(header["shape"]), header


def _write_mrc(path: Path, contents: Contents, name: str) -> None:
    mrcfile = import_extra("mrcfile", "files")
    mode = mrcfile.utils.mode_from_dtype(np.dtype(VOLUMES[name]))
    with mrcfile.new_mmap(path, contents.shape, mode, overwrite=True) as file:
        moments = []
        # Through the memory map, a full disk would kill the process instead of raising.
        with path.open("r+b") as stream:
            stream.seek(file.header.nbytes)
            for image in contents.images(name):
                stream.write(image.tobytes())
                with np.errstate(invalid="ignore"):
                    mean, variance = image.mean(dtype=float), image.var(dtype=float)
                moments.append([image.min(), image.max(), mean, variance])
        file.reset_header_stats()  # which marks them as unknown, as they stay beside a NaN slice
        if np.isfinite(moments).all():
            lows, highs, means, variances = np.array(moments).T
            file.header.dmin, file.header.dmax = lows.min(), highs.max()
            file.header.dmean = means.mean()
            file.header.rms = np.sqrt(variances.mean() + means.var())
        if voxel := contents.voxel_size:
            file.voxel_size = tuple(voxel.within("angstrom")[::-1])
        file.add_label(f"astra-ep {name}, format_version {contents.header()['format_version']}")


def _read_mrc(path: Path) -> tuple[np.ndarray, dict[str, Any]]:
    volume = import_extra("mrcfile", "files").read(path)
    return volume.reshape(-1, *volume.shape[-2:]), {}


def _write_zarr(path: Path, contents: Contents, name: str) -> None:
    ngff, dask = import_extra("ngff_zarr", "zarr"), import_extra("dask", "zarr")
    arrays = import_extra("dask.array", "zarr")
    image_of = dask.delayed(lambda k: contents.image(name, k), pure=False)
    shape, dtype = contents.shape[1:], VOLUMES[name]
    planes = [arrays.from_delayed(image_of(k), shape, dtype) for k in range(contents.shape[0])]
    sides, unit = contents.voxel_size or ((1.0,) * 3, "")
    image = ngff.to_ngff_image(
        arrays.stack(planes),
        tuple("zyx"),
        dict(zip("zyx", sides, strict=True)),
        name=name,
        axes_units=dict.fromkeys("zyx", NAMES[unit]) if unit else None,
    )
    factors: Any = [] if name == "labels" else _CHUNK[1]  # labels cannot be averaged
    with dask.config.set(scheduler="synchronous"):  # a cluster may not see the slices' files
        levels = ngff.to_multiscales(
            image, factors, ngff.Methods.DASK_BIN_SHRINK, _CHUNK, cache=False
        )
        levels.root_attributes = {"astra_ep": as_json({"content": name, **contents.header()})}
        ngff.to_ngff_zarr(path, levels, version="0.5")


def _read_zarr(path: Path) -> tuple[np.ndarray, dict[str, Any]]:
    levels = import_extra("ngff_zarr", "zarr").from_ngff_zarr(path)
    header = json.loads(levels.root_attributes["astra_ep"])
    return levels.images[0].data.compute(scheduler="threads"), header


HDF5 = Format((".h5", ".hdf5", ".hdf"), "h5py", "files", _write_hdf5)
TIFF = Format((".tif", ".tiff"), "tifffile", "files", _write_tiff, _read_tiff, '"content": "{}"')
MRC = Format((".mrc", ".rec"), "mrcfile", "files", _write_mrc, _read_mrc, "astra-ep {},")
ZARR = Format(
    (".ome.zarr", ".zarr"), "ngff_zarr", "zarr", _write_zarr, _read_zarr, '"content": "{}"'
)


def format_of(path: Path) -> Format:
    """Return the format that a file's suffix stands for."""
    formats = {suffix: each for each in (HDF5, TIFF, MRC, ZARR) for suffix in each.suffixes}
    if path.suffix.lower() not in formats:
        raise ValueError(f"A result's name must end in one of {', '.join(formats)}; got {path}.")
    return formats[path.suffix.lower()]
