"""The `astra-ep` command."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

import astra_ep
from astra_ep.cli import demo, measure, recon
from astra_ep.cli.terminal import say
from astra_ep.display import printable

__all__ = ["main"]

_COMMANDS = {
    "demo": (demo, "reconstruct a generated phantom and save a picture"),
    "recon": (recon, "reconstruct a scan file into a volume with error bars"),
    "measure": (measure, "give a region's mean or porosity, with a 95% interval"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    parser = _Parser(prog="astra-ep", description=astra_ep.__doc__)
    parser.add_argument("--version", action="version", version=f"%(prog)s {astra_ep.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in _COMMANDS.items():
        # No abbreviations: a flag that is added later must not break a script.
        module.add_arguments(
            commands.add_parser(
                name, help=summary.replace("%", "%%"), description=summary, allow_abbrev=False
            )
        )
    args = parser.parse_args(_joined_ranges(sys.argv[1:] if argv is None else argv))
    try:
        return _COMMANDS[args.command][0].run(args)
    except KeyboardInterrupt:
        say("astra-ep: interrupted", sys.stderr)
        return 130
    except (ValueError, OSError, ImportError, MemoryError) as error:
        message = re.sub(r"\s*\n\s*", " ", str(error).strip()) or type(error).__name__
        say(f"astra-ep: error: {message}", sys.stderr)
        return 1


def _joined_ranges(words: Sequence[str]) -> list[str]:
    """Attach values such as -90:90 to their flag, since argparse takes them for flags."""
    joined: list[str] = []
    for word in words:
        if re.match(r"-(\.?\d|inf)", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
