"""The values of flags."""

from __future__ import annotations

import argparse


def whole_number(text: str) -> int:
    """Parse a flag's whole number from 1 up."""
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"needs a whole number, 1 or more; got {text!a}")
    return int(text)
