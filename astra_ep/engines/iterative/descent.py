"""Conjugate gradients, as one function of a matrix and a preconditioner."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from astra_ep.engines.iterative import boxes

_UNDERFLOW, _NEAR_ONE = 1e-6, 0.75


class Effort(NamedTuple):
    """A solve ends after ``steps``, or once two steps are shorter than ``stall`` of the path.

    From the ``trusted`` step on it also ends on a length near one, which shows that the
    preconditioner has done the solving, provided that the solution `fits`.
    """

    steps: int
    stall: float
    trusted: float = math.inf
    fits: Callable[[], bool] = lambda: True

    def spent(self, strides: Sequence[Any], length: Any) -> bool:
        """Return whether to stop after these strides, of which the last had this length."""
        stalled = max(strides[-2:]) < self.stall * sum(strides)
        solved = len(strides) >= self.trusted and _NEAR_ONE < length < 1 / _NEAR_ONE
        return bool(len(strides) >= self.steps or stalled or (solved and self.fits()))


class Direction(NamedTuple):
    """What a matrix ``P`` does along ``d``. The last step is spared the ``product``."""

    curvature: Any  # d' P d
    product: Callable[[], Any]  # P d
    taken: Callable[[Any], Any] = lambda length: None  # is told the step's length


def conjugate_gradients(
    along: Callable[[Any], Direction],
    precondition: Callable[[Any], Any],
    x: Any,
    residual: Any,
    effort: Effort,
    algebra: Any = boxes,
) -> Any:
    """Return ``x`` after some steps, given its residual. Both may be overwritten.

    With Polak and Ribiere's update the preconditioner may itself be a rough solve. ``algebra``
    has the `dot` and `combine` of `boxes`; training passes those of its tensors.
    """
    direction = precondition(residual)
    energy, strides = algebra.dot(residual, direction), []
    while energy > 0:
        curvature, product, taken = along(direction)
        if not curvature > _UNDERFLOW * energy:  # nothing is left to solve
            break
        length = energy / curvature
        x = algebra.combine(length, direction, x, x)
        taken(length)
        strides.append(length * algebra.dot(direction, direction) ** 0.5)
        if effort.spent(strides, length):
            break
        change = product()
        del product, taken
        residual = algebra.combine(-length, change, residual, residual)
        smoothed = precondition(residual)
        turn, energy = -algebra.dot(smoothed, change) / curvature, algebra.dot(residual, smoothed)
        direction = algebra.combine(turn, direction, smoothed, direction)
        del smoothed, change
    return x
