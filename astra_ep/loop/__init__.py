"""The EP loop: checked input, state, one step, learning and the result."""

from astra_ep.loop.result import Result
from astra_ep.loop.solver import ConvergenceWarning, Solver

__all__ = ["ConvergenceWarning", "Result", "Solver"]
