"""The exact engine: a sparse factor of the prior and Woodbury's identity for the rays.

With ``B = diag(sqrt(ray_precision)) A`` and ``I + B K^-1 B^T = L L^T``, the covariance is
``K^-1 - V V^T`` for ``V = K^-1 B^T L^-T``. V is made a few columns at a time and never held.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from astra_ep.engines.base import Engine, Gaussian, Posterior
from astra_ep.engines.factor import GridFactor
from astra_ep.gaussians import Marginal
from astra_ep.kernels import lanes
from astra_ep.kernels.triangular import inverse_columns
from astra_ep.operators import StoredOperator
from astra_ep.runtime.simd import aligned
from astra_ep.runtime.threads import ThreadPool, blas_threads

_BLOCK = 16  # right-hand sides solved side by side
_PARTS = 16  # fixed, so that any number of threads gives the same sums
_RESOLUTION = 1e-13  # of a difference of two variances, relative to the larger
_ALONE = ThreadPool(1)


class _Rays(NamedTuple):
    """The rays that carry weight and meet the mask."""

    used: np.ndarray
    transpose: StoredOperator  # stored ray by ray, so that a range of rays is cheap
    scale: np.ndarray


class ExactEngine(Engine):
    """The dense engine's numbers in ``M N log N + M^3`` operations, for M rays."""

    name = "exact"
    _rays: _Rays

    @functools.cached_property
    def _factor(self) -> GridFactor:
        return GridFactor(self.grid, self.pool, leaf=36)  # wide solves favour larger fronts

    def infer(self, gaussian: Gaussian, warm: Any = None) -> Posterior:
        self._factor.update(gaussian.pixels.precision, gaussian.edges.precision)
        root = self._ray_root(gaussian)
        log_determinant = self._factor.log_determinant + 2 * np.log(root.diagonal()).sum()
        shift, target = np.zeros((self.grid.size, 4)), np.zeros((len(root), 4))
        shift[:, 0] = self._prior_shift(gaussian)
        target[:, 0] = self._rays.scale * self.data[self._rays.used]
        mean = self._condition(self._factor.solve(shift, self.pool), target, root)[:, 0].copy()

        def explained(part: int) -> tuple[np.ndarray, float]:
            squares, trace = np.zeros((self.grid.size, 5)), 0.0
            for first in range(part * _BLOCK, len(root), _PARTS * _BLOCK):
                block = aligned((min(first + _BLOCK, len(root)), _BLOCK), float, 0)
                inverse_columns(root.T, first, block)
                trace += np.einsum("ij,ij->", block, block)
                lanes.add_squares(self.grid.neighbours, self._pull(block), squares)
            return squares, trace

        parts, traces = zip(*self.pool.map(explained, range(_PARTS)), strict=True)
        squares = functools.reduce(np.add, parts)
        pixel, edge = self._factor.variances()
        pixel = np.maximum(pixel - squares[:, 4], _RESOLUTION * pixel)
        edge = np.maximum(edge - squares[:, :4], _RESOLUTION * edge)
        return Posterior(
            pixels=Marginal(mean, pixel),
            edges=Marginal(self.grid.differences(mean), edge),
            residual=self.data - self.operator.forward(self.grid.image(mean)),
            freedom=float(len(root) - sum(traces)),
            log_determinant=float(log_determinant),
        )

    def sample(
        self, gaussian: Gaussian, posterior: Posterior, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        padded = -(-count // 4) * 4
        white = rng.standard_normal((self.grid.size, padded))
        prior = self._factor.update_and_colour(
            gaussian.pixels.precision, gaussian.edges.precision, white
        )
        root = self._ray_root(gaussian)
        return self._condition(prior, rng.standard_normal((len(root), padded)), root)[:, :count]

    def variance_along(self, gaussian: Gaussian, posterior: Posterior, vector: np.ndarray) -> float:
        self._factor.update(gaussian.pixels.precision, gaussian.edges.precision)
        root = self._ray_root(gaussian)
        prior = self._factor.solve(np.pad(vector[:, None], ((0, 0), (0, 3))), self.pool)
        return float(vector @ self._condition(prior, np.zeros((len(root), 4)), root)[:, 0])

    def _select_rays(self, precision: np.ndarray) -> None:
        used = precision > 0
        if hasattr(self, "_rays") and np.array_equal(used, self._rays.used):
            transpose = self._rays.transpose
        else:
            transpose = StoredOperator.from_matrix(self._masked_matrix()[used].T, (used.sum(),))
        self._rays = _Rays(used, transpose, np.sqrt(precision[used]))

    def _pull(self, block: np.ndarray, first: int = 0) -> np.ndarray:
        """Return ``K^-1 B^T y``, where y is ``block`` from ray ``first`` on and zero elsewhere."""
        rays = np.arange(first, first + len(block))
        scaled = np.ascontiguousarray(self._rays.scale[rays, None] * block)
        return self._factor.solve(self._rays.transpose.project(scaled, rays, _ALONE), _ALONE)

    def _push(self, block: np.ndarray, first: int = 0) -> np.ndarray:
        """Return ``B block`` from ray ``first`` on."""
        rays = np.arange(first, len(self._rays.scale))
        return self._rays.scale[rays, None] * self._rays.transpose.back_project(block, rays, _ALONE)

    def _ray_root(self, gaussian: Gaussian) -> np.ndarray:
        """Return L in the lower triangle of a Fortran-ordered array, given the factor of K."""
        self._select_rays(gaussian.ray_precision)
        count = len(self._rays.scale)
        coupling = np.zeros((count, count), order="F")

        def fill(first: int) -> None:
            width = min(_BLOCK, count - first)
            block = self._push(self._pull(np.eye(width, _BLOCK), first), first)
            coupling[first:, first : first + width] = block[:, :width]

        self.pool.map(fill, range(0, count, _BLOCK))
        coupling[np.diag_indices(count)] += 1
        with blas_threads(self.pool.size, count):
            root, failed = linalg.lapack.dpotrf(coupling, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("the rays' covariance matrix is not positive definite")
        return root

    def _condition(self, prior: np.ndarray, target: np.ndarray, root: np.ndarray) -> np.ndarray:
        """Move the prior images by the Kalman gain, so that ``B x`` comes near ``target``."""
        with blas_threads(1, len(root)):
            pulls = linalg.cho_solve((root, True), target - self._push(prior), check_finite=False)
        return prior + self._pull(pulls)
