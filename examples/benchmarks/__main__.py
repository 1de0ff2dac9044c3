"""Time EP beside SIRT, CGLS, svmbir and TV, or alone on large slices, as Markdown tables."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from astra_ep.runtime.threads import usable_cores

from . import scans, tables
from .methods import METHODS

COMPARISONS = {"phantom": (256, 40), "head": (256, 40)}  # size and views
LARGE = {"tooth": (640, 21, 0), "1024": (1024, 120, 0), "2048": (2048, 60, 3)}  # and iterations


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(prog="python -m examples.benchmarks", description=__doc__)
    known = [*COMPARISONS, *LARGE, "large"]
    add = parser.add_argument
    add("cases", nargs="*", help=f"of {', '.join(known)} (default: {' '.join(COMPARISONS)})")
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="default: all")
    add("--size", type=int, help="pixels a side, instead of the case's own")
    add("--views", type=int, help="instead of the case's own")
    add("--iterations", type=int, help="of a large case; 0 runs to convergence")
    args = parser.parse_args(arguments)
    if unknown := set(args.cases) - set(known):
        parser.error(f"no case {', '.join(sorted(unknown))}; choose from {', '.join(known)}")

    def scan(case: str, size: int, views: int) -> scans.Scan | None:
        size, views = args.size or size, args.views or views
        try:
            if case == "tooth":
                return scans.measured_tooth(size, views)
            return scans.simulated("head" if case == "head" else "phantom", size, views)
        except scans.MissingDataError as error:
            if case in args.cases:
                parser.error(str(error))
            skipped.append(f"\nThe case {case} is left out: {error}")
            return None

    skipped: list[str] = []
    print(f"Usable cores: {usable_cores()}")
    for case in args.cases or COMPARISONS:
        if case in COMPARISONS and (data := scan(case, *COMPARISONS[case])):
            print(f"\n{case}: {data.size} x {data.size} pixels, {len(data.sinogram)} views\n")
            print(*tables.comparison(data, args.methods), sep="\n", flush=True)
    if large := [case for case in LARGE if {case, "large"} & set(args.cases)]:
        print("", *tables.large_heading(), sep="\n")
    for case in large:
        size, views, iterations = LARGE[case]
        if data := scan(case, size, views):
            iterations = iterations if args.iterations is None else args.iterations
            print(tables.large_row(case, data, iterations), flush=True)
    print(*skipped)


if __name__ == "__main__":
    main()
