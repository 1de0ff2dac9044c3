"""The wording of findings and errors, and one line for whatever goes wrong in reading a file."""

from __future__ import annotations

import errno
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

INSTALL = "pip install 'astra_ep[files]'"
_MOST_LISTED = 6

# With these the file itself may well be sound.
_NO_DAMAGE = (
    errno.ENOENT,
    errno.EACCES,
    errno.EPERM,
    errno.ENOTDIR,
    errno.EAGAIN,
    errno.EMFILE,
    errno.ELOOP,
    errno.ENAMETOOLONG,
)


class UnreadableError(ValueError):
    """Why a file cannot be read, as a clause that follows "Cannot read FILE: "."""


class ReadError(ValueError):
    """A whole message, which names the file and the cause."""


def damaged(detail: object) -> UnreadableError:
    """Return the error for a file that is cut short or garbled."""
    return UnreadableError(f"it is damaged or truncated ({str(detail).rstrip('.')})")


def check_length(path: Path, end: int) -> None:
    """Refuse a file that stops before the byte at which its header says that it ends."""
    if (size := path.stat().st_size) < end:
        raise damaged(f"it has {size} of the {end} bytes that it declares")


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Name the file in a reader's error, and call it damaged if a decoder fails on it."""
    try:
        yield
    except (ImportError, MemoryError, ReadError):
        raise
    except Exception as error:  # a damaged file can raise anything inside a decoder
        if isinstance(error, UnreadableError):
            reason: object = error
        elif isinstance(error, OSError) and error.errno in _NO_DAMAGE:
            reason = error.strerror
        else:
            reason = damaged(str(error) or type(error).__name__)
        raise ReadError(f"Cannot read {path}: {str(reason).rstrip('.')}.") from error


def counted(count: int, noun: str) -> str:
    """Return words such as "1 view" or "3 views"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object]) -> str:
    """Return the first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = len(words) - _MOST_LISTED
    return ", ".join(words[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def numbered(noun: str, indices: np.ndarray) -> str:
    """Return words such as "view 4" or "views 0-2, 7" for ascending indices."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    spans = (f"{run[0]}-{run[-1]}" if len(run) > 1 else run[0] for run in runs)
    return f"{noun}{'s' * (len(indices) > 1)} {listed(spans)}"


def quoted(path: object, part: str | None = None) -> str:
    """Return PATH or PATH::PART as one word of a shell's command."""
    return shlex.quote(f"{path}::{part}" if part else str(path))
