"""Small text files, in whatever encoding they were saved."""

from __future__ import annotations

import json
import re
import unicodedata
from pathlib import Path

MAX_BYTES = 16 * 2**20


def read_text(path: Path) -> str:
    """Return a file's text, with plain digits, spaces and minus signs.

    It is in UTF-8, 16 or 32. Of a legacy code page ASCII is read, and the rest becomes U+FFFD.
    """
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(f"it has {size} bytes; the limit for a text file is 16 MiB.")
    raw = path.read_bytes()
    text = raw.decode(json.detect_encoding(raw), "replace")
    text = unicodedata.normalize("NFKC", text).rstrip("\0\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError("it is not a text file. Save it as plain text.")
    return re.sub("[\u2212\u2013]", "-", re.sub("[\ufeff\u200b]", "", text))
