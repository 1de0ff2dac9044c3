"""The flag --check: views of the scan are held out, to try the error bars on them."""

from __future__ import annotations

import io
from pathlib import Path

from astra_ep.cli.terminal import say, warn
from astra_ep.ep.defaults.volumes import needs_slices
from astra_ep.held_out import check_held_out
from astra_ep.volumes.run import VolumeRun
from astra_ep.volumes.survey import thin_slab

_SUFFIXES = (".png", ".pdf", ".svg")
_SLICES = 8


def check_plot_path(path: Path) -> None:
    """Raise unless the plot can be written here."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--check must name a {', '.join(_SUFFIXES)} file; got {path}.")
    if not path.parent.is_dir():
        raise ValueError(f"--check must name a file in a folder that exists; got {path}.")


def run_check(volume: VolumeRun, iterations: int, suffix: str) -> bytes:
    """Check the slices in the middle of the selection, say how it went, and return the plot."""
    source, recipe = volume.source, volume.job.recipe
    apart = recipe.options.couple_slices is False or needs_slices(recipe.options)
    slab = thin_slab(
        source, recipe, range(source.count), 1 if source.separable and apart else _SLICES
    )
    (task,) = source.tasks([slab])
    recipe, operator = volume.job.problem(task)
    found = check_held_out(
        task.data, operator, recipe.algorithm, recipe.options, iterations, warn=lambda _: None
    )
    first, last = source.names[min(slab.kept)], source.names[max(slab.kept)]
    which = f"slice {first}" if first == last else f"slices {first} to {last}"
    if found.holds:
        say(f"Check of {which}. {found}")
    else:
        warn(f"check of {which}. {found}")
    found.plot().savefig(picture := io.BytesIO(), format=suffix[1:].lower(), dpi=110)
    return picture.getvalue()
