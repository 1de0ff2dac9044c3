"""The exact engine: a sparse factor of the priors and Woodbury's identity for the rays.

With ``B = diag(sqrt(ray_precision)) A`` and ``I + B K^-1 B^T = L L^T``, the covariance is
``K^-1 - V V^T`` for ``V = K^-1 B^T L^-T``. V is made a few columns at a time and never held.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from astra_ep.engines.base import Engine, Posterior
from astra_ep.engines.cholesky import GridFactor, GridMatrix, Stencil
from astra_ep.engines.triangular import inverse_columns
from astra_ep.gaussians import Marginal
from astra_ep.operators import Operator, StoredOperator, Term
from astra_ep.operators.filtered import unfiltered
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import aligned
from astra_ep.runtime.threads import blas_threads, current_pool

_BLOCK = 16  # right-hand sides solved side by side
_PARTS = 16  # fixed, so that any number of threads gives the same sums
_RESOLUTION = 1e-13  # of a difference of two variances, relative to the larger


class ExactEngine(Engine):
    """The dense engine's numbers in ``M N log N + M^3`` operations, for M rays on a 2D grid."""

    name = "exact"
    _transposed: tuple[Operator, np.ndarray, StoredOperator] | None = None

    @functools.cached_property
    def _stencil(self) -> Stencil:
        return Stencil(self.grid)

    @functools.cached_property
    def _factor(self) -> GridFactor:
        return GridFactor(self._stencil)

    def infer(self, terms: Sequence[Term], warm: Any = None) -> Posterior:
        matrix, priors, rays = self._stencil.split(terms)
        system, used = self._system(matrix, rays), rays.site.precision > 0
        shift = np.sum([term.shift() for term in priors], axis=0)
        target = rays.site.shift[used] / system.scale
        mean = system.solve(shift[:, None], target[:, None])[:, 0].copy()

        explained, leverage = system.explained(self._stencil.neighbours)
        pixel, edge = self._factor.variances()
        pixels = Marginal(mean, np.maximum(pixel - explained[:, 4], _RESOLUTION * pixel))
        edge = np.maximum(edge - explained[:, :4], _RESOLUTION * edge)
        projected = Marginal(unfiltered(rays.operator).forward(mean), np.zeros(len(used)))
        projected.variance[used] = leverage / rays.site.precision[used]
        return Posterior(
            terms=tuple(terms),
            marginals=self._stencil.marginals(terms, pixels, edge, projected),
            pixels=pixels,
            log_determinant=system.log_determinant,
        )

    def solve(self, posterior: Posterior, block: np.ndarray) -> np.ndarray:
        matrix, _, rays = self._stencil.split(posterior.terms)
        return self._system(matrix, rays).solve(block, 0.0)

    def sample(self, posterior: Posterior, count: int, rng: np.random.Generator) -> np.ndarray:
        # The rays' noise goes in as their target: as a shift, it would cancel to rounding errors.
        matrix, priors, rays = self._stencil.split(posterior.terms)
        system = self._system(matrix, rays)
        shift = np.sum([term.perturbations(count, rng) for term in priors], axis=0)
        return system.solve(shift, rng.standard_normal((len(system.scale), count)))

    def _system(self, matrix: GridMatrix, rays: Term) -> "_Woodbury":
        used, kept = rays.site.precision > 0, self._transposed
        if kept is None or kept[0] is not rays.operator or not np.array_equal(kept[1], used):
            by_ray = rays.operator.matrix().tocsr()[used].T
            kept = rays.operator, used, StoredOperator.from_matrix(by_ray, (used.sum(),))
        self._transposed = kept
        self._factor.update(matrix)
        return _Woodbury(self._factor, kept[2], np.sqrt(rays.site.precision[used]))


class _Woodbury:
    """``K + B^T B``, for the factor of K and ``B^T = transpose @ diag(scale)``."""

    def __init__(self, factor: GridFactor, transpose: StoredOperator, scale: np.ndarray) -> None:
        self._factor, self._transpose, self.scale = factor, transpose, scale
        count = len(scale)
        coupling = np.zeros((count, count), order="F")

        def fill(first: int) -> None:
            width = min(_BLOCK, count - first)
            block = self._project(self._solve_adjoint(np.eye(width, _BLOCK), first), first)
            coupling[first:, first : first + width] = block[:, :width]

        current_pool().map(fill, range(0, count, _BLOCK))
        coupling[np.diag_indices(count)] += 1
        with blas_threads(count):
            self._root, failed = linalg.lapack.dpotrf(coupling, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("the rays' covariance matrix is not positive definite")
        self.log_determinant = factor.log_determinant + 2 * float(
            np.log(self._root.diagonal()).sum()
        )

    def solve(self, shift: np.ndarray, target: np.ndarray | float) -> np.ndarray:
        """Return ``P^-1 (shift + B^T target)`` for blocks of any width."""
        count = shift.shape[1]
        prior = self._factor.solve(np.pad(np.asarray(shift, float), ((0, 0), (0, -count % 4))))
        misfit = -self._project(prior)
        misfit[:, :count] += target
        with blas_threads():
            rhs = linalg.cho_solve((self._root, True), misfit, check_finite=False)
        return (prior + self._solve_adjoint(rhs))[:, :count]

    def explained(self, neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``diag(V V^T)`` on each pixel's edges and itself, and ``diag(B P^-1 B^T)``."""
        count = len(self.scale)

        def part(index: int) -> tuple[np.ndarray, np.ndarray]:
            squares, inverse = np.zeros((len(neighbours), 5)), np.zeros(count)
            for first in range(index * _BLOCK, count, _PARTS * _BLOCK):
                block = aligned((min(first + _BLOCK, count), _BLOCK), float, 0)
                inverse_columns(self._root.T, first, block)
                inverse[: len(block)] += np.einsum("ij,ij->i", block, block)
                _add_squares(neighbours, self._solve_adjoint(block), squares)
            return squares, inverse

        parts = zip(*current_pool().map(part, range(_PARTS)), strict=True)
        squares, inverse = (functools.reduce(np.add, each) for each in parts)
        return squares, 1 - inverse

    def _solve_adjoint(self, block: np.ndarray, first: int = 0) -> np.ndarray:
        """Return ``K^-1 B^T y``, where y is ``block`` from ray ``first`` on and zero elsewhere."""
        rays = np.arange(first, first + len(block))
        scaled = self.scale[rays, None] * block
        return self._factor.solve(self._transpose.restricted(rays).forward_block(scaled))

    def _project(self, block: np.ndarray, first: int = 0) -> np.ndarray:
        """Return ``B block`` from ray ``first`` on."""
        rays = np.arange(first, len(self.scale))
        return self.scale[rays, None] * self._transpose.restricted(rays).adjoint_block(block)


@kernel
def _add_squares(neighbours: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Add each row's squared norm to ``out[:, 4]``, and its edges' to ``out[:, :4]``."""
    for pixel in range(len(x)):
        for direction in range(4):
            other, total = neighbours[pixel, direction], 0.0
            for rhs in range(_BLOCK):
                total += (x[other, rhs] - x[pixel, rhs]) ** 2
            out[pixel, direction] += total
        total = 0.0
        for rhs in range(_BLOCK):
            total += x[pixel, rhs] ** 2
        out[pixel, 4] += total
