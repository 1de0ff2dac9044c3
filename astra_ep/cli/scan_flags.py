"""A flag for each keyword that describes a scan."""

from __future__ import annotations

import argparse
from dataclasses import fields
from functools import cache, partial

from astra_ep import checks
from astra_ep.scans.keywords import Keywords


def add_scan_flags(parser: argparse.ArgumentParser) -> None:
    """Add --open-beam for open_beam, and so on."""
    group = cache(parser.add_argument_group)
    for entry in fields(Keywords):
        about, flag = entry.metadata, "--" + entry.name.replace("_", "-")
        add = partial(group(about["group"]).add_argument, flag, help=about["meaning"])
        if about["shown"]:
            add(type=partial(_tried, about["check"]), metavar=about["shown"])
        else:
            add(action="store_true" if entry.default is False else argparse.BooleanOptionalAction)


def scan_keywords(args: argparse.Namespace) -> Keywords:
    """Return what the flags say of the scan."""
    return Keywords(**{entry.name: getattr(args, entry.name) for entry in fields(Keywords)})


def _tried(check: checks.Check, text: str) -> str:
    try:
        check(text)
    except checks.UnsuitableError as error:
        raise argparse.ArgumentTypeError(f"needs {error.args[0]}; got {text!a}") from None
    return text
