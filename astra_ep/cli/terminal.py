"""Print text that may hold a file's name, or anything that a file says."""

from __future__ import annotations

import sys
from typing import TextIO


def printable(text: str) -> str:
    """Return text with escapes in place of control codes and of bytes that are no characters."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def say(text: str, stream: TextIO | None = None) -> str:
    """Print one line, whatever the terminal's encoding, and return it as text to store."""
    text, stream = printable(text), stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    return text


def warn(text: object) -> None:
    """Print a warning."""
    say(f"astra-ep: warning: {text}", sys.stderr)
