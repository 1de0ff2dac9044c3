"""An algorithm with its options, in the form that the driver of volumes takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.ep import defaults
from astra_ep.ep.defaults import screening, sizes, volumes
from astra_ep.measurement.calibration.known import Known
from astra_ep.operators import Operator
from astra_ep.options import Options
from astra_ep.volumes.plan import Solver

_OF_THE_SCAN = (
    *("bounds", "mask", "ray_mask", "weights", "noise_model", "robust", "calibrate"),
    *("seed", "threads", "memory_budget"),
)


@dataclass(frozen=True)
class Recipe:
    """The `volumes.plan.SolverMaker` of every entry point."""

    algorithm: str
    options: Options

    @property
    def threads(self) -> int | None:
        return self.options.threads

    @property
    def memory_bytes(self) -> int:
        return self.options.memory_bytes

    @property
    def progress(self) -> bool | None:
        return self.options.progress

    @property
    def couple_slices(self) -> bool | None:
        return self.options.couple_slices

    @property
    def needs_slices(self) -> str:
        return volumes.needs_slices(self.options)

    @property
    def wish(self) -> Known:
        return screening.wish_of(self.options)

    def plain(self) -> Recipe:
        kept = {name: getattr(self.options, name) for name in _OF_THE_SCAN}
        return Recipe("EP_DIFF", Options(**kept, error_bars="none", progress=False))

    def option(self, name: str) -> Any:
        return getattr(self.options, name)

    def volume_bytes(self, shape: tuple[int, ...], rays: int) -> float:
        return sizes.volume_bytes(self.algorithm, self.options, shape, rays)

    def check_size(self, shape: tuple[int, ...], rays: int) -> None:
        sizes.check_size(self.algorithm, self.options, shape, rays)

    def changed(self, **options: Any) -> Recipe:
        return replace(self, options=replace(self.options, **options))

    def solver(
        self, sinogram: np.ndarray, operator: Operator, warn: Callable[[Warning], None]
    ) -> Solver:
        return defaults.make_solver(sinogram, operator, self.algorithm, self.options, warn)
