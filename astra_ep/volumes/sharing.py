"""Parameters that are learned on one slice and held fixed on all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.volumes.plan import Plan
from astra_ep.volumes.runner import run_tasks
from astra_ep.volumes.slices import CONVERGED, UNCONVERGED, Slice, Task

_CANDIDATES = 9


@dataclass(frozen=True)
class Shared:
    """Parameters, and the index of the slice that they were learned on."""

    parameters: dict[str, Any]
    index: int

    def applied_to(self, plan: Plan) -> Plan:
        """Return the plan with the parameters held fixed."""
        note = f"The parameters were learned on slice {self.index}, and held fixed."
        return replace(plan.with_options(parameters=self.parameters), notes=(*plan.notes, note))


def candidates(count: int) -> list[int]:
    """Return a few evenly spread indices below `count`, among which to pick a typical slice."""
    chosen = min(count, _CANDIDATES)
    return [(2 * k + 1) * count // (2 * chosen) for k in range(chosen)]


def signal(task: Task) -> float:
    """Return the sum of the magnitudes of a task's finite rays."""
    return float(abs(task.sinogram[np.isfinite(task.sinogram)]).sum(dtype=float))


def learn_parameters(plan: Plan, tasks: Sequence[Task], client: Any = None) -> Shared:
    """Learn on the task with the most signal or, if that ends badly, on the next."""
    tried: list[Slice] = []
    for task in sorted(filter(signal, tasks), key=signal, reverse=True):
        run_tasks(replace(plan, iterations=0), [task], 1, tried.append, client=client)
        if tried[-1].status in (CONVERGED, UNCONVERGED):
            return Shared(tried[-1].parameters, task.index)
    if not tried:
        raise ValueError(
            f"There are no parameters to share: slice {tasks[0].index} is empty. "
            "Name a slice that shows the object."
        )
    first, others = tried[0], ", nor has any other that was tried" if len(tried) > 1 else ""
    raise ValueError(
        f"Slice {first.index} {first.status} and has no parameters to share{others}. {first.reason}"
    )
