"""The reconstruction of 3D data."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from astra_ep.geometry.views import Views
from astra_ep.plugin.canvas import EMPTY_MASK, Canvas
from astra_ep.plugin.names import tell
from astra_ep.recipe import Recipe
from astra_ep.result import Result
from astra_ep.volumes.slices import Slice
from astra_ep.volumes.solver import VolumeSolver


class VolumeWork:
    """A volume's run. What is joined to a slice that the script has edited starts afresh."""

    def __init__(self, sinograms: np.ndarray, views: Views, recipe: Recipe, canvas: Canvas) -> None:
        self._solver = VolumeSolver(sinograms.copy(), views, recipe, by_slice=True)
        self._canvas = canvas
        self._solver.check()  # options that cannot work are refused now, as for 2D data
        bare = self._solver.job.recipe.options
        self._options = [
            replace(bare, **self._solver.source.arrays(k, 0)) for k in range(views.shape[0])
        ]
        self._states: dict[int, int] = {}  # of the planes that the tasks go on from

    @property
    def result(self) -> Result | None:
        """The last run's result."""
        return self._solver.result if self._states else None

    def run(self, iterations: int) -> None:
        """Iterate, and write each slice as soon as it is done."""
        states = {k: self._canvas.state(k, options) for k, options in enumerate(self._options)}
        edited = [k for k, state in states.items() if state != self._states.get(k)]
        self._solver.restart(edited, self._start)
        self._states = states
        found = self._solver.iterate(iterations, self._write)
        for warning in [UserWarning(EMPTY_MASK)] if self._solver.masked else found:
            tell(warning)

    def _start(self, indices: list[int]) -> np.ndarray | None:
        """Return the planes to start from. If the script has set any, the rest stay as is."""
        starts = [self._canvas.start(k, self._options[k], warnings.warn) for k in indices]
        if all(start is None or not np.ptp(start) for start in starts):
            return None
        pairs = zip(indices, starts, strict=True)
        return np.array(
            [np.nan_to_num(self._canvas.plane(k)) if start is None else start for k, start in pairs]
        )

    def _write(self, finished: Slice) -> None:
        index = finished.index
        self._canvas.write(index, None if finished.masked else finished, self._options[index])
        self._states[index] = self._canvas.state(index, self._options[index])
