"""The scalable engine: conjugate gradients for the mean, a sparse surrogate for the variances.

The surrogate replaces the rays' dense term ``A^T diag(precision) A`` by its diagonal times a
``gram_scale``, set so that both fix the same number of degrees of freedom. Its sparse factor gives
the variances and preconditions the solve. Random probes that count the degrees of freedom ride
beside the mean in its solve.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from astra_ep.engines import vectors
from astra_ep.engines.base import Engine, Posterior
from astra_ep.engines.cholesky import GridFactor, GridMatrix, Stencil
from astra_ep.engines.coarse_grid import CoarseGridCorrection
from astra_ep.gaussians import Marginal
from astra_ep.operators import Grid, StoredOperator, Term
from astra_ep.operators.filtered import unfiltered
from astra_ep.runtime.simd import LANES, aligned
from astra_ep.runtime.threads import map_spans

LARGE_IMAGE = 40_000
"""Pixels from which a coarse start pays. It settles the broad features, which converge most
slowly, so a large image's own solves can be looser."""
_FIRST_GRAM_SCALE = 0.4
_STEP_REDUCTION, _LOOSE_REDUCTION, _STEP_LIMIT = 0.06, 0.25, 40  # of the error, in one iteration
_FULL_REDUCTION, _FULL_LIMIT = 1e-4, 400
_CORRECTION_REDUCTION = 0.02
_POOLING = 3.0  # pixels over which samples correct the variances


class Warm(NamedTuple):
    """The mean and probe solutions, and the surrogate's scale for the next iteration."""

    solutions: np.ndarray
    gram_scale: float


