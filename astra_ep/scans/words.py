"""Counts and lists, as findings and errors put them."""

from __future__ import annotations

import shlex
from collections.abc import Iterable

import numpy as np

_MOST = 6


def counted(count: int, noun: str) -> str:
    """Return words such as "1 view" or "3 views"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object]) -> str:
    """Return the first few items, and how many more there are."""
    words = [str(item) for item in items]
    return ", ".join(words[:_MOST]) + (f" and {len(words) - _MOST} more" * (len(words) > _MOST))


def numbered(noun: str, indices: np.ndarray) -> str:
    """Return words such as "view 4" or "views 0-2, 7" for ascending indices."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    spans = (f"{run[0]}-{run[-1]}" if len(run) > 1 else run[0] for run in runs)
    return f"{noun}{'s' * (len(indices) > 1)} {listed(spans)}"


def quoted(path: object, part: str | None = None) -> str:
    """Return PATH or PATH::PART as one word of a shell's command."""
    return shlex.quote(f"{path}::{part}" if part else str(path))
