"""Print text that may hold a file's name, or anything that a file says."""

from __future__ import annotations

import sys
from typing import TextIO

from astra_ep.display import printable
from astra_ep.options import respelled


def say(text: str, stream: TextIO | None = None) -> None:
    """Print one line, whatever the terminal's encoding."""
    text, stream = printable(text), stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def warn(text: object) -> None:
    """Print a warning."""
    say(f"astra-ep: warning: {respelled(str(text), as_flags=True)}", sys.stderr)
