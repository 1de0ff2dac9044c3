"""The terms that join only neighbouring pixels of a 2D grid, summed into one matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from astra_ep.gaussians import Marginal
from astra_ep.operators import Differences, Grid, Identity, Operator, Term
from astra_ep.operators.local import LocalOperator

STEPS = ((0, 1), (1, 0), (1, 1), (1, -1))
"""The (row, column) step of a pixel's four edges: right, down, down-right and down-left."""


class GridMatrix(NamedTuple):
    """``K = diag(pixel) + R^T diag(edge) R``, with ``edge`` of shape (pixels, 4)."""

    pixel: np.ndarray
    edge: np.ndarray


class Stencil:
    """The eight neighbours of each pixel.

    Attributes
    ----------
    neighbours : (pixels, 8) array
        The pixel at the end of each of `STEPS`, then of each reversed step. A step that leaves
        the mask leads back to its own pixel.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        steps = STEPS + tuple((-down, -right) for down, right in STEPS)
        self.neighbours = np.stack([grid.neighbours(step) for step in steps], axis=1)
        self._slots: dict[Operator, np.ndarray] = {}

    @staticmethod
    def holds(operator: Operator) -> bool:
        """Return whether an operator's rows are pixels, or join neighbours."""
        if isinstance(operator, Differences):
            return set(operator.steps) <= set(STEPS)
        return isinstance(operator, Identity | LocalOperator)

    def split(self, terms: Sequence[Term]) -> tuple[GridMatrix, list[Term], Term]:
        """Return the matrix of the terms that the stencil holds, those terms, and the rays'."""
        local = [term for term in terms if self.holds(term.operator)]
        others = [term for term in terms if not self.holds(term.operator)]
        if len(others) != 1:
            raise ValueError(
                "engine: this one takes priors on pixels and their neighbours only, got "
                f"{len(others) - 1} on other terms; use engine='dense'"
            )
        pixel, edge = np.zeros(self.grid.size), np.zeros((self.grid.size, 4))
        for operator, site, _ in local:
            if isinstance(operator, Differences):
                edge.reshape(-1)[self._slots_of(operator)] += site.precision
            elif isinstance(operator, Identity):
                pixel += site.precision
            else:  # any quadratic form of a cell's differences is a sum over its six edges
                rows, own = operator.matrix(), np.arange(self.grid.size)[:, None]
                whole = (rows.T @ sparse.diags(site.precision) @ rows).tocsr()
                ends = self.neighbours[:, :4]
                edge -= whole[own, ends].toarray() * (ends != own)
        return GridMatrix(pixel, edge), local, others[0]

    def marginals(
        self, terms: Sequence[Term], pixels: Marginal, edge_variance: np.ndarray, rays: Marginal
    ) -> tuple[Marginal, ...]:
        """Return the marginal of each term, from (pixels, 4) variances of the edges."""

        def marginal(operator: Operator) -> Marginal:
            if isinstance(operator, Differences):
                variance = edge_variance.take(self._slots_of(operator))
                return Marginal(operator.forward(pixels.mean), variance)
            if isinstance(operator, LocalOperator):
                return Marginal(*np.empty((2, 0)))
            return pixels if self.holds(operator) else rays

        return tuple(marginal(term.operator) for term in terms)

    def _slots_of(self, differences: Differences) -> np.ndarray:
        """Return the place of each edge in a flattened (pixels, 4) array."""
        if differences not in self._slots:
            self._slots[differences] = np.concatenate(
                [
                    4 * np.flatnonzero(present[self.grid.mask]) + STEPS.index(step)
                    for step, present in zip(differences.steps, differences.present, strict=True)
                ]
            )
        return self._slots[differences]
