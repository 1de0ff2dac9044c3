"""The result files: HDF5 or TIFF, and a preview. They are written a slice at a time."""

from __future__ import annotations

import json
import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.scans.tiff import SUFFIXES as TIFF_SUFFIXES
from astra_ep.volumes.slices import Slice
from astra_ep.volumes.store import SliceStore, atomic

FORMAT_VERSION = 1
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")

_DTYPES = {"mean": np.float32, "std": np.float32, "labels": np.int16}
_PREVIEW_MARK = "astra-ep preview"


@dataclass(frozen=True)
class Output:
    """Where a result goes. `labelled` says whether it has labels beside its mean and std."""

    path: Path
    labelled: bool

    @property
    def preview(self) -> Path:
        """The picture of one slice."""
        return self.path.with_suffix(".png")

    @property
    def files(self) -> dict[str, Path]:
        """The file of each volume."""
        names = [name for name in _DTYPES if self.labelled or name != "labels"]
        if not self._is_tiff:
            return dict.fromkeys(names, self.path)
        beside = {name: self.path.with_stem(f"{self.path.stem}_{name}") for name in names}
        return {**beside, "mean": self.path}

    @property
    def _is_tiff(self) -> bool:
        return self.path.suffix.lower() in TIFF_SUFFIXES

    def size(self, shape: tuple[int, ...]) -> int:
        """Return the bytes that a volume of this shape takes, with room for the preview."""
        return (
            math.prod(shape) * sum(np.dtype(_DTYPES[name]).itemsize for name in self.files) + 2**21
        )

    def check(self, inputs: list[Path], overwrite: bool) -> None:
        """Raise now whatever would stop the result from being written at the end."""
        if not self._is_tiff and self.path.suffix.lower() not in HDF5_SUFFIXES:
            endings = ", ".join(HDF5_SUFFIXES + TIFF_SUFFIXES)
            raise ValueError(f"The output must end in one of {endings}; got {self.path}.")
        import_extra("tifffile" if self._is_tiff else "h5py", "files")
        if not self.path.parent.is_dir():
            raise ValueError(f"The output's folder {self.path.parent} does not exist.")
        for source in filter(Path.exists, inputs):
            if self._is_tiff and source.samefile(self.path.parent):
                raise ValueError(f"{self.path} would pass for a frame. Put it elsewhere.")
            if any(path.exists() and path.samefile(source) for path in self.files.values()):
                raise ValueError(f"The output would replace the input {source}. Use another name.")
        for path in (*self.files.values(), self.preview):
            if path.is_dir():
                raise ValueError(f"{path} is a folder. Give the output another name.")
            if path.exists() and not overwrite and not self._is_leftover(path):
                raise FileExistsError(f"{path} exists. Add --overwrite to replace it.")

    def _is_leftover(self, path: Path) -> bool:
        """Return whether a file is our own by-product, which is safe to write again."""
        if path == self.preview:
            with path.open("rb") as file:
                return _PREVIEW_MARK.encode() in file.read(1024)
        # The main file is written last, so without it the others are from an unfinished run.
        return not self.path.exists() and any(SliceStore.folder_for(self.path).glob("slice_*"))

    def write(
        self, store: SliceStore, indices: list[int], settings: dict[str, Any], theta: np.ndarray
    ) -> None:
        """Write the stored slices at these indices, with their settings and angles."""
        records: dict[str, list[Any]] = {"status": [], "iterations": [], "parameters": []}
        shown, signal = store.load(indices[0]), -1.0
        for finished in map(store.load, indices):
            for name, values in records.items():
                values.append(getattr(finished, name))
            if (total := abs(finished.mean).sum()) > signal:
                shown, signal = finished, total
        shape = (len(indices), *shown.mean.shape)
        needed = self.size(shape)
        if (free := shutil.disk_usage(store.folder).free) < needed:
            raise OSError(
                f"{self.path} needs {needed / 2**20:.0f} MiB, but its disk has only "
                f"{free / 2**20:.0f} MiB free."
            )
        with atomic(self.preview, store.folder) as draft:
            _write_preview(draft, shown)
        about = {"format_version": FORMAT_VERSION, "options": settings, **records}
        about.update(rows=indices, theta=theta.tolist())
        volumes = {name: _images(store, indices, name) for name in self.files}
        if not self._is_tiff:
            with atomic(self.path, store.folder) as draft:
                _write_hdf5(draft, shape, volumes, about)
            return
        for name in reversed(self.files):
            with atomic(self.files[name], store.folder) as draft:
                import_extra("tifffile", "files").imwrite(
                    draft,
                    volumes[name],
                    shape=shape,
                    dtype=_DTYPES[name],
                    photometric="minisblack",
                    bigtiff=needed > 0.9 * 2**32,
                    metadata={"content": name, **about},
                )


def _images(store: SliceStore, indices: list[int], name: str) -> Iterator[np.ndarray]:
    for finished in map(store.load, indices):
        image = getattr(finished, name)
        yield np.full(finished.mean.shape, -1, _DTYPES[name]) if image is None else image


def _write_hdf5(
    path: Path,
    shape: tuple[int, ...],
    volumes: dict[str, Iterator[np.ndarray]],
    about: dict[str, Any],
) -> None:
    # HDF5's own file driver cannot close a file after a failed write, and may crash at exit.
    with path.open("w+b") as stream, import_extra("h5py", "files").File(stream, "w") as file:
        file.attrs["format_version"] = about["format_version"]
        file.attrs["options"] = json.dumps(about["options"])
        for name in ("rows", "theta", "iterations", "status"):
            file[name] = about[name]
        file["parameters"] = [json.dumps(learned) for learned in about["parameters"]]
        for name, images in volumes.items():
            dataset = file.create_dataset(name, shape, _DTYPES[name])
            for position, image in enumerate(images):
                dataset[position] = image


def _write_preview(path: Path, shown: Slice) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 6), layout="constrained")
    panels = (shown.mean, "mean", "gray"), (shown.std, "standard deviation", "magma")
    for axes, (image, title, colours) in zip(figure.subplots(1, 2), panels, strict=True):
        low, high = np.percentile(np.nan_to_num(image), [0.1, 99.9])
        figure.colorbar(axes.imshow(image, colours, vmin=low, vmax=high), shrink=0.8)
        axes.set_title(f"Slice {shown.index} ({shown.status}): {title}")
    figure.savefig(path, format="png", dpi=120, metadata={"Software": _PREVIEW_MARK})
