"""Estimate what each engine costs, choose one, and refuse what would not fit."""

from typing import NamedTuple

import numpy as np

from astra_ep.engines.base import Engine
from astra_ep.engines.dense import DenseEngine
from astra_ep.engines.exact import ExactEngine
from astra_ep.engines.scalable import ScalableEngine
from astra_ep.operators import Grid, Operator

ENGINES: dict[str, type[Engine]] = {
    engine.name: engine for engine in (DenseEngine, ExactEngine, ScalableEngine)
}
_CHEAP = 1e9  # operations an iteration at which exact variances cost too little to forgo
_BEARABLE = 1e11  # the same where they decide the outcome, as for noiseless data


class Cost(NamedTuple):
    """Floating-point operations in one iteration, and peak bytes."""

    operations: float
    memory: float


def costs(pixels: int, rays: int, entries: int) -> dict[str, Cost]:
    """Estimate each engine's cost for a matrix with this many entries."""
    n, m = float(pixels), float(rays)
    fill = 3.5 * n * np.log2(n + 1)
    sparse = 12 * fill + 1200 * n  # the factor, its work space and the loop's arrays
    return {
        "dense": Cost(n**3, 25 * n**2 + 40 * entries),
        "exact": Cost(m * (16 * fill + 12 * entries) + m**3, sparse + 9 * m**2 + 40 * entries),
        "scalable": Cost(1000 * (fill + entries), sparse + 700 * m),
    }


def choose_engine(
    operator: Operator,
    grid: Grid,
    rays: int,
    allowed: tuple[str, ...],
    prefer_exact: bool,
    memory: float,
) -> type[Engine]:
    """Return the engine to use among ``allowed``, or raise before anything large is allocated."""
    pixels, stored = grid.size, operator.stored_entries is not None
    if grid.ndim != 2:
        if "dense" not in allowed:
            raise ValueError(f"engine: a {grid.ndim}D grid needs 'dense', got {allowed[0]!r}")
        allowed = ("dense",)
    elif not stored:
        if "scalable" not in allowed:
            raise ValueError(
                f"engine: {' or '.join(allowed)} needs the stored matrix, which is over the memory "
                "budget; use engine='scalable' or raise memory_budget"
            )
        allowed = ("scalable",)
    cost = costs(pixels, rays, operator.stored_entries or 0)
    # The budget steers the matrix out of memory, which is no reason to refuse a modest image.
    limits = dict.fromkeys(ENGINES, memory) | {"scalable": max(memory, 2**30)}
    fitting = [name for name in allowed if cost[name].memory <= limits[name]]
    if not fitting:
        name = min(allowed, key=lambda name: cost[name].memory)
        other = name != "scalable" and grid.ndim == 2
        cure = "use engine='scalable', bin the data" if other else "bin the data"
        error = (
            f"engine: '{name}' needs about {cost[name].memory / 2**30:.3g} GiB for {pixels} pixels "
            f"and {rays} rays, but the memory budget is {memory / 2**30:.3g} GiB; "
            f"{cure}, or raise memory_budget"
        )
        raise ValueError(error)
    effort = {name: cost[name].operations for name in fitting}
    if "scalable" in effort:
        effort["scalable"] = max(effort["scalable"], _BEARABLE if prefer_exact else _CHEAP)
    return ENGINES[min(effort, key=effort.__getitem__)]
