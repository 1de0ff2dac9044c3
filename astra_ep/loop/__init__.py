"""EP itself: the model, its start, one step, the stopping test, the driver and the result."""

from astra_ep.loop.result import Result
from astra_ep.loop.solver import Solver
from astra_ep.loop.status import ConvergenceWarning

__all__ = ["ConvergenceWarning", "Result", "Solver"]
