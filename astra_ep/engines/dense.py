"""The dense engine: invert the whole precision matrix, in N^3 operations."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from astra_ep.engines.base import Engine, Gaussian, Posterior
from astra_ep.gaussians import Marginal
from astra_ep.runtime.threads import blas_threads

_ROWS_AT_ONCE = 512


class DenseEngine(Engine):
    """The reference engine, and the only one that takes sites on linear transforms."""

    name = "dense"
    transforms: Sequence[sparse.csr_matrix] = ()
    """A matrix over the grid's pixels for each of ``Gaussian.transforms``."""

    _gram: tuple[np.ndarray, np.ndarray] | None = None

    @functools.cached_property
    def _matrix(self) -> sparse.csr_matrix:
        return self._masked_matrix()

    def infer(self, gaussian: Gaussian, warm: Any = None) -> Posterior:
        shift = self._prior_shift(gaussian) + self._matrix.T @ (gaussian.ray_precision * self.data)
        for transform, site in zip(self.transforms, gaussian.transforms, strict=True):
            shift += transform.T @ site.shift
        prior = self._prior_precision(gaussian)
        with blas_threads(self.pool.size, self.grid.size):
            root = self._root(gaussian, prior)
            log_determinant = 2 * np.log(root.diagonal()).sum()
            mean = linalg.cho_solve((root, True), shift, check_finite=False)
            lower = linalg.lapack.dpotri(root, lower=1, overwrite_c=1)[0]

        def covariance(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            return lower[np.maximum(i, j), np.minimum(i, j)]

        variance, ends = lower.diagonal().copy(), self.grid.neighbours[:, :4]
        crossed = covariance(np.arange(self.grid.size)[:, None], ends)
        return Posterior(
            pixels=Marginal(mean, variance),
            edges=Marginal(
                self.grid.differences(mean), variance[:, None] + variance[ends] - 2 * crossed
            ),
            residual=self.data - self._matrix @ mean,
            freedom=float(self.grid.size - (prior.data * covariance(prior.row, prior.col)).sum()),
            log_determinant=float(log_determinant),
            transforms=tuple(
                Marginal(transform @ mean, _row_variances(transform, lower))
                for transform in self.transforms
            ),
        )

    def sample(
        self, gaussian: Gaussian, posterior: Posterior, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        white = rng.standard_normal((self.grid.size, count))
        with blas_threads(self.pool.size, self.grid.size):
            root = self._root(gaussian, self._prior_precision(gaussian))
            return linalg.solve_triangular(root, white, trans="T", lower=True)

    def variance_along(self, gaussian: Gaussian, posterior: Posterior, vector: np.ndarray) -> float:
        with blas_threads(self.pool.size, self.grid.size):
            root = self._root(gaussian, self._prior_precision(gaussian))
            return float(np.square(linalg.solve_triangular(root, vector, lower=True)).sum())

    def _prior_precision(self, gaussian: Gaussian) -> sparse.coo_matrix:
        total = sparse.diags(gaussian.pixels.precision)
        matrices = (self.grid.difference_matrix(), *self.transforms)
        for matrix, site in zip(matrices, (gaussian.edges, *gaussian.transforms), strict=True):
            total = total + matrix.T @ sparse.diags(site.precision.ravel()) @ matrix
        return total.tocsr().tocoo()

    def _root(self, gaussian: Gaussian, prior: sparse.coo_matrix) -> np.ndarray:
        """Return the lower Cholesky factor of P, reusing A^T A while only its scale changes."""
        scale = gaussian.ray_precision.max()
        weights = gaussian.ray_precision / scale
        if self._gram is None or not np.array_equal(weights, self._gram[0]):
            gram = self._matrix.T @ sparse.diags(weights) @ self._matrix
            self._gram = weights, gram.toarray(order="F")
        precision = scale * self._gram[1]
        precision[prior.row, prior.col] += prior.data
        return linalg.cholesky(precision, lower=True, overwrite_a=True, check_finite=False)


def _row_variances(transform: sparse.csr_matrix, lower: np.ndarray) -> np.ndarray:
    """Return ``diag(T S T^T)`` from the lower triangle of S, with zeros above it."""
    halves = [
        np.asarray(rows.multiply(rows @ lower.T).sum(1)).ravel()
        for first in range(0, transform.shape[0], _ROWS_AT_ONCE)
        for rows in [transform[first : first + _ROWS_AT_ONCE]]
    ]
    return 2 * np.concatenate(halves) - transform.power(2) @ lower.diagonal()
