"""Estimate what each engine costs, choose one, and refuse what would not fit."""

from typing import NamedTuple

import numpy as np

from astra_ep.engines.base import Engine
from astra_ep.engines.dense import DenseEngine
from astra_ep.engines.exact import ExactEngine
from astra_ep.engines.iterative import IterativeEngine
from astra_ep.operators import Grid, Operator

ENGINES: dict[str, type[Engine]] = {
    engine.name: engine for engine in (DenseEngine, ExactEngine, IterativeEngine)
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
        "scalable": Cost(100 * (30 * n + entries), 290 * n + 50 * m),
    }


def suited(allowed: tuple[str, ...], ndim: int) -> tuple[str, ...]:
    """Return those of the allowed engines that may be chosen for a grid of this dimension."""
    if not (found := tuple(name for name in allowed if name != "exact" or ndim == 2)):
        raise ValueError(f"engine: a {ndim}D grid needs 'scalable' or 'dense', got {allowed[0]!r}")
    return found


def affordable(
    allowed: tuple[str, ...], pixels: int, ndim: int, rays: int, entries: int, memory: float
) -> dict[str, Cost]:
    """Return the cost of each allowed engine that fits in memory, or raise if none does.

    What the iterative one takes for a volume depends on the priors, and is judged with those.
    """
    cost = {name: each for name, each in costs(pixels, rays, entries).items() if name in allowed}
    # The budget steers the matrix out of memory, which is no reason to refuse a modest image.
    limits = dict.fromkeys(ENGINES, memory) | {
        "scalable": max(memory, 2**28) if ndim < 3 else np.inf
    }
    if fitting := {name: each for name, each in cost.items() if each.memory <= limits[name]}:
        return fitting
    name = min(cost, key=lambda name: cost[name].memory)
    other = "leave the engine to its default, " if name in ("dense", "exact") else ""
    raise ValueError(
        f"engine: '{name}' needs about {cost[name].memory / 2**30:.3g} GiB for {pixels} pixels "
        f"and {rays} rays, but the memory budget is {memory / 2**30:.3g} GiB; "
        f"{other}bin the data, or raise memory_budget"
    )


def choose_engine(
    operator: Operator,
    grid: Grid,
    rays: int,
    allowed: tuple[str, ...],
    prefer_exact: bool,
    memory: float,
) -> type[Engine]:
    """Return the engine to use among ``allowed``, or raise before anything large is allocated."""
    allowed = suited(allowed, grid.ndim)
    if operator.stored_entries is None:
        matrix_free = tuple(name for name in allowed if name == "scalable")
        if grid.ndim == 2 and not matrix_free:
            raise ValueError(
                f"engine: {' or '.join(allowed)} needs the stored matrix, which is too large; "
                "use engine='scalable', bin the data or raise memory_budget"
            )
        allowed = matrix_free or allowed
    fitting = affordable(allowed, grid.size, grid.ndim, rays, operator.stored_entries or 0, memory)
    least = {"scalable": _BEARABLE if prefer_exact else _CHEAP}
    return ENGINES[min(fitting, key=lambda name: max(fitting[name].operations, least.get(name, 0)))]
