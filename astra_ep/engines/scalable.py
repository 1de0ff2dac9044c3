"""The scalable engine: conjugate gradients for the mean, a sparse surrogate for the variances.

The surrogate replaces the rays' dense term ``A^T diag(ray_precision) A`` by its diagonal times
a *share*, set so that both fix the same number of degrees of freedom. Its sparse factor gives
the variances and preconditions the solve. Random probes that count the degrees of freedom ride
in the spare lanes of the mean's solve.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from astra_ep.engines.base import Engine, Gaussian, Posterior
from astra_ep.engines.broad import BroadCorrection
from astra_ep.engines.factor import GridFactor
from astra_ep.gaussians import Marginal
from astra_ep.kernels import lanes
from astra_ep.operators import StoredOperator
from astra_ep.runtime.simd import LANES, aligned

_FIRST_SHARE = 0.4
LARGE_IMAGE = 40_000
"""Pixels from which a coarse start pays. It settles the broad features, which converge most
slowly, so a large image's own solves can be looser."""
_STEP_REDUCTION, _LOOSE_REDUCTION, _STEP_LIMIT = 0.06, 0.25, 40  # of the error, in one iteration
_FULL_REDUCTION, _FULL_LIMIT = 1e-4, 400
_CORRECTION_REDUCTION = 0.02
_POOLING = 3.0  # pixels over which samples correct the variances


class Warm(NamedTuple):
    """The mean and probe solutions, and the share for the next iteration."""

    solutions: np.ndarray
    share: float


