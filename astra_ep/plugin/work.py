"""The reconstruction of 2D and of 3D data, which goes on from one run to the next."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from astra_ep.ep.solver import Solver
from astra_ep.geometry.views import Views
from astra_ep.operators import Operator
from astra_ep.options import respelled
from astra_ep.plugin.data import Canvas
from astra_ep.recipe import Recipe
from astra_ep.result import Result
from astra_ep.volumes.projections import Projections
from astra_ep.volumes.report import EmptyMaskError
from astra_ep.volumes.slices import Slice
from astra_ep.volumes.solver import VolumeSolver

_EMPTY_MASK = "The mask (ReconstructionMaskId) is empty, so there is nothing to reconstruct."


class ImageWork:
    """One solver, which starts afresh from the image whenever the script has edited that."""

    def __init__(
        self, sinogram: np.ndarray, operator: Operator, recipe: Recipe, canvas: Canvas
    ) -> None:
        self._sinogram, self._operator = sinogram.copy(), operator
        self._recipe, self._canvas = recipe, canvas
        self.result: Result | None = None
        self._solver: Solver | None = None  # there is none for an empty mask
        # Warnings wait for a run, since the script may yet replace the data that they are about.
        self._raised: list[Warning] = []
        self._state = self._start()

    def run(self, iterations: int) -> None:
        """Iterate, and write the volumes."""
        options = self._recipe.options
        if self._canvas.state(0, options) != self._state:
            self._state = self._start()
        self._warn()
        if self._solver is None:
            self._raised.append(UserWarning(_EMPTY_MASK))
        else:
            self.result = self._solver.run(iterations)
        self._canvas.write(0, self.result, options)
        self._state = self._canvas.state(0, options)
        self._warn()

    def _start(self) -> int:
        """Make a new solver, and return the state of the image that it starts from."""
        options, warn = self._recipe.options, self._raised.append
        self._raised.clear()
        if self._canvas.inside(options).any():
            recipe = self._recipe.changed(initial=self._canvas.start(0, options, warn))
            self._solver = recipe.solver(self._sinogram, self._operator, warn)
        return self._canvas.state(0, options)

    def _warn(self) -> None:
        while self._raised:
            _tell(self._raised.pop(0))


class VolumeWork:
    """A volume's run. What is joined to a slice that the script has edited starts afresh."""

    def __init__(self, sinograms: np.ndarray, views: Views, recipe: Recipe, canvas: Canvas) -> None:
        source = Projections(sinograms.copy(), views, recipe.options)
        self._solver, self._canvas = VolumeSolver(source, recipe, by_slice=True), canvas
        self._solver.check()  # options that cannot work are refused now, as for 2D data
        bare = self._solver.job.recipe.options
        self._options = [replace(bare, **source.arrays(k, 0)) for k in range(source.count)]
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
        try:
            found = self._solver.iterate(iterations, self._write)
        except EmptyMaskError:
            found = [UserWarning(_EMPTY_MASK)]
        for warning in found:
            _tell(warning)

    def _start(self, indices: list[int]) -> np.ndarray | None:
        """Return the planes to start from. If the script has set any, the rest stay as is."""
        starts = [self._canvas.start(k, self._options[k], warnings.warn) for k in indices]
        if all(start is None or not np.ptp(start) for start in starts):
            return None
        pairs = zip(map(self._canvas.volume.plane, indices), starts, strict=True)
        return np.array([np.nan_to_num(held) if start is None else start for held, start in pairs])

    def _write(self, finished: Slice) -> None:
        index = finished.index
        self._canvas.write(index, None if finished.masked else finished, self._options[index])
        self._states[index] = self._canvas.state(index, self._options[index])


def _tell(warning: Warning) -> None:
    """Give a warning whose advice is in ASTRA's spelling."""
    warnings.warn(type(warning)(respelled(str(warning), as_flags=False)), stacklevel=4)
