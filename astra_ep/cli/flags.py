"""The flags of the reconstruction's options and of a scan's keywords, from their definitions."""

from __future__ import annotations

import argparse
import os
from dataclasses import fields
from functools import cache, partial
from pathlib import Path
from typing import Any

from astra_ep import checks
from astra_ep.options import DEFINITIONS
from astra_ep.outputs.contents import VOLUMES
from astra_ep.outputs.formats import TIFF
from astra_ep.scans.keywords import Keywords, flag_of, whole

# The options that ASTRA can pass are those that can be written as text.
_KEYWORDS = [keyword for keyword, entry in DEFINITIONS.items() if entry.astra_names]
_IMAGES = (".npy", *TIFF.suffixes)


def add_option_flags(parser: argparse.ArgumentParser) -> None:
    """Add --noise-std for noise_std, and so on."""
    group = parser.add_argument_group(
        "reconstruction options",
        "Separate the items of a list by commas, as in --bounds 0,0.02 or --grey-levels 0,1. "
        "Give an image as a .npy or TIFF file; it applies to every slice.",
    )
    for keyword in _KEYWORDS:
        entry = DEFINITIONS[keyword]
        text = entry.help.replace("%", "%%")
        if entry.check is checks.flag:
            group.add_argument(flag_of(keyword), action=argparse.BooleanOptionalAction, help=text)
        else:
            metavar = "FILE" if entry.check is checks.array or keyword == "reference" else "VALUE"
            group.add_argument(flag_of(keyword), metavar=metavar, help=text)


def option_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return the options that were given."""
    return {
        keyword: given
        if isinstance(given, bool)
        else (_reference if keyword == "reference" else _parse)(given, args.as_stored)
        for keyword in _KEYWORDS
        if (given := getattr(args, keyword)) is not None
    }


def option_files(args: argparse.Namespace) -> list[Path]:
    """Return the files that the options name: masks, weights, bounds and priors."""
    texts = [text for keyword in _KEYWORDS if isinstance(text := getattr(args, keyword), str)]
    names = (name for text in texts for name in {text, *text.split(",")})
    return [Path(name) for name in names if os.path.isfile(name)]


def _reference(text: str, as_stored: bool) -> Any:
    """Return the image or the volume in a plain file, or else the name of a stored result."""
    if not text.lower().endswith(_IMAGES) or any(TIFF.wrote(Path(text), n) for n in VOLUMES):
        return text
    from astra_ep.scans.files import read_images  # the readers would slow --help

    images = read_images(Path(text), as_stored)
    return images[0] if len(images) == 1 else images


def _parse(text: str, as_stored: bool) -> Any:
    if "," in text and not Path(text).is_file():
        return [_parse(item, as_stored) if item.strip() else None for item in text.split(",")]
    if text.lower().endswith(_IMAGES):
        from astra_ep.scans.files import read_image  # the readers would slow --help

        return read_image(Path(text), as_stored)
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            pass
    return text


def add_scan_flags(parser: argparse.ArgumentParser) -> None:
    """Add --open-beam for open_beam, and so on."""
    group = cache(parser.add_argument_group)
    for entry in fields(Keywords):
        about, flag = entry.metadata, flag_of(entry.name)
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


def whole_number(text: str) -> int:
    """Parse a flag's whole number from 1 up."""
    return int(_tried(whole(1), text))
