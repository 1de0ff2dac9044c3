"""Operators whose rows join a few neighbouring pixels, and so multiply quickly as a whole."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from astra_ep.gaussians import Site
from astra_ep.operators.base import Operator
from astra_ep.operators.grid import Grid
from astra_ep.operators.terms import Term


class BoxMatrix(NamedTuple):
    """A symmetric matrix that acts on *boxes*: single-precision images, zero outside the mask."""

    add_product: Callable[[np.ndarray, np.ndarray], None]  # (x, out): out += matrix @ x
    diagonal: np.ndarray  # a box; an estimate will do


class LocalOperator(Operator):
    """An operator ``B`` on the pixels of ``grid``."""

    grid: Grid

    @abstractmethod
    def box_matrix(self, precision: np.ndarray) -> BoxMatrix:
        """Return ``B^T diag(precision) B``."""


def term_of(squares: LocalOperator) -> Term:
    """Return the term whose precision is ``S^T S``."""
    site = Site(*(np.broadcast_to(np.float32(value), squares.ray_count) for value in (1, 0)))
    return Term(squares, site, squares)
