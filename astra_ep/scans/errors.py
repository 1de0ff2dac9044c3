"""One line for whatever goes wrong in reading a file."""

from __future__ import annotations

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

INSTALL = "pip install 'astra_ep[files]'"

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
