"""An algorithm with its options: all that hosts and volumes know of the solver."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.ep import defaults
from astra_ep.ep.defaults import screening, sizes
from astra_ep.ep.solver import Solver
from astra_ep.measurement.calibration.known import Known
from astra_ep.operators import Operator
from astra_ep.options import Options

_BYTES_A_PIXEL = 3000  # of a small slice, apart from its matrix
_LARGE = 2**16  # pixels, beyond which a slice takes as much as a thin slab
_OF_THE_SCAN = (
    *("bounds", "mask", "ray_mask", "weights", "noise_model", "robust", "calibrate"),
    *("seed", "threads", "memory_budget"),
)


@dataclass(frozen=True)
class Recipe:
    """It pickles, since it travels to Dask's workers."""

    algorithm: str
    options: Options

    @property
    def threads(self) -> int | None:
        return self.options.threads

    @property
    def memory_bytes(self) -> int:
        return self.options.memory_bytes

    @property
    def flaws(self) -> Known:
        """What the option ``calibrate`` stands for."""
        return screening.wish_of(self.options)

    def plain(self) -> Recipe:
        """Return the default algorithm, with only the options that describe the scan."""
        kept = {name: getattr(self.options, name) for name in _OF_THE_SCAN}
        return Recipe("EP_DIFF", Options(**kept, error_bars="none", progress=False))

    def volume_bytes(self, shape: tuple[int, ...], rays: int) -> float:
        """Estimate the peak memory of the reconstruction of a volume."""
        return sizes.volume_bytes(self.algorithm, self.options, shape, rays)

    def task_bytes(self, shape: tuple[int, ...], rays: int) -> float:
        """Estimate that of a slab, or of a slice on its own."""
        if len(shape) == 3:
            return self.volume_bytes(shape, rays)
        small = _BYTES_A_PIXEL * min(math.prod(shape), _LARGE)
        return max(small, self.volume_bytes((2, *shape), rays))

    def check_size(self, shape: tuple[int, ...], rays: int) -> None:
        """Raise if no reconstruction of this size can fit the budget."""
        sizes.check_size(self.algorithm, self.options, shape, rays)

    def changed(self, **options: Any) -> Recipe:
        """Return a copy with other values of these options."""
        return replace(self, options=replace(self.options, **options))

    def solver(
        self, sinogram: np.ndarray, operator: Operator, warn: Callable[[Warning], None]
    ) -> Solver:
        """Check the input, and return a solver that gives its warnings to `warn`."""
        return defaults.make_solver(sinogram, operator, self.algorithm, self.options, warn)
