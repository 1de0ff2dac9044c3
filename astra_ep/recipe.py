"""An algorithm with its options, in the form that the driver of volumes takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep import presets
from astra_ep.operators import Operator
from astra_ep.options import Options
from astra_ep.volumes.plan import Solver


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
    def callback(self) -> Callable[..., Any] | None:
        return self.options.callback

    def changed(self, **options: Any) -> Recipe:
        return replace(self, options=replace(self.options, **options))

    def solver(
        self, sinogram: np.ndarray, operator: Operator, warn: Callable[[Warning], None]
    ) -> Solver:
        return presets.make_solver(sinogram, operator, self.algorithm, self.options, warn)
