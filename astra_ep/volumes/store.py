"""Finished slices on disk, so that an interrupted run can go on.

Each slice is a file of its own that appears by an atomic rename. A kill or a full disk can
therefore cost only the slices in progress, whereas it can ruin a whole open HDF5 file.
"""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.volumes.sharing import Shared
from astra_ep.volumes.slices import FAILED, LOST, Slice, Task

STORE_VERSION = 1

_RECORD = ("status", "iterations", "parameters", "notes", "warned", "reason", "depends_on", "share")
_CALIBRATION = "calibration "
_IMAGES = ("slice_*.npz", "part_*.npz")
_DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


@contextmanager
def atomic(path: Path, scratch: Path) -> Iterator[Path]:
    """Yield a path in the folder `scratch`; if the block succeeds, that file becomes `path`."""
    draft = scratch / f"{os.getpid()}.{path.name}.draft"
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def fingerprint(values: np.ndarray) -> str:
    """Return a short digest of an array's values."""
    return hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()[:16]


class SliceStore:
    """The folder OUTPUT.partial, which holds a run's settings and its finished slices.

    Opening it resumes a run with equal `settings`. Slices that were made with other settings are
    an error, unless `overwrite` allows discarding them.
    """

    def __init__(self, output: Path, settings: dict[str, Any], overwrite: bool = False) -> None:
        self.folder = self.folder_for(output)
        self._manifest = json.loads(json.dumps({"store_version": STORE_VERSION, **settings}))
        self._stamp = json.dumps(self._manifest, sort_keys=True)
        self.folder.mkdir(exist_ok=True)
        saved = self._read("settings") or {}
        changed = [
            key for key in self._manifest | saved if saved.get(key) != self._manifest.get(key)
        ]
        if changed and not overwrite and any(self.folder.glob("slice_*.npz")):
            raise FileExistsError(
                f"{self.folder} holds slices of a run that differs in {', '.join(changed)}. "
                "Repeat that run's command to finish it, or add --overwrite to discard them."
            )
        self._delete("*.draft")
        if changed:
            self._delete(*_IMAGES, "shared.json")
            self._write("settings", self._manifest)

    @staticmethod
    def folder_for(output: Path) -> Path:
        """Return the folder of an output's store."""
        return output.with_name(output.name + ".partial")

    @property
    def shared_parameters(self) -> dict[str, Any] | None:
        """The parameters that the stored slices share, once they are learned."""
        saved = self._read("shared")
        return saved and saved.get("parameters", saved)  # an older store holds them bare

    @property
    def shared_source(self) -> str | None:
        """The fingerprint of the data that gave the shared parameters; an older store has none."""
        return (self._read("shared") or {}).get("source")

    def shared_from(self, source: str) -> Shared | None:
        """Return the shared parameters if they come from data with this fingerprint."""
        saved = self._read("shared") or {}
        return (
            Shared(saved["parameters"], saved["index"]) if saved.get("source") == source else None
        )

    def share(self, shared: Shared, source: str) -> None:
        """Store the shared parameters, and discard the slices that were made with other ones."""
        if json.loads(json.dumps(shared.parameters)) != self.shared_parameters:
            self._delete(*_IMAGES)
        saved = {"parameters": shared.parameters, "index": shared.index, "source": source}
        self._write("shared", saved)

    def indices(self, kind: str = "slice") -> list[int]:
        """Return the indices of the slices that have a file, or of the parts."""
        return sorted(
            int(path.stem.split("_")[1]) for path in self.folder.glob(f"{kind}_*[0-9].npz")
        )

    def holds(self, index: int, sources: Mapping[int, str]) -> bool:
        """Return whether a slice was made from the sinograms that have these fingerprints.

        A failed or damaged slice was not.
        """
        with suppress(*_DAMAGE):
            found = self.load(index)
            return found.status != FAILED and self._source(index) == _source_of(found, sources)
        return False

    def outdated(self, task: Task) -> bool:
        """Return whether a slice is known to have been made from another sinogram."""
        with suppress(*_DAMAGE):
            return self._source(task.index).split()[0] != fingerprint(task.sinogram)
        return False

    def save(self, finished: Slice, sources: Mapping[int, str]) -> None:
        """Store a slice or a part of one, given the fingerprints of the sinograms."""
        source, kind = _source_of(finished, sources), "slice" if finished.share == 1 else "part"
        record = json.dumps({name: getattr(finished, name) for name in _RECORD})
        arrays: dict[str, Any] = {"mean": finished.mean, "std": finished.std}
        if finished.labels is not None:
            arrays["labels"] = finished.labels
        for name, value in finished.calibration.items():
            entries = value if isinstance(value, Mapping) else {"": value}  # an outline has several
            arrays |= {f"{_CALIBRATION}{name}_{k}".rstrip("_"): v for k, v in entries.items()}
        with (
            atomic(self._path(finished.index, kind), self.folder) as draft,
            draft.open("wb") as file,
        ):
            np.savez(file, record=record, source=source, settings=self._stamp, **arrays)

    def load(self, index: int, kind: str = "slice") -> Slice:
        """Return a stored slice, or a part."""
        with self._path(index, kind).open("rb") as file, np.load(file) as saved:
            if saved["settings"] != self._stamp:
                raise ValueError(f"Another run with other settings is writing to {self.folder}.")
            record = json.loads(str(saved["record"]))
            if "warned" not in record:  # an older store, whose notes are its warnings or its reason
                lost = record["status"] in LOST
                record["warned"] = [] if lost else record["notes"]
                record["reason"] = " ".join(record["notes"]) if lost else ""
            record |= {
                name: tuple(record.get(name, ())) for name in ("notes", "warned", "depends_on")
            }
            images = {name: saved[name] for name in ("mean", "std", "labels") if name in saved}
            names = (name for name in saved if name.startswith(_CALIBRATION))
            record["calibration"] = {name.removeprefix(_CALIBRATION): saved[name] for name in names}
        return Slice(index, **images, **record)

    def remove(self) -> None:
        """Delete the store. Files that others put into its folder stay."""
        self._delete(*_IMAGES, "*.draft", "shared.json", "settings.json")
        with suppress(OSError):
            self.folder.rmdir()

    def _source(self, index: int, kind: str = "slice") -> str:
        with self._path(index, kind).open("rb") as file, np.load(file) as saved:
            return str(saved["source"])

    def _path(self, index: int, kind: str) -> Path:
        return self.folder / f"{kind}_{index:05d}.npz"

    def _delete(self, *patterns: str) -> None:
        for pattern in patterns:
            for path in self.folder.glob(pattern):
                path.unlink()

    def _read(self, name: str) -> dict[str, Any] | None:
        try:
            return json.loads((self.folder / f"{name}.json").read_text())
        except (FileNotFoundError, ValueError):
            return None

    def _write(self, name: str, content: dict[str, Any]) -> None:
        with atomic(self.folder / f"{name}.json", self.folder) as draft:
            draft.write_text(json.dumps(content))


class StoredParts(MutableMapping[int, Slice]):
    """The parts of slices that wait in a store for a second slab, if made from these `sources`."""

    def __init__(self, store: SliceStore, sources: Mapping[int, str]) -> None:
        self._store, self._sources = store, sources

    def __getitem__(self, index: int) -> Slice:
        with suppress(*_DAMAGE):
            part = self._store.load(index, "part")
            if self._store._source(index, "part") == _source_of(part, self._sources):
                return part
        raise KeyError(index)

    def __setitem__(self, index: int, part: Slice) -> None:
        self._store.save(part, self._sources)

    def __delitem__(self, index: int) -> None:
        self._store._path(index, "part").unlink()

    def __iter__(self) -> Iterator[int]:
        return iter(self._store.indices("part"))

    def __len__(self) -> int:
        return len(self._store.indices("part"))


def _source_of(finished: Slice, sources: Mapping[int, str]) -> str:
    """Return the fingerprint of a slice's sinogram and, from a slab, that of all it depends on."""
    if not finished.depends_on:
        return sources[finished.index]
    first, last = finished.depends_on
    joined = "".join(sources[index] for index in sorted(sources) if first <= index <= last)
    return f"{sources[finished.index]} {fingerprint(np.array(joined))}"
