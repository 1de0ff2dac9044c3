"""Compute a figure of the paper and draw it. The same command resumes where it stopped."""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure as Picture

from . import figures, methods, plots
from .cases import MissingDataError
from .figures import Figure
from .results import Results, ResultsError


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        if options.figure == "gradients":
            _save(plots.gradient_histograms(), options.out / "gradients.png")
            return
        figure = figures.figure(options.figure, options.mode)
        figure = replace(figure, images=options.images or figure.images)
        work = _chosen_points(figure, options, parser)
        chosen = _matching(figure.methods, options.methods, parser)
        results = Results(options.out)
        if options.drop:
            dropped = _matching(figure.methods, options.drop, parser)
            every_image = replace(figure, images=sys.maxsize)
            results.drop(lambda method, case: method in dropped and every_image.shows(case))
        left = _compute(work, chosen, results, options.seconds)
    except (MissingDataError, ResultsError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted; the same command, without --drop, resumes")

    _print_table(figure, results)
    draw = plots.curves if len(figure.swept) == 1 else plots.phase_diagram
    _save(draw(figure, results), options.out / f"{options.figure}.png")
    if figures.GALLERY_SUBJECT in figure.subjects:
        _save(plots.gallery(figure, results), options.out / f"{options.figure}-gallery.png")
    if left:
        print(f"{left} runs are left; the same command, without --drop, resumes")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m examples.paper", description=__doc__)
    add = parser.add_argument
    add("figure", choices=[*figures.NAMES, "gradients"])
    add("--mode", choices=figures.MODES, default="quick", help="default: quick")
    add("--out", type=Path, default=Path("paper-results"), help="default: paper-results")
    add("--images", type=_at_least(1, int), help="images a point (quick: 1, manual: 10, full: 50)")
    add("--methods", nargs="+", default=["*"], metavar="PATTERN", help="compute only these")
    add("--subjects", nargs="+", default=["*"], metavar="PATTERN", help="compute only these")
    add("--alphas", nargs="+", type=_at_least(0.001), help="compute these sampling rates")
    add("--drop", nargs="+", metavar="PATTERN", help="first forget these methods, e.g. 'EP_*'")
    add(
        "--seconds",
        type=_at_least(0),
        default=math.inf,
        help="start no run after this long; 0 only draws",
    )
    return parser


def _at_least(least: float, kind: type = float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be finite and at least {least}, got {text}")
        return kind(text)

    return number


def _matching(
    names: Sequence[str], patterns: list[str], parser: argparse.ArgumentParser
) -> list[str]:
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in names):
            parser.error(f"{pattern!r} matches none of {', '.join(names)}")
    return [name for name in names if any(fnmatchcase(name, pattern) for pattern in patterns)]


def _chosen_points(
    figure: Figure, options: argparse.Namespace, parser: argparse.ArgumentParser
) -> Figure:
    if options.alphas and figure.swept != ("alpha",):
        parser.error("--alphas is for binary-alpha, shepp-logan and ct-head")
    subjects = _matching(figure.subjects, options.subjects, parser)
    return replace(figure, subjects=tuple(subjects), alphas=tuple(options.alphas or figure.alphas))


def _compute(figure: Figure, chosen: list[str], results: Results, seconds: float) -> int:
    """Do the runs that are missing, and return how many there was no time for."""
    runs = [(method, case) for case in figure.cases() for method in chosen]
    missing = [run for run in runs if run not in results.outcomes]
    deadline = time.monotonic() + seconds
    for done, (method, case) in enumerate(missing):
        if time.monotonic() >= deadline:
            return len(missing) - done
        outcome, image = methods.run(method, case)
        if (case.subject, case.image) == (figures.GALLERY_SUBJECT, 0):
            results.save_image(method, case, image)
        results.add(method, case, outcome)
        print(f"{done + 1}/{len(missing)} {method} {case} {outcome}", file=sys.stderr)
    return 0


def _print_table(figure: Figure, results: Results) -> None:
    perfect = 0 if next(figure.cases()).binary else plots.PERFECT_E2
    row = "{:<12}{:<18}{:>7}{:>8}{:>12}{:>10}{:>10}{:>8}{:>9}{:>11}".format
    errors_and_counts = "mean error", "2.5%", "97.5%", "images", "perfect", "converged"
    print(row("subject", "method", "alpha", "noise", *errors_and_counts))
    for subject in figure.subjects:
        for method in figure.methods:
            for point, group in plots.points(figure, results, subject, method).items():
                errors = np.array([outcome.error for outcome in group])
                counts = len(group), np.sum(errors <= perfect), sum(run.converged for run in group)
                interval = (f"{each:.2e}" for each in plots.mean_interval(errors.tolist()))
                print(row(subject, method, *point, *interval, *counts))


def _save(picture: Picture, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.savefig(path, dpi=90)
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
