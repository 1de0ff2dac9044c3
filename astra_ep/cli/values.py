"""The values of flags."""

from __future__ import annotations

import argparse
import math

from astra_ep.scans.lengths import METRES, PixelSize, parse_length, parse_size


def whole_number(text: str) -> int:
    """Parse a flag's whole number from 1 up."""
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"needs a whole number, 1 or more; got {text!a}")
    return int(text)


def above_zero(text: str) -> float:
    """Parse a flag's positive number."""
    if not number(text) > 0:
        raise argparse.ArgumentTypeError(f"needs a number above 0; got {text!a}")
    return float(text)


def index(text: str) -> int:
    """Parse a flag's whole number from 0 up."""
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"needs a whole number, 0 or more; got {text!a}")
    return int(text)


def finite(text: str) -> float:
    """Parse a flag's finite number."""
    if not math.isfinite(number(text)):
        raise argparse.ArgumentTypeError(f"needs a number; got {text!a}")
    return float(text)


def pixel_size(text: str) -> PixelSize:
    """Parse a flag's length, with or without its unit."""
    if (size := parse_size(text)) is None:
        raise argparse.ArgumentTypeError(
            f"needs a length above 0, such as 0.65um, in {', '.join(METRES)}; got {text!a}"
        )
    return size


def length(text: str) -> tuple[float, str]:
    """Parse a flag's distance, with or without its unit."""
    if (found := parse_length(text)) is None:
        raise argparse.ArgumentTypeError(
            f"needs a length, 0 or more, such as 150mm, in {', '.join(METRES)}; got {text!a}"
        )
    return found


def number(text: str) -> float:
    """Return a number, or NaN for anything else."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def span(flag: str, text: str, count: int) -> range:
    """Return what a Python slice such as 10:20, or a single index, selects from `count`."""
    try:
        parts = [int(part) if part else None for part in text.split(":")]
        if len(parts) == 1:
            single = range(count)[int(text)]
            parts = [single, single + 1]
        chosen = range(count)[slice(*parts)]
    except (ValueError, TypeError, IndexError):
        chosen = range(0)
    if not chosen or chosen.step < 0:
        raise ValueError(f"{flag} must select some of 0:{count}, as A:B or A:B:STEP; got {text}.")
    return chosen
