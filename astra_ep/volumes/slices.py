"""One slice of a volume, in TomoPy's geometry: the unit of work of a thread or a Dask worker."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import astra
import numpy as np

from astra_ep.geometry import operator_for
from astra_ep.loop import ConvergenceWarning
from astra_ep.operators import Operator
from astra_ep.options import Options

CONVERGED, UNCONVERGED, NO_DATA, FAILED = "converged", "unconverged", "no data", "failed"


@dataclass(frozen=True)
class Plan:
    """What all slices of a volume have in common.

    The axis is at the middle of the grid. The grid is `shape` with `padding` more pixels on
    every side, which are cropped from the result. Zero `iterations` run to convergence.
    """

    make_solver: Callable[..., Any]
    theta: np.ndarray
    shape: tuple[int, int]
    algorithm: str
    options: Options
    iterations: int = 0
    padding: int = 0


@dataclass(frozen=True)
class Task:
    """One slice to reconstruct. Column k of its sinogram is k + 0.5 - center from the axis."""

    index: int
    sinogram: np.ndarray
    center: float
    initial: np.ndarray | None = None


@dataclass(frozen=True)
class Slice:
    """A finished slice. Its images are NaN if its status is NO_DATA or FAILED.

    `notes` holds the warnings that it gave, or the reason why it has no image.
    """

    index: int
    status: str
    mean: np.ndarray
    std: np.ndarray
    labels: np.ndarray | None = None
    iterations: int = 0
    parameters: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def solve(plan: Plan, task: Task) -> Slice:
    """Reconstruct a slice. Its own failure is marked; a mistake in the plan is raised."""
    if not np.isfinite(task.sinogram).any():
        return marked(plan, task.index, NO_DATA, "Every ray is NaN or infinite.")
    operator = _operator(plan, task)
    raised: list[Warning] = []
    try:
        options = plan.options
        if task.initial is not None:
            options = replace(options, initial=task.initial)
        solver = plan.make_solver(task.sinogram, operator, plan.algorithm, options, raised.append)
        result = solver.run(plan.iterations)
        images = result.mean, result.std, result.labels
    except Exception as error:
        # Options that do not suit even an empty sinogram would fail every slice alike.
        empty = np.zeros_like(task.sinogram)
        plan.make_solver(empty, operator, plan.algorithm, plan.options, raised.append)
        return marked(plan, task.index, FAILED, f"{type(error).__name__}: {error}")
    crop = tuple(slice(plan.padding, plan.padding + side) for side in plan.shape)
    mean, std, labels = (None if image is None else image[crop] for image in images)
    assert mean is not None and std is not None
    return Slice(
        task.index,
        CONVERGED if result.converged else UNCONVERGED,
        mean.astype(np.float32),
        std.astype(np.float32),
        None if labels is None else labels.astype(np.int16),
        result.iterations,
        result.parameters,
        tuple(str(note) for note in raised if not isinstance(note, ConvergenceWarning)),
    )


def marked(plan: Plan, index: int, status: str, reason: str) -> Slice:
    """Return a slice that has no image."""
    blank = np.full(plan.shape, np.nan, np.float32)
    return Slice(index, status, blank, blank, notes=(reason,))


def _operator(plan: Plan, task: Task) -> Operator:
    columns = task.sinogram.shape[1]
    views = astra.create_proj_geom("parallel", 1.0, columns, plan.theta)
    geometry = astra.geom_postalignment(views, columns / 2 - task.center)
    grid = astra.create_vol_geom(*(side + 2 * plan.padding for side in plan.shape))
    options = plan.options
    return operator_for(geometry, grid, memory_bytes=options.memory_bytes, threads=options.threads)
