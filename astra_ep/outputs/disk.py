"""Files that appear whole or not at all."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def sync(path: Path) -> None:
    """Wait until a file, or all in a folder, is on the disk."""
    for each in filter(Path.is_file, path.rglob("*")) if path.is_dir() else [path]:
        with each.open("rb+") as file:
            os.fsync(file.fileno())


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a path beside `path`; if the block succeeds, that file takes its place."""
    yield (draft := path.with_suffix(".draft"))
    sync(draft)
    draft.replace(path)


def as_json(value: Any) -> str:
    """Return JSON, in which arrays are lists."""
    return json.dumps(value, default=lambda array: array.tolist())


def write_record(path: Path, record: dict[str, Any]) -> None:
    """Write JSON, all or nothing."""
    with atomic(path) as draft:
        draft.write_text(as_json(record))


def read_record(path: Path) -> dict[str, Any]:
    """Return what `write_record` wrote, or nothing if that is gone or damaged."""
    try:
        return dict(json.loads(path.read_text()))
    except (FileNotFoundError, ValueError, TypeError):
        return {}
