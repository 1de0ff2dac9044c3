"""From an algorithm's name and the options to a solver."""

from collections.abc import Callable
from typing import Any

from astra_ep.loop import Solver
from astra_ep.operators import Operator
from astra_ep.options import Options


def make_solver(
    sinogram: Any,
    operator: Operator,
    algorithm: str = "EP_DIFF",
    options: Options | None = None,
    warn: Callable[[Warning], None] | None = None,
) -> Solver:
    """Check the input and return a solver that has done no iteration yet."""
    return Solver(sinogram, operator, algorithm, options, warn)
