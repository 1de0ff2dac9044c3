"""The flag --check: views of the scan are held out, to try the error bars on them."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path

from astra_ep.held_out import check_held_out
from astra_ep.recipe import Recipe
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.sources import Stack
from astra_ep.volumes.survey import thin_slab

_SUFFIXES = (".png", ".pdf", ".svg")
_SLICES = 8


def check_plot_path(path: Path, outputs: Sequence[Path], overwrite: bool) -> None:
    """Raise unless the plot can be written here, without harm to any file."""
    if path.resolve() in {each.resolve() for each in outputs}:
        raise ValueError(f"--check names {path}, where the result or its preview goes.")
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--check must name a {', '.join(_SUFFIXES)} file; got {path}.")
    if not path.parent.is_dir():
        raise ValueError(f"--check must name a file in a folder that exists; got {path}.")
    if path.exists() and not overwrite:
        raise ValueError(f"--check names {path}, which exists. Choose another, or use --overwrite.")


def run_check(plan: Plan, source: Stack, path: Path) -> None:
    """Check the slices in the middle of the selection, and say how it went."""
    recipe = plan.maker
    assert isinstance(recipe, Recipe)
    alone = source.separable and (recipe.couple_slices is False or bool(recipe.needs_slices))
    task = thin_slab(plan, source, source.indices, None, 1 if alone else _SLICES)
    options, operator = recipe.changed(**task.options).options, plan.operator(task)
    found = check_held_out(
        task.sinogram, operator, recipe.algorithm, options, plan.iterations, warn=lambda _: None
    )
    found.plot().savefig(path, dpi=110)
    first, last = min(task.kept), max(task.kept)
    which = f"slice {first}" if first == last else f"slices {first} to {last}"
    if found.holds:
        print(f"Check of {which}. {found}", flush=True)
    else:
        print(f"astra-ep: warning: check of {which}. {found}", file=sys.stderr)
    print(f"Wrote {path}", flush=True)
