"""Linear maps from pixels to rays, to differences or to anything else, and the grid of pixels."""

from astra_ep.operators.base import Identity, Operator
from astra_ep.operators.differences import Differences
from astra_ep.operators.grid import Grid
from astra_ep.operators.stored import StoredOperator
from astra_ep.operators.terms import Term

__all__ = ["Differences", "Grid", "Identity", "Operator", "StoredOperator", "Term"]
