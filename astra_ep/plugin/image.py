"""The reconstruction of 2D data."""

from __future__ import annotations

import numpy as np

from astra_ep.ep.solver import Solver
from astra_ep.operators import Operator
from astra_ep.plugin.canvas import EMPTY_MASK, Canvas
from astra_ep.plugin.names import tell
from astra_ep.recipe import Recipe
from astra_ep.result import Result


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
            self._raised.append(UserWarning(EMPTY_MASK))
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
            tell(self._raised.pop(0))
