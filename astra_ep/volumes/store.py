"""Finished slices on disk, so that an interrupted run can go on.

Each slice is a file of its own that appears by an atomic rename. A kill or a full disk can
therefore cost only the slices in progress, whereas it can ruin a whole open HDF5 file.
"""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.volumes.sharing import Shared
from astra_ep.volumes.slices import FAILED, LOST, Slice, Task

STORE_VERSION = 1

_RECORD = ("status", "iterations", "parameters", "notes", "warned", "reason")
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
            self._delete("slice_*.npz", "shared.json")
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
            self._delete("slice_*.npz")
        saved = {"parameters": shared.parameters, "index": shared.index, "source": source}
        self._write("shared", saved)

    def indices(self) -> list[int]:
        """Return the indices of the slices that have a file."""
        return sorted(int(path.stem[6:]) for path in self.folder.glob("slice_*[0-9].npz"))

    def holds(self, task: Task) -> bool:
        """Return whether this very sinogram is done. A failed or damaged slice is not."""
        with suppress(*_DAMAGE):
            same = self._source(task.index) == fingerprint(task.sinogram)
            return same and self.load(task.index).status != FAILED
        return False

    def outdated(self, task: Task) -> bool:
        """Return whether a slice is known to have been made from another sinogram."""
        with suppress(*_DAMAGE):
            return self._source(task.index) != fingerprint(task.sinogram)
        return False

    def save(self, finished: Slice, source: str) -> None:
        """Store a slice with the fingerprint of its sinogram."""
        record = json.dumps({name: getattr(finished, name) for name in _RECORD})
        arrays: dict[str, Any] = {"mean": finished.mean, "std": finished.std}
        if finished.labels is not None:
            arrays["labels"] = finished.labels
        with atomic(self._path(finished.index), self.folder) as draft, draft.open("wb") as file:
            np.savez(file, record=record, source=source, settings=self._stamp, **arrays)

    def load(self, index: int) -> Slice:
        """Return a stored slice."""
        with self._path(index).open("rb") as file, np.load(file) as saved:
            if saved["settings"] != self._stamp:
                raise ValueError(f"Another run with other settings is writing to {self.folder}.")
            record = json.loads(str(saved["record"]))
            if "warned" not in record:  # an older store, whose notes are its warnings or its reason
                lost = record["status"] in LOST
                record["warned"] = [] if lost else record["notes"]
                record["reason"] = " ".join(record["notes"]) if lost else ""
            record |= {name: tuple(record[name]) for name in ("notes", "warned")}
            images = {name: saved[name] for name in ("mean", "std", "labels") if name in saved}
        return Slice(index, **images, **record)

    def remove(self) -> None:
        """Delete the store. Files that others put into its folder stay."""
        self._delete("slice_*.npz", "*.draft", "shared.json", "settings.json")
        with suppress(OSError):
            self.folder.rmdir()

    def _source(self, index: int) -> str:
        with self._path(index).open("rb") as file, np.load(file) as saved:
            return str(saved["source"])

    def _path(self, index: int) -> Path:
        return self.folder / f"slice_{index:05d}.npz"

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
