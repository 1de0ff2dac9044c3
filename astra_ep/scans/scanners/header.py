"""A scanner's header of sections and `key=value` lines."""

from __future__ import annotations

import configparser
import math
import re
from pathlib import Path

from astra_ep.scans import keywords
from astra_ep.scans.messages import UnreadableError, quoted
from astra_ep.scans.text import read_text


class Header:
    """Its sections and keys are known by their letters and digits, in either case."""

    def __init__(self, path: Path) -> None:
        self.path = path
        parser = configparser.RawConfigParser(strict=False, delimiters="=")
        lines = (line.strip() for line in read_text(path).splitlines())
        entries = [line for line in lines if re.match(r"\[.+\]$|[^=\[]+=", line)]
        parser.read_string("\n".join(["[preamble]", *entries]))
        self._values = {
            (_plain(section), _plain(key)): value
            for section in parser.sections()
            for key, value in parser.items(section)
        }

    def text(self, section: str, key: str) -> str:
        """Return a value, which is empty if it is absent."""
        return self._values.get((_plain(section), _plain(key)), "")

    def optional(self, section: str, key: str) -> float | None:
        """Return a number, which may have a decimal comma, or None if it is absent."""
        if not (text := self.text(section, key)):
            return None
        if not math.isfinite(value := keywords.number(text.replace(",", "."))):
            raise UnreadableError(f"{key} in [{section}] must be a number; got {text!a}")
        return value

    def number(self, section: str, key: str) -> float:
        """Return a number that must be there."""
        if (value := self.optional(section, key)) is None:
            raise UnreadableError(
                f"it has no {key} in [{section}]. To give the geometry by flags instead, name the "
                f"frames, as in {quoted(self.path.parent, '*.tif')}"
            )
        return value

    def size(self, section: str, key: str, above: float = 0) -> float:
        """Return a number that must be there, and exceed another."""
        if (value := self.number(section, key)) <= above:
            raise UnreadableError(f"{key} in [{section}] must be above {above:g}; got {value:g}")
        return value


def _plain(name: str) -> str:
    return re.sub("[^a-z0-9]", "", re.sub("[\u03bc\ufffd]", "u", name.lower()))
