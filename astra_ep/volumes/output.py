"""The files of a result. They belong to one run, and never replace an input."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.volumes.report import Report
from astra_ep.volumes.slices import Slice
from astra_ep.volumes.store import read_record, sync, write_record
from astra_ep.volumes.writers import (
    DTYPES,
    PREVIEW_MARK,
    TIFF,
    Contents,
    VoxelSize,
    format_of,
    write_json,
    write_preview,
)

_OF_EACH_SLICE = ("status", "iterations", "parameters", "notes")
#: The version of every format whose values are per length, so that no reader takes them per voxel.
PER_LENGTH_VERSION = 2


@dataclass(frozen=True)
class Record:
    """What a result says of its run. `findings` tell what the command took for what.

    `rows` holds each slice's first detector row, and `names` the numbers that messages use.
    Without a `value_unit`, values are per voxel.
    """

    settings: dict[str, Any]
    theta: np.ndarray
    rows: Sequence[int]
    names: Sequence[int]
    findings: list[str]
    voxel_size: VoxelSize | None = None
    value_unit: str | None = None


class Output:
    """A result with a mean, a std and perhaps labels. Within ``with``, no other run can write it.

    Creating it raises whatever would stop it from being written, or would harm one of the `inputs`.
    `plot` is a further picture that the run will draw.

    Attributes
    ----------
    paths : list of Path
        The files of the result.
    folder : Path
        OUTPUT.partial, for the lock, the drafts and the run's store. It goes once it is empty.
    stray : Path or None
        A file that would pass for the result's labels, and that is not ours to remove.
    """

    def __init__(
        self,
        path: Path,
        labelled: bool,
        inputs: Iterable[Path] = (),
        overwrite: bool = False,
        plot: Path | None = None,
    ) -> None:
        self.path, self._format, self._overwrite, self._plot = (
            path,
            format_of(path),
            overwrite,
            plot,
        )
        self.folder = path.with_name(f"{path.name}.partial")
        self._preview, self._journal = path.with_suffix(".png"), self.folder / "written.json"
        self._files = dict.fromkeys(DTYPES, path)
        if not self._format.holds_all:
            self._files |= {
                name: path.with_stem(f"{path.stem}_{name}") for name in ("std", "labels")
            }
        labels = path if labelled else self._files.pop("labels")
        self._sidecar = path.with_name(f"{path.name}.json") if self._format.has_sidecar else None
        own = filter(None, [*self._files.values(), self._sidecar, self._preview])
        self.paths, inputs = list(dict.fromkeys(own)), list(inputs)
        import_extra(self._format.library, "files")
        if not path.parent.is_dir():
            raise ValueError(f"The output's folder {path.parent} does not exist.")
        self._spare(inputs)
        self._outdated, self.stray = [], None
        if labels != path and labels.is_file():
            needed = any(_marks(labels) & _marks(each) for each in inputs)
            if not needed and _holds(labels, self._format.labels_mark):
                self._outdated.append(labels)
            else:
                self.stray = labels
        self._refuse_existing()

    def __enter__(self) -> Output:
        filelock = import_extra("filelock", "files")
        self.folder.mkdir(exist_ok=True)
        try:
            self._lock = filelock.FileLock(self.folder / "lock").acquire(blocking=False).lock
        except filelock.Timeout:
            raise FileExistsError(
                f"Another run is writing {self.path}. Wait for it, or use another name."
            ) from None
        self._written = False
        self._delete_drafts()
        return self

    def __exit__(self, *_: object) -> None:
        self._delete_drafts()
        if self._written:
            self._journal.unlink(missing_ok=True)
        with suppress(OSError):  # Windows deletes it on release
            (self.folder / "lock").unlink()
        self._lock.release()
        with suppress(OSError):
            self.folder.rmdir()

    def write_plot(self, picture: bytes) -> None:
        """Write the `plot`. The same command may write it again, until the result is complete."""
        assert self._plot is not None
        self._refuse_existing()
        self._plot.unlink(missing_ok=True)
        self._plot.write_bytes(picture)
        self._note({self._plot: self._plot})

    def write(self, slices: Callable[[], Iterator[Slice]], record: Record) -> Report:
        """Write what `slices` yields each time it is called, unless no slice has an image."""
        each: dict[str, list[Any]] = {name: [] for name in _OF_EACH_SLICE}
        report, shown, signal = Report(record.names), next(slices()), -1.0
        for finished in slices():
            report.add(finished)
            for name, values in each.items():
                values.append(getattr(finished, name))
            if (total := abs(finished.mean).sum()) > signal:
                shown, signal = finished, total
        report.check()
        shape, calibration = (len(record.rows), *shown.mean.shape), _flat(report.calibration)
        self._check_room(shape)
        about = {"format_version": self._format.version, "options": record.settings, **each}
        about.update(rows=record.rows, theta=record.theta.tolist(), findings=record.findings)
        brief = calibration.keys() - {"rings"}  # which has a value for each pixel of the detector
        about["calibration"] = {name: calibration[name].tolist() for name in sorted(brief)}
        if voxel := record.voxel_size:
            about.update(voxel_size=voxel.sides, voxel_unit=voxel.unit)
        if record.value_unit:
            about.update(format_version=PER_LENGTH_VERSION, value_unit=record.value_unit)
        drafts = {path: self.folder / f"{k}.draft" for k, path in enumerate(self.paths)}
        for path in dict.fromkeys(self._files.values()):
            own = {
                name: _images(slices(), name) for name, file in self._files.items() if file == path
            }
            self._format.write(drafts[path], Contents(shape, own, about, voxel, calibration))
        if self._sidecar:
            write_json(drafts[self._sidecar], about)
        write_preview(drafts[self._preview], shown, record.names[shown.index])
        self._publish(drafts)
        return report

    def _publish(self, drafts: dict[Path, Path]) -> None:
        """Put the drafts in place, in an order that never leaves two runs' files side by side."""
        for draft in drafts.values():
            sync(draft)
        self._refuse_existing()  # again, for what has appeared during the run
        beside = [path for path in self.paths if path not in (self.path, self._preview)]
        for path in (*[self.path] * bool(beside), *beside, *self._outdated, self._preview):
            path.unlink(missing_ok=True)
        self._note({path: drafts[path] for path in beside})
        for path in (*beside, self.path, self._preview):
            drafts[path].replace(path)
        self._written = True

    def _note(self, files: dict[Path, Path]) -> None:
        """Record what this unfinished run puts at some paths, given each one's present name."""
        entries = {os.path.abspath(path): _signature(now) for path, now in files.items()}
        write_record(self._journal, read_record(self._journal) | entries)

    def _refuse_existing(self) -> None:
        ours = read_record(self._journal)
        for path in filter(None, [*self.paths, *self._outdated, self._plot]):
            if path.is_dir():
                raise ValueError(f"{path} is a folder. Give the output another name.")
            if self._overwrite or not os.path.lexists(path):
                continue
            if path == self._preview and path.is_file() and _holds(path, PREVIEW_MARK):
                continue
            if ours.get(os.path.abspath(path)) != _signature(path):
                raise FileExistsError(f"{path} exists. Add --overwrite to replace it.")

    def _spare(self, inputs: Iterable[Path]) -> None:
        """Refuse to write, empty or fill the place of an input, under any of its names."""
        inside = list(self.folder.iterdir()) if self.folder.is_dir() else []
        ours = {mark: path for path in (*inside, self.folder, *self.paths) for mark in _marks(path)}
        if self._plot:
            if _marks(self._plot) & ours.keys():
                raise ValueError(f"{self._plot} is where the result or its preview goes.")
            ours |= dict.fromkeys(_marks(self._plot), self._plot)
        around = _marks(self.path.parent) if self._format is TIFF else set()
        for source in inputs:
            marks = _marks(source)
            if marks & around:
                raise ValueError(f"{self.path} would pass for a frame. Put it elsewhere.")
            for mark in marks & ours.keys():
                raise ValueError(
                    f"The output {ours[mark]} would replace the input {source}. Use another name."
                )

    def _check_room(self, shape: tuple[int, ...]) -> None:
        each = sum(np.dtype(DTYPES[name]).itemsize for name in self._files)
        needed, free = math.prod(shape) * each + 2**21, shutil.disk_usage(self.folder).free
        if free < needed:
            raise OSError(
                f"{self.path} needs {needed / 2**20:.0f} MiB, but its disk has only "
                f"{free / 2**20:.0f} MiB free."
            )

    def _delete_drafts(self) -> None:
        for path in self.folder.glob("*.draft"):
            path.unlink()


def _marks(path: Path) -> set[object]:
    """Return what two names of one file share: its real path and, if it exists, its inode."""
    marks: set[object] = {os.path.realpath(path)}
    if os.path.exists(path) and (status := path.stat()).st_ino:
        marks.add((status.st_dev, status.st_ino))
    return marks


def _signature(path: Path) -> list[int]:
    status = path.lstat()
    return [status.st_size, status.st_mtime_ns]


def _holds(path: Path, mark: str) -> bool:
    with path.open("rb") as file:
        return mark.encode() in file.read(4096)


def _flat(calibration: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return an array for each name. An outline has several."""
    return {
        f"{name}_{key}".rstrip("_"): np.asarray(each)
        for name, value in calibration.items()
        for key, each in (value if isinstance(value, dict) else {"": value}).items()
    }


def _images(slices: Iterator[Slice], name: str) -> Iterator[np.ndarray]:
    for finished in slices:
        image = getattr(finished, name)
        yield np.full(finished.mean.shape, -1, DTYPES[name]) if image is None else image
