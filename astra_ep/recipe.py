"""An algorithm with its options: all that hosts and volumes know of the solver."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.box import Box, BoxSolver, checked_box, window_of, working_shape
from astra_ep.ep import defaults
from astra_ep.ep.defaults import sizes
from astra_ep.ep.solver import Solver
from astra_ep.geometry.building import cached_operator
from astra_ep.geometry.projector import Projector
from astra_ep.geometry.views import Views
from astra_ep.operators import Operator
from astra_ep.operators.projection import Projection
from astra_ep.options import Options
from astra_ep.priors import Prior

Runner = Solver | BoxSolver

_BYTES_A_PIXEL = 3000  # of a small slice, apart from its matrix
_LARGE = 2**16  # pixels, beyond which a slice takes as much as a thin slab
_OF_THE_SCAN = (
    *("bounds", "mask", "ray_mask", "weights", "noise_model", "robust", "calibrate"),
    *("blur", "smoothing", "seed", "threads", "memory_budget"),
)


@dataclass(frozen=True)
class Recipe:
    """It pickles, since it travels to Dask's workers. A `box` counts the padded grid's pixels."""

    algorithm: str
    options: Options
    box: Box = ()

    @property
    def threads(self) -> int | None:
        return self.options.threads

    @property
    def memory_bytes(self) -> int:
        return self.options.memory_bytes

    @property
    def has_labels(self) -> bool:
        """Whether the pixels' prior has grey levels, whose labels the result then holds."""
        prior = self.options.pixel_prior
        if isinstance(prior, Prior):
            return type(prior).probabilities is not Prior.probabilities
        return prior == "binary" or (prior is None and self.algorithm == "EP_BIN")

    def boxed(self, box: Any, shape: tuple[int, ...], padding: tuple[int, ...] = (0, 0)) -> Recipe:
        """Return it for the user's `box`, if there is one, of a grid less its padding."""
        return self if box is None else replace(self, box=checked_box(box, shape[-2:], padding))

    def plain(self) -> Recipe:
        """Return the default algorithm, with only the options that describe the scan."""
        kept = {name: getattr(self.options, name) for name in _OF_THE_SCAN}
        return Recipe("EP_DIFF", Options(**kept, error_bars="none", progress=False), self.box)

    def volume_bytes(self, shape: tuple[int, ...], rays: int) -> float:
        """Estimate the peak memory of the reconstruction of a volume."""
        return sizes.volume_bytes(self.algorithm, self.options, self._working(shape), rays)

    def task_bytes(self, shape: tuple[int, ...], rays: int) -> float:
        """Estimate that of a slab, or of a slice on its own."""
        if len(shape) == 3:
            return self.volume_bytes(shape, rays)
        small = _BYTES_A_PIXEL * min(math.prod(self._working(shape)), _LARGE)
        return max(small, self.volume_bytes((2, *shape), rays))

    def check_size(self, shape: tuple[int, ...], rays: int) -> None:
        """Raise if no reconstruction of this size can fit the budget."""
        sizes.check_size(self.algorithm, self.options, self._working(shape), rays)

    def changed(self, **options: Any) -> Recipe:
        """Return a copy with other values of these options."""
        return replace(self, options=replace(self.options, **options))

    def solver(
        self, sinogram: np.ndarray, operator: Operator, warn: Callable[[Warning], None]
    ) -> Solver:
        """Check the input, and return a solver that gives its warnings to `warn`."""
        return defaults.make_solver(sinogram, operator, self.algorithm, self.options, warn)

    def runner(
        self, sinogram: np.ndarray, operator: Operator, warn: Callable[[Warning], None]
    ) -> Runner:
        """Return the `solver`, or one for the box."""
        if not self.box:
            return self.solver(sinogram, operator, warn)
        return BoxSolver(sinogram, operator, self.algorithm, self.options, self.box, warn)

    def operator(self, projector: Projector) -> Operator:
        """Return that of a slice, unless the slice is too large to be worth building it."""
        self.check_size(projector.image_shape, projector.ray_count)
        narrowed = self.box and window_of(self.box, projector.image_shape)
        if narrowed and (views := Views.of_slice(projector)):
            return Projection(views, self.threads, ndim=2)  # too seldom used to store a matrix
        return cached_operator(projector, self.memory_bytes, self.threads)

    def _working(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return working_shape(self.box, shape) if self.box else shape
