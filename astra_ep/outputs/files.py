"""The files of a result. They belong to one run, and never replace an input."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from astra_ep import plots
from astra_ep.outputs.contents import VOLUMES, Contents
from astra_ep.outputs.disk import read_record, sync, write_record
from astra_ep.outputs.formats import MRC, TIFF, ZARR, format_of, holds, sidecar_of, write_sidecar
from astra_ep.runtime.extras import import_extra


class Output:
    """A result with the volumes of these `names`. Within ``with``, no other run can write it.

    Creating it raises whatever would stop it from being written, or would harm one of the `inputs`.
    It may come with a `picture` of itself; `plot` is a further one that the run will draw.

    Attributes
    ----------
    paths : list of Path
        The files of the result.
    folder : Path
        OUTPUT.partial, for the lock, the drafts and the run's store. It goes once it is empty.
    strays : list of Path
        Files that would pass for further volumes of the result, and that are not ours to remove.
    """

    def __init__(
        self,
        path: Path,
        names: Iterable[str],
        inputs: Iterable[Path] = (),
        overwrite: bool = False,
        picture: bool = False,
        plot: Path | None = None,
    ) -> None:
        self.path, self.format, self.overwrite, self.plot = path, format_of(path), overwrite, plot
        self.folder = path.with_name(f"{path.name}.partial")
        self._journal, inputs = self.folder / "written.json", list(inputs)
        self._picture = path.with_name(f"{self.format.stem(path)}.png") if picture else None
        files = {name: file for name in VOLUMES if (file := self.format.file_of(path, name))}
        self._files = {name: files[name] for name in names if name in files}
        self.names = list(self._files)
        self._sidecar = sidecar_of(path) if self.format is MRC else None
        own = filter(None, [*self._files.values(), self._sidecar, self._picture])
        self.paths = list(dict.fromkeys(own))
        import_extra(self.format.library, self.format.extra)
        if not path.parent.is_dir():
            raise ValueError(f"The output's folder {path.parent} does not exist.")
        self._spare(inputs)
        self._outdated: list[Path] = []
        self.strays: list[Path] = []
        for name, file in files.items():
            if file not in self.paths and file.exists():
                needed = any(_marks(file) & _marks(each, within=True) for each in inputs)
                ours = not needed and self.format.wrote(file, name)
                (self._outdated if ours else self.strays).append(file)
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
        assert self.plot is not None
        self._refuse_existing()
        self.plot.unlink(missing_ok=True)
        self.plot.write_bytes(picture)
        self._note({self.plot: self.plot})

    def write(self, contents: Contents) -> None:
        """Write all files, or none."""
        self.check_room(contents.shape)
        drafts = {path: self.folder / f"{k}.draft" for k, path in enumerate(self.paths)}
        for path, name in {path: name for name, path in self._files.items()}.items():
            self.format.write(drafts[path], contents, name)
        if self._sidecar:
            write_sidecar(drafts[self._sidecar], contents)
        if self._picture:
            plots.write_picture(drafts[self._picture], contents)
        self._publish(drafts)

    def _publish(self, drafts: dict[Path, Path]) -> None:
        """Put the drafts in place, in an order that never leaves two runs' files side by side."""
        for draft in drafts.values():
            sync(draft)
        self._refuse_existing()  # again, for what has appeared during the run
        beside = [path for path in self.paths if path not in (self.path, self._picture)]
        picture = [self._picture] if self._picture else []
        for path in (*[self.path] * bool(beside), *beside, *self._outdated, *picture):
            _remove(path)
        self._note({path: drafts[path] for path in beside})
        for path in (*beside, self.path, *picture):
            drafts[path].replace(path)
        self._written = True

    def _note(self, files: dict[Path, Path]) -> None:
        """Record what this unfinished run puts at some paths, given each one's present name."""
        entries = {os.path.abspath(path): _signature(now) for path, now in files.items()}
        write_record(self._journal, read_record(self._journal) | entries)

    def _refuse_existing(self) -> None:
        ours = read_record(self._journal)
        for path in filter(None, [*self.paths, *self._outdated, self.plot]):
            if path.is_dir() and not (
                self.format is ZARR and any(ZARR.wrote(path, n) for n in VOLUMES)
            ):
                raise ValueError(f"{path} is a folder. Give the output another name.")
            if self.overwrite or not os.path.lexists(path):
                continue
            if path == self._picture and holds(path, plots.MARK):
                continue
            if ours.get(os.path.abspath(path)) != _signature(path):
                raise FileExistsError(
                    f"{path} exists. To replace it, add --overwrite, or overwrite=True."
                )

    def _spare(self, inputs: Iterable[Path]) -> None:
        """Refuse to write, empty or fill the place of an input, under any of its names."""
        inside = list(self.folder.iterdir()) if self.folder.is_dir() else []
        ours = {mark: path for path in (*inside, self.folder, *self.paths) for mark in _marks(path)}
        if self.plot:
            if _marks(self.plot) & ours.keys():
                raise ValueError(f"{self.plot} is where the result or its preview goes.")
            ours |= dict.fromkeys(_marks(self.plot), self.plot)
        around = _marks(self.path.parent) if self.format is TIFF else set()
        for source in inputs:
            if _marks(source) & around:
                raise ValueError(f"{self.path} would pass for a frame. Put it elsewhere.")
            for mark in (_marks(source, within=self.format is ZARR)) & ours.keys():
                raise ValueError(
                    f"The output {ours[mark]} would replace the input {source}. Use another name."
                )

    def check_room(self, shape: tuple[int, ...]) -> None:
        """Raise unless the disk can hold volumes of this shape."""
        each = sum(np.dtype(VOLUMES[name]).itemsize for name in self._files)
        needed, free = math.prod(shape) * each + 2**21, shutil.disk_usage(self.folder).free
        if free < needed:
            raise OSError(
                f"{self.path} needs {needed / 2**20:.0f} MiB, but its disk has only "
                f"{free / 2**20:.0f} MiB free."
            )

    def _delete_drafts(self) -> None:
        for path in self.folder.glob("*.draft"):
            _remove(path)


def _marks(path: Path, within: bool = False) -> set[object]:
    """Return what two names of one file share: its real path and, if it exists, its inode.

    The folders that it lies `within` may count too.
    """
    real = Path(os.path.realpath(path))
    marks: set[object] = {real, *(real.parents if within else ())}
    if os.path.exists(path) and (status := path.stat()).st_ino:
        marks.add((status.st_dev, status.st_ino))
    return marks


def _signature(path: Path) -> list[int]:
    status = path.lstat()
    return [status.st_size, status.st_mtime_ns]


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