class ScalableEngine(Engine):
    """Approximate variances on a 2D grid, with no dense matrix of pixels or rays.

    ``use_coarse_correction`` halves the steps of a solve. It does not suit a loose prior, under
    which pixels flip on and off their bounds in whole patches unless broad features lag behind.
    """

    name = "scalable"
    exact = False
    least_noise = 5e-4

    def __init__(self, grid: Grid, seed: int = 0, use_coarse_correction: bool = True) -> None:
        super().__init__(grid, seed)
        self._use_coarse_correction = use_coarse_correction
        self._correction: CoarseGridCorrection | None = None

    @functools.cached_property
    def _stencil(self) -> Stencil:
        return Stencil(self.grid)

    @functools.cached_property
    def _factor(self) -> GridFactor:
        return GridFactor(self._stencil)

    def warm_start(self, mean: np.ndarray) -> Warm:
        return Warm(_block(mean[:, None]), _FIRST_GRAM_SCALE)

    def infer(self, terms: Sequence[Term], warm: Any = None) -> Posterior:
        start, gram_scale = warm or self.warm_start(np.zeros(self.grid.size))
        matrix, priors, rays = self._stencil.split(terms)
        diagonal_gram = self._update_surrogate(matrix, rays, gram_scale)
        variance, edge_variance = self._factor.variances()

        precision, probed = rays.site.precision, slice(1, rays.operator.block_width)
        signs = np.random.default_rng(self.seed).choice([-1, 1], (len(precision), probed.stop - 1))
        rhs = _block(np.c_[rays.site.shift, np.sqrt(precision)[:, None] * signs])
        shift = np.sum([term.shift() for term in priors], axis=0)
        reduction = _LOOSE_REDUCTION if self.grid.size >= LARGE_IMAGE else _STEP_REDUCTION
        if not start[:, 1].any():  # the probes start from zero
            reduction /= 2
        solutions, projected = self._conjugate_gradients(
            matrix, rays, _block(shift[:, None]), rhs, start, reduction, _STEP_LIMIT
        )
        data_dof = max(float(vectors.dot(rhs, projected)[probed].mean()), 1e-6)

        pixels, used = Marginal(solutions[:, 0].astype(float), variance), precision > 0
        projection = Marginal(projected[:, 0].astype(float), np.zeros(len(used)))
        projection.variance[used] = data_dof / used.sum() / precision[used]  # even leverage
        # The surrogate's count grows more slowly than its scale, hence the bolder step.
        ratio = np.clip(data_dof / (diagonal_gram * variance).sum(), 0.25, 4)
        return Posterior(
            terms=tuple(terms),
            marginals=self._stencil.marginals(terms, pixels, edge_variance.clip(0), projection),
            pixels=pixels,
            log_determinant=self._factor.log_determinant,
            warm=Warm(solutions, min(1.0, gram_scale * ratio**1.2)),
        )

    def solve(
        self, posterior: Posterior, block: np.ndarray, reduction: float = _FULL_REDUCTION
    ) -> np.ndarray:
        matrix, _, rays = self._stencil.split(posterior.terms)
        self._update_surrogate(matrix, rays, posterior.warm.gram_scale)
        parts = [
            self._solve_afresh(matrix, rays, _block(block[:, first : first + LANES]), reduction)
            for first in range(0, block.shape[1], LANES)
        ]
        return np.hstack(parts)[:, : block.shape[1]].astype(float)

    def rough_solve(self, posterior: Posterior, block: np.ndarray) -> np.ndarray:
        return self.solve(posterior, block, _CORRECTION_REDUCTION / 2)

    def final_variance(self, posterior: Posterior) -> np.ndarray:
        """Correct the surrogate's variances by the local spread of true posterior samples.

        The surrogate is blind to direction, so it misses a wedge of unmeasured angles. Its own
        samples, made from the same prior noise, cancel most of the sampling error.
        """
        matrix, priors, rays = self._stencil.split(posterior.terms)
        rng, count = np.random.default_rng([self.seed, 1]), rays.operator.block_width
        diagonal_gram = self._update_surrogate(matrix, rays, posterior.warm.gram_scale)
        prior = sum(term.perturbations(count, rng, np.float32) for term in priors)
        white = rng.standard_normal((self.grid.size, count), np.float32)
        surrogate = self._factor.solve(_block(prior + np.sqrt(diagonal_gram)[:, None] * white))
        shift = _block(prior + rays.perturbations(count, rng, np.float32))
        true = self._solve_afresh(matrix, rays, shift, _CORRECTION_REDUCTION)
        variance = posterior.pixels.variance
        true, surrogate = (
            self.grid.local_mean(np.square(draws).sum(1) / variance, _POOLING)
            for draws in (true, surrogate)
        )
        return variance * true / surrogate

    def _update_surrogate(self, matrix: GridMatrix, rays: Term, gram_scale: float) -> np.ndarray:
        """Factor the surrogate, and return the diagonal that stands in for the rays."""
        operator, precision = unfiltered(rays.operator), rays.site.precision
        diagonal_gram = gram_scale * operator.gram_diagonal(precision)
        self._factor.update(GridMatrix(matrix.pixel + diagonal_gram, matrix.edge))
        if self._use_coarse_correction and isinstance(operator, StoredOperator):
            self._correction = self._correction or CoarseGridCorrection(
                operator, self.grid, precision
            )
            self._correction.update(matrix, precision, diagonal_gram)
        return diagonal_gram

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        smoothed = self._factor.solve(residual)
        if self._correction:
            self._correction.add_to(smoothed, residual)
        return smoothed

    def _solve_afresh(
        self, matrix: GridMatrix, rays: Term, shift: np.ndarray, reduction: float
    ) -> np.ndarray:
        rhs = np.zeros((rays.operator.ray_count, LANES), np.float32)
        return self._conjugate_gradients(
            matrix, rays, shift, rhs, 0 * shift, reduction, _FULL_LIMIT
        )[0]

    def _conjugate_gradients(
        self,
        matrix: GridMatrix,
        rays: Term,
        shift: np.ndarray,
        rhs: np.ndarray,
        start: np.ndarray,
        reduction: float,
        limit: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve ``P x = shift + A^T rhs`` for each column; return x and A x."""
        operator, neighbours = rays.operator, self._stencil.neighbours
        ray_precision = np.repeat(rays.site.precision.astype(np.float32), LANES).reshape(-1, LANES)
        weights = [each.astype(np.float32) for each in matrix]

        def product(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            out = operator.adjoint_block(aligned(y.shape, np.float32, y))
            map_spans(
                lambda *span: vectors.add_grid_product(neighbours, *weights, *span, x, out), len(x)
            )
            return out

        x = aligned(start.shape, np.float32, start)
        projected = operator.forward_block(x)
        residual = product(x, ray_precision * projected - rhs)
        np.subtract(shift, residual, out=residual)
        direction = self._precondition(residual)
        energy = vectors.dot(residual, direction)
        descents = []  # how far each step lowers the quadratic that the first solution minimises
        for _ in range(limit):
            moved = operator.forward_block(direction)
            change = product(direction, ray_precision * moved)
            length = _ratio(energy, vectors.dot(direction, change))
            vectors.combine(length, direction, x, x)
            vectors.combine(length, moved, projected, projected)
            vectors.combine(-length, change, residual, residual)
            descents.append(length[0] * energy[0])
            if sum(descents[-2:]) <= reduction**2 * sum(descents):
                break
            smoothed = self._precondition(residual)
            before, energy = energy, vectors.dot(residual, smoothed)
            vectors.combine(_ratio(energy, before), direction, smoothed, direction)
        return x, projected


def _block(columns: np.ndarray) -> np.ndarray:
    """Return up to `LANES` columns as a block for the kernels, with zeros in the others."""
    block = aligned((len(columns), LANES), np.float32, 0)
    block[:, : columns.shape[1]] = columns
    return block


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Divide column by column, with zero for the empty ones."""
    return np.divide(top, bottom, out=np.zeros(LANES), where=bottom > 0).astype(np.float32)
