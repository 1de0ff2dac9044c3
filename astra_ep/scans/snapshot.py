"""The state of some files, by which to notice that one is replaced, changed or removed."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


class Snapshot(dict[Path, object]):
    """Each file's state when it was first added."""

    def add(self, paths: Iterable[Path]) -> None:
        """Watch these too, from now on."""
        self.update({path: _state(path) for path in paths if path not in self})

    def check(self) -> None:
        """Raise if any has changed."""
        for path, state in self.items():
            if _state(path) != state:
                raise OSError(
                    f"{path} changed during the run. Once it is final, read it and run again."
                )


def _state(path: Path) -> tuple[int, ...] | None:
    with suppress(OSError):
        if stat.S_ISREG((found := os.stat(path)).st_mode):  # a folder changes with any output in it
            return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
    return None
