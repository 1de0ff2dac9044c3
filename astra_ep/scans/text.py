"""Small text files, in whatever encoding they were saved."""

from __future__ import annotations

import codecs
import re
import unicodedata
from pathlib import Path

MAX_BYTES = 16 * 2**20

_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Return a file's text, with plain digits, spaces and minus signs."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(f"it has {size} bytes; the limit for a text file is 16 MiB.")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:64]:  # UTF-16 without its mark
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = raw.decode("latin-1")  # digits are the same in every legacy code page
    text = text.rstrip("\0\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError("it is not a text file. Save it as plain text.")
    text = unicodedata.normalize("NFKC", text)
    return re.sub("[\u2212\u2013]", "-", re.sub("[\ufeff\u200b]", "", text))
