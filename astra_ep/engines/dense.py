"""The dense engine: invert the whole precision matrix, in N^3 operations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from astra_ep.engines.base import Engine, Posterior
from astra_ep.gaussians import Marginal
from astra_ep.operators import Grid, Operator, Term
from astra_ep.operators.filtered import unfiltered
from astra_ep.runtime.threads import blas_threads

_ROWS_AT_ONCE = 512
_SHORT_ROW = 8  # entries, up to which looking up their covariances beats a matrix product


class DenseEngine(Engine):
    """The reference engine, for any terms in any dimension."""

    name = "dense"

    def __init__(self, grid: Grid, seed: int = 0) -> None:
        super().__init__(grid, seed)
        self._rows: dict[Operator, _Rows] = {}

    def infer(self, terms: Sequence[Term], warm: Any = None) -> Posterior:
        shift = np.sum([term.shift() for term in terms], axis=0)
        with blas_threads(self.grid.size):
            root = self._root(terms)
            log_determinant = 2 * np.log(root.diagonal()).sum()
            mean = linalg.cho_solve((root, True), shift, check_finite=False)
            lower = linalg.lapack.dpotri(root, lower=1, overwrite_c=1)[0]
        rows = [self._rows[term.operator] for term in terms]
        return Posterior(
            terms=tuple(terms),
            marginals=tuple(
                Marginal(unfiltered(term.operator).forward(mean), each.variances(lower))
                for term, each in zip(terms, rows, strict=True)
            ),
            pixels=Marginal(mean, lower.diagonal().copy()),
            log_determinant=float(log_determinant),
        )

    def solve(self, posterior: Posterior, block: np.ndarray) -> np.ndarray:
        with blas_threads(self.grid.size):
            return linalg.cho_solve((self._root(posterior.terms), True), block, check_finite=False)

    def _root(self, terms: Sequence[Term]) -> np.ndarray:
        """Return the lower Cholesky factor of P."""
        self._rows = {
            operator: self._rows.get(operator) or _Rows(operator) for operator, *_ in terms
        }
        precision = np.zeros((self.grid.size,) * 2, order="F")
        for term in terms:
            self._rows[term.operator].add_gram(term.site.precision, precision)
        return linalg.cholesky(precision, lower=True, overwrite_a=True, check_finite=False)


class _Rows:
    """An operator's matrix ``B``."""

    def __init__(self, operator: Operator) -> None:
        self.matrix = sparse.csr_matrix(operator.matrix())
        self._lengths = np.diff(self.matrix.indptr)
        self._short = self._lengths.max(initial=0) <= _SHORT_ROW
        self._gram: tuple[np.ndarray, np.ndarray] | None = None

    def add_gram(self, precision: np.ndarray, out: np.ndarray) -> None:
        """``out += B^T diag(precision) B``. A full one is kept while only its scale changes."""
        if self._short:
            gram = (self.matrix.T @ sparse.diags(precision) @ self.matrix).tocoo()
            out[gram.row, gram.col] += gram.data
            return
        scale = abs(precision).max() or 1.0
        weights = precision / scale
        if self._gram is None or not np.array_equal(weights, self._gram[0]):
            gram = self.matrix.T @ sparse.diags(weights) @ self.matrix
            self._gram = weights, gram.toarray(order="F")
        linalg.blas.daxpy(self._gram[1].T.ravel(), out.T.ravel(), a=scale)

    def variances(self, lower: np.ndarray) -> np.ndarray:
        """Return ``diag(B S B^T)`` from the lower triangle of S, with zeros above it."""
        matrix = self.matrix
        if self._short:
            filled = np.arange(self._lengths.max(initial=0)) < self._lengths[:, None]
            pixels, values = np.zeros(filled.shape, int), np.zeros(filled.shape)
            pixels[filled], values[filled] = matrix.indices, matrix.data
            crossed = lower[pixels[:, :, None], pixels[:, None, :]]
            halves = np.einsum("ri,rij,rj->r", values, crossed, values)
        else:
            blocks = (
                matrix[k : k + _ROWS_AT_ONCE] for k in range(0, len(self._lengths), _ROWS_AT_ONCE)
            )
            halves = np.concatenate([rows.multiply(rows @ lower.T).sum(1).A1 for rows in blocks])
        return 2 * halves - matrix.power(2) @ lower.diagonal()
