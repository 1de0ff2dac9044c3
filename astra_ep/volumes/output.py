"""Where a result goes: its volumes, what describes them, and a preview. Never over an input."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.volumes.corrected import merged
from astra_ep.volumes.slices import Slice
from astra_ep.volumes.store import SliceStore, atomic
from astra_ep.volumes.writers import DTYPES, TIFF, Contents, VoxelSize, format_of, write_json

_OF_EACH_SLICE = ("status", "iterations", "parameters", "notes")
#: The version of every format whose values are per length, so that no reader takes them per voxel.
PER_LENGTH_VERSION = 2

_PREVIEW_MARK = "astra-ep preview"


@dataclass(frozen=True)
class Record:
    """What a result says of its run. `findings` tell what the command took for what.

    `rows` holds each slice's first detector row. Without a `value_unit`, values are per voxel.
    """

    settings: dict[str, Any]
    theta: np.ndarray
    rows: list[int]
    findings: list[str]
    voxel_size: VoxelSize | None = None
    value_unit: str | None = None


class Output:
    """The files of a result. `labelled` says whether it has labels beside its mean and std.

    Attributes
    ----------
    files : dict
        The file of each volume.
    sidecar : Path or None
        The JSON file that holds what the format has no place for.
    preview : Path
        The picture of one slice.
    """

    def __init__(self, path: Path, labelled: bool) -> None:
        self.path, self._format = path, format_of(path)
        self.files = {name: path for name in DTYPES if labelled or name != "labels"}
        if not self._format.holds_all:
            beside = {name: path.with_stem(f"{path.stem}_{name}") for name in self.files}
            self.files = {**beside, "mean": path}
        self.sidecar = path.with_name(f"{path.name}.json") if self._format.has_sidecar else None
        self.preview = path.with_suffix(".png")

    @property
    def paths(self) -> list[Path]:
        """All files that are written."""
        return list(dict.fromkeys(filter(None, [*self.files.values(), self.sidecar, self.preview])))

    def size(self, shape: tuple[int, ...]) -> int:
        """Return the bytes that a volume of this shape takes, with room for the preview."""
        return (
            math.prod(shape) * sum(np.dtype(DTYPES[name]).itemsize for name in self.files) + 2**21
        )

    def check(self, inputs: Iterable[Path], overwrite: bool) -> None:
        """Raise now whatever would stop the result from being written, or would harm an input."""
        import_extra(self._format.library, "files")
        if not self.path.parent.is_dir():
            raise ValueError(f"The output's folder {self.path.parent} does not exist.")
        self._spare(inputs)
        for path in self.paths:
            if path.is_dir():
                raise ValueError(f"{path} is a folder. Give the output another name.")
            if path.exists() and not overwrite and not self._is_leftover(path):
                raise FileExistsError(f"{path} exists. Add --overwrite to replace it.")

    def _spare(self, inputs: Iterable[Path]) -> None:
        """Refuse to write, empty or fill the place of an input, under any of its names."""
        store = SliceStore.folder_for(self.path)
        inside = list(store.iterdir()) if store.is_dir() else []
        ours = {mark: path for path in (*inside, store, *self.paths) for mark in _marks(path)}
        around = _marks(self.path.parent) if self._format is TIFF else set()
        for source in inputs:
            marks = _marks(source)
            if marks & around:
                raise ValueError(f"{self.path} would pass for a frame. Put it elsewhere.")
            for mark in marks & ours.keys():
                raise ValueError(
                    f"The output {ours[mark]} would replace the input {source}. Use another name."
                )

    def _is_leftover(self, path: Path) -> bool:
        """Return whether a file is our own by-product, which is safe to write again."""
        if path == self.preview:
            with path.open("rb") as file:
                return _PREVIEW_MARK.encode() in file.read(1024)
        # The main file is written last, so without it the others are from an unfinished run.
        return not self.path.exists() and any(SliceStore.folder_for(self.path).glob("slice_*"))

    def write(self, store: SliceStore, indices: list[int], record: Record) -> None:
        """Write the stored slices at these indices, a slice at a time."""
        each: dict[str, list[Any]] = {name: [] for name in _OF_EACH_SLICE}
        shown, signal, parts = store.load(indices[0]), -1.0, []
        for finished in map(store.load, indices):
            parts.append(finished.calibration)
            for name, values in each.items():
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
        about = {"format_version": self._format.version, "options": record.settings, **each}
        about.update(rows=record.rows, theta=record.theta.tolist(), findings=record.findings)
        calibration = merged(parts)
        brief = calibration.keys() - {"rings"}  # which has a value for each pixel of the detector
        about["calibration"] = {
            name: np.asarray(calibration[name]).tolist() for name in sorted(brief)
        }
        if voxel := record.voxel_size:
            about.update(voxel_size=voxel.sides, voxel_unit=voxel.unit)
        if record.value_unit:
            about.update(format_version=PER_LENGTH_VERSION, value_unit=record.value_unit)
        if self.sidecar:
            with atomic(self.sidecar, store.folder) as draft:
                write_json(draft, about)
        for path in reversed(dict.fromkeys(self.files.values())):
            names = [name for name, file in self.files.items() if file == path]
            volumes = {name: _images(store, indices, name) for name in names}
            with atomic(path, store.folder) as draft:
                self._format.write(draft, Contents(shape, volumes, about, voxel, calibration))


def _marks(path: Path) -> set[object]:
    """Return what two names of one file share: its real path and, if it exists, its inode."""
    marks: set[object] = {os.path.realpath(path)}
    if os.path.exists(path) and (status := path.stat()).st_ino:
        marks.add((status.st_dev, status.st_ino))
    return marks


def _images(store: SliceStore, indices: list[int], name: str) -> Iterator[np.ndarray]:
    for finished in map(store.load, indices):
        image = getattr(finished, name)
        yield np.full(finished.mean.shape, -1, DTYPES[name]) if image is None else image


def _write_preview(path: Path, shown: Slice) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 6), layout="constrained")
    panels = (shown.mean, "mean", "gray"), (shown.std, "standard deviation", "magma")
    for axes, (image, title, colours) in zip(figure.subplots(1, 2), panels, strict=True):
        low, high = np.percentile(np.nan_to_num(image), [0.1, 99.9])
        figure.colorbar(axes.imshow(image, colours, vmin=low, vmax=high), shrink=0.8)
        axes.set_title(f"Slice {shown.index} ({shown.status}): {title}")
    figure.savefig(path, format="png", dpi=120, metadata={"Software": _PREVIEW_MARK})
