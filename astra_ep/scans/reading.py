"""From a path and keywords to a scan with its geometry."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from astra_ep.scans.cone_scan import ConeScan
from astra_ep.scans.keywords import Keywords
from astra_ep.scans.scan import Scan
from astra_ep.scans.source import Source


def read_scan(path: str | os.PathLike[str], **keywords: Any) -> Scan:
    """Return any scan that ``astra-ep recon`` reads. Its frames are read when they are needed.

    The keywords are the flags that describe a scan, such as ``bin=2`` or ``pixel_size="0.65um"``.
    A range may be a slice, and ``angles`` may be an array.
    """
    given = Keywords.of(keywords)
    for name in ("flat", "dark"):  # a notebook may change its folder before the frames are read
        if isinstance(field := getattr(given, name), Path):
            setattr(given, name, field.absolute())
    return scan_of(Source(Path(path).absolute(), given))


def scan_of(source: Source) -> Scan:
    """Return the scan of files that are open. This step looks at their frames."""
    return ConeScan(source, source.cone) if source.cone else Scan(source)
