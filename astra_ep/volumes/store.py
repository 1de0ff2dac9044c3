"""The sink on disk, from which an interrupted run goes on.

Each slice, or part of one, is a file of its own that appears by an atomic rename. A kill or a full
disk can therefore cost only the slab in progress, whereas it can ruin a whole open HDF5 file.
"""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.outputs.contents import VOLUMES
from astra_ep.outputs.disk import as_json, atomic, read_record, write_record
from astra_ep.outputs.packing import packed, unpacked
from astra_ep.parts import Part
from astra_ep.runtime.code import CODE
from astra_ep.volumes.run import Sink, VolumeRun
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.slices import FAILED, Slice, is_whole, stitched
from astra_ep.volumes.survey import Survey


def fingerprint(values: np.ndarray) -> str:
    """Return a short digest of an array's values."""
    return hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()[:16]


class Store(Sink):
    """The slices of one run, in a folder that no other run may use meanwhile.

    All were made by the same code, with the same `settings`, from the same data and survey. Any
    others are redone, and `tell` hears of it. But those of other settings, or of another `scan`,
    are an error unless `overwrite` allows discarding them.
    """

    quiet_seconds = 0

    def __init__(
        self,
        folder: Path,
        scan: str,
        settings: dict[str, Any],
        overwrite: bool,
        tell: Callable[[str], object],
        in_full: bool,
    ) -> None:
        self._folder, self._overwrite, self._tell, self.in_full = folder, overwrite, tell, in_full
        self._run = {"code": CODE, "scan": scan, "settings": json.loads(as_json(settings))}
        self._shares: dict[int, dict[Path, float]] = defaultdict(dict)  # of each slice's files
        self._errors: set[str] = set()  # the names of those that are known to be sound
        self._saved = read_record(folder / "settings.json")
        if self._saved.get("code") != CODE:
            self._discard("were made by another version of astra_ep")
            return
        own, saved = self._run["settings"], self._saved.get("settings", {})
        if changed := [key for key in own | saved if own.get(key) != saved.get(key)]:
            self._refuse(f"a run that differs in {', '.join(changed)}")

    def start(self, run: VolumeRun) -> Survey:
        self._run["data"] = fingerprint(run.source.checksums())
        if self._saved.get("data") != self._run["data"]:
            if self._saved.get("scan") != self._run["scan"]:
                self._refuse(f"another scan, {self._saved.get('scan')}")
            self._discard("were made before the scan's data changed")
        # A lone slab has no survey, and learns the flaws by itself.
        shared, lone = read_record(self._folder / "shared.json"), len(run.plan.slabs) == 1
        if shared.get("lone") != lone:
            self._discard("may have another calibration")
            shared = {"lone": lone, "survey": run.survey._asdict()}
            write_record(self._folder / "shared.json", shared)
        write_record(self._folder / "settings.json", self._run)
        for path in self._files():
            try:
                part = _load(path)
                if isinstance(part.errors, str) and part.errors not in self._errors:
                    _load_errors(self._folder / part.errors)
                    self._errors.add(part.errors)
            except Exception:  # a damaged archive can raise anything
                part = None
            if part is None or part.status == FAILED:
                path.unlink()
            else:
                self._shares[part.index][path] = part.share
        if self.done:
            self._tell(f"Resuming: {self.done} of {run.source.count} slices are done")
        return Survey(**shared["survey"])

    def holds(self, slab: Slab, index: int) -> bool:
        shares = self._shares[index]
        return is_whole(shares.values()) or shares.get(self._path(slab, index)) == slab.kept[index]

    def put(self, slab: Slab, part: Slice) -> None:
        if self.holds(slab, part.index) and not part.calibrations:
            return
        if isinstance(part.errors, Part):  # first, so that no slice is ever without them
            name = f"errors_{slab.slices.start}_{slab.slices.stop}.npz"
            if name not in self._errors and (found := packed(part.errors)):
                _save(self._folder / name, *found)
                self._errors.add(name)
            part = replace(part, errors=name if name in self._errors else None)
        record = {name: value for name, value in vars(part).items() if name not in VOLUMES}
        _save(path := self._path(slab, part.index), as_json(record), part.images)
        self._shares[part.index][path] = part.share

    @property
    def done(self) -> int:
        """The number of slices that are whole."""
        return sum(is_whole(shares.values()) for shares in self._shares.values())

    def slice(self, index: int, only: str = "") -> Slice:
        """Return a whole slice, or `only` one of its images. Its errors are a name for `errors`."""
        return stitched([_load(path, only) for path in sorted(self._shares[index])])

    def errors(self, slices: dict[str, list[int]]) -> Iterator[Part]:
        """Yield the errors of these names, each for some slices."""
        for name, own in slices.items():
            yield replace(_load_errors(self._folder / name), slices=tuple(own))

    def clear(self) -> None:
        """Delete the store. Files that others put into its folder stay."""
        records = (self._folder / name for name in ("shared.json", "settings.json"))
        for path in (*self._files(), *self._folder.glob("errors_*.npz"), *records):
            path.unlink(missing_ok=True)
        self._saved = {}
        self._shares.clear()
        self._errors.clear()

    def clear_if_empty(self) -> None:
        """Delete the store unless it holds a slice, or a part of one."""
        if not self._files():
            self.clear()

    def _refuse(self, whose: str) -> None:
        if self._files() and not self._overwrite:
            raise FileExistsError(
                f"{self._folder} holds slices of {whose}. Repeat that run's command to finish it, "
                "or add --overwrite to discard them."
            )
        self.clear()

    def _discard(self, why: str) -> None:
        if self._files():
            self._tell(f"The slices in {self._folder} {why}: redoing them")
        self.clear()

    def _files(self) -> list[Path]:
        return [*self._folder.glob("slice_*.npz"), *self._folder.glob("part_*.npz")]

    def _path(self, slab: Slab, index: int) -> Path:
        if (share := slab.kept[index]) == 1:
            return self._folder / f"slice_{index:05d}.npz"
        return self._folder / f"part_{index:05d}_{slab.slices.start}_{share:.3f}.npz"


def _save(path: Path, record: str, arrays: dict[str, Any]) -> None:
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez(file, record=record.encode(), **arrays)


def _load(path: Path, only: str = "") -> Slice:
    with path.open("rb") as file, np.load(file) as saved:
        images: dict[str, Any] = {"mean": None, "std": None}
        images |= {name: saved[name] for name in ([only] if only else VOLUMES) if name in saved}
        return Slice(**images, **json.loads(saved["record"].item()))


def _load_errors(path: Path) -> Part:
    with path.open("rb") as file, np.load(file) as saved:
        return unpacked(saved["record"].item(), lambda name, _: saved[name])