class ScalableEngine(Engine):
    """Approximate variances, with no dense matrix of pixels or rays."""

    name = "scalable"
    least_noise = 5e-4
    hurries_broad_features = True
    """Under a loose prior this should be False: pixels then flip on and off their bounds in whole
    patches, unless broad features take several iterations to follow."""

    _broad: BroadCorrection | None = None

    @functools.cached_property
    def _factor(self) -> GridFactor:
        return GridFactor(self.grid, self.pool)

    @functools.cached_property
    def _probes(self) -> np.ndarray:
        shape = (self.operator.ray_count, self.operator.probes)
        return np.random.default_rng(self.seed).choice([-1, 1], shape).astype(np.float32)

    def infer(self, gaussian: Gaussian, warm: Any = None) -> Posterior:
        start, share = warm or self.warm_start(np.zeros(self.grid.size))
        stand_in = self._update_surrogate(gaussian, share)
        variance, edge_variance = self._factor.variances()

        probed = slice(1, 1 + self.operator.probes)
        root = np.sqrt(gaussian.ray_precision, dtype=np.float32)[:, None]
        pulls = np.zeros((self.operator.ray_count, LANES), np.float32)
        pulls[:, 0], pulls[:, probed] = gaussian.ray_precision * self.data, root * self._probes
        shift = np.zeros_like(start)
        shift[:, 0] = self._prior_shift(gaussian)
        reduction = _LOOSE_REDUCTION if self.grid.size >= LARGE_IMAGE else _STEP_REDUCTION
        if not start[:, 1].any():  # the probes start from zero
            reduction /= 2
        solutions, projected = self._solve(gaussian, shift, pulls, start, reduction, _STEP_LIMIT)
        freedom = max(float(lanes.dot(pulls, projected)[probed].mean()), 1e-6)

        # The surrogate's count grows more slowly than the share, hence the bolder step.
        ratio = np.clip(freedom / (stand_in * variance).sum(), 0.25, 4)
        mean = solutions[:, 0].astype(float)
        return Posterior(
            pixels=Marginal(mean, variance),
            edges=Marginal(self.grid.differences(mean), np.maximum(edge_variance, 0)),
            residual=self.data - projected[:, 0],
            freedom=freedom,
            log_determinant=self._factor.log_determinant,
            warm=Warm(solutions, min(1.0, share * ratio**1.2)),
        )

    def warm_start(self, mean: np.ndarray) -> Warm:
        solutions = np.zeros((self.grid.size, LANES), np.float32)
        solutions[:, 0] = mean
        return Warm(solutions, _FIRST_SHARE)

    def sample(
        self, gaussian: Gaussian, posterior: Posterior, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        blocks = [
            self._draw(gaussian, posterior, min(LANES, count - first), rng, _FULL_REDUCTION)[0]
            for first in range(0, count, LANES)
        ]
        return np.hstack(blocks).astype(float)

    def variance_along(self, gaussian: Gaussian, posterior: Posterior, vector: np.ndarray) -> float:
        self._update_surrogate(gaussian, posterior.warm.share)
        return float((vector * self.solve(gaussian, vector, _FULL_REDUCTION)).sum())

    def solve(self, gaussian: Gaussian, vector: np.ndarray, reduction: float) -> np.ndarray:
        """Return ``P^-1 vector``, preconditioned by the surrogate that was factored last."""
        shift = np.zeros((self.grid.size, LANES), np.float32)
        shift[:, 0] = vector
        pulls = np.zeros((self.operator.ray_count, LANES), np.float32)
        return self._solve(gaussian, shift, pulls, 0 * shift, reduction, _FULL_LIMIT)[0][:, 0]

    def final_variance(self, gaussian: Gaussian, posterior: Posterior) -> np.ndarray:
        """Correct the surrogate's variances by the local spread of true posterior samples.

        The surrogate is blind to direction, so it misses a wedge of unmeasured angles. Its own
        samples, made from the same prior noise, cancel most of the sampling error.
        """
        rng, count = np.random.default_rng([self.seed, 1]), self.operator.probes + 1
        variance = posterior.pixels.variance
        true, surrogate = (
            ndimage.gaussian_filter(self.grid.image(np.square(draws).sum(1) / variance), _POOLING)
            for draws in self._draw(gaussian, posterior, count, rng, _CORRECTION_REDUCTION)
        )
        return variance * true[self.grid.mask] / surrogate[self.grid.mask]

    def _draw(
        self,
        gaussian: Gaussian,
        posterior: Posterior,
        count: int,
        rng: np.random.Generator,
        reduction: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Perturb and solve: return up to `LANES` draws from P^-1, and from the surrogate."""

        def white(rows: int) -> np.ndarray:
            noise = np.zeros((rows, LANES), np.float32)
            noise[:, :count] = rng.standard_normal((rows, count), np.float32)
            return noise

        pixel, edge = gaussian.pixels.precision, gaussian.edges.precision
        prior = self._factor.update_and_colour(pixel, edge, white(self.grid.size))
        shift = np.zeros(prior.shape)
        lanes.add_grid_product(
            self.grid.neighbours, pixel, edge * self.grid.has_edge, 0, len(prior), prior, shift
        )
        shift = shift.astype(np.float32)
        stand_in = self._update_surrogate(gaussian, posterior.warm.share)
        scatter = np.sqrt(stand_in, dtype=np.float32)[:, None] * white(self.grid.size)
        surrogate = self._factor.solve(shift + scatter, self.pool)
        pulls = np.sqrt(gaussian.ray_precision, dtype=np.float32)[:, None] * white(len(self.data))
        true = self._solve(gaussian, shift, pulls, 0 * shift, reduction, _FULL_LIMIT)[0]
        return true[:, :count], surrogate[:, :count]

    def _update_surrogate(self, gaussian: Gaussian, share: float) -> np.ndarray:
        """Factor the surrogate, and return the diagonal that stands in for the rays."""
        stand_in = share * self.operator.gram_diagonal(
            gaussian.ray_precision, self.grid.columns, self.pool
        )
        self._factor.update(gaussian.pixels.precision + stand_in, gaussian.edges.precision)
        wanted = self.hurries_broad_features and self._broad is None
        if wanted and isinstance(self.operator, StoredOperator):
            self._broad = BroadCorrection(
                self.operator, self.grid, gaussian.ray_precision, self.pool
            )
        if self._broad:
            self._broad.update(gaussian, stand_in)
        return stand_in

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        smoothed = self._factor.solve(residual, self.pool)
        if self._broad:
            self._broad.add_to(smoothed, residual)
        return smoothed

    def _solve(
        self,
        gaussian: Gaussian,
        shift: np.ndarray,
        pulls: np.ndarray,
        start: np.ndarray,
        reduction: float,
        limit: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve ``P x = shift + A^T pulls`` in each lane; return x and A x."""
        columns, pool = self.grid.columns, self.pool
        ray_precision = np.repeat(gaussian.ray_precision.astype(np.float32), LANES).reshape(
            -1, LANES
        )
        weights = (
            gaussian.pixels.precision.astype(np.float32),
            (gaussian.edges.precision * self.grid.has_edge).astype(np.float32),
        )

        def product(x: np.ndarray, rays: np.ndarray) -> np.ndarray:
            out = self.operator.back_project(aligned(rays.shape, np.float32, rays), columns, pool)
            pool.map(
                lambda span: lanes.add_grid_product(self.grid.neighbours, *weights, *span, x, out),
                pool.spans(len(x)),
            )
            return out

        x = aligned(start.shape, np.float32, start)
        projected = self.operator.project(x, columns, pool)
        residual = product(x, ray_precision * projected - pulls)
        np.subtract(shift, residual, out=residual)
        direction = self._precondition(residual)
        energy = lanes.dot(residual, direction)
        gains = []  # how far each step lowers the quadratic that the solution minimises
        for _ in range(limit):
            moved = self.operator.project(direction, columns, pool)
            change = product(direction, ray_precision * moved)
            length = _ratio(energy, lanes.dot(direction, change))
            lanes.combine(length, direction, x, x)
            lanes.combine(length, moved, projected, projected)
            lanes.combine(-length, change, residual, residual)
            gains.append(length[0] * energy[0])
            if sum(gains[-2:]) <= reduction**2 * sum(gains):
                break
            smoothed = self._precondition(residual)
            before, energy = energy, lanes.dot(residual, smoothed)
            lanes.combine(_ratio(energy, before), direction, smoothed, direction)
        return x, projected


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Divide lane by lane, with zero for the empty lanes."""
    return np.divide(top, bottom, out=np.zeros(LANES), where=bottom > 0).astype(np.float32)
