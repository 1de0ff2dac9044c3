"""A correction of the scalable engine's preconditioner on broad features.

Every view sees a broad feature, so the rays fix it far more firmly than the surrogate S says, and
those few directions slow conjugate gradients down. On a lattice of bilinear hats Z, the term
``Z ((Z^T P Z)^-1 - (Z^T S Z)^-1) Z^T`` swaps the surrogate's inverse for the true one. The sum
stays positive definite and takes no further projection. It halves the number of steps.
"""

import numpy as np
from scipy import linalg

from astra_ep.engines import hat_kernels
from astra_ep.engines.cholesky import STEPS, GridMatrix
from astra_ep.operators import Grid, StoredOperator
from astra_ep.runtime.threads import blas_threads

_CELLS = 18  # along the image's longer side
_LEAST_SPACING = 6
_MOST_GROUPS = 200_000
_SHARE = 0.998  # of the correction, so that single-precision rounding cannot overshoot


class CoarseGridCorrection:
    """The correction for one operator, and for rays weighted in proportion to ``ray_precision``."""

    def __init__(self, operator: StoredOperator, grid: Grid, ray_precision: np.ndarray) -> None:
        self._spacing = spacing = max(_LEAST_SPACING, -(-max(grid.mask.shape) // _CELLS))
        self._place = np.argwhere(grid.mask)
        cell, part = np.divmod(self._place, spacing)
        self._across = grid.mask.shape[1] // spacing + 2
        self._cell = cell[:, 0] * self._across + cell[:, 1]
        self._corners = np.array([0, 1, self._across, self._across + 1])
        self._count = (grid.mask.shape[0] // spacing + 2) * self._across
        down, right = ([1 - t, t] for t in (part / spacing).T)
        self._heights = np.stack([a * b for a in down for b in right], axis=1)
        arrays = (
            np.arange(0, 4 * grid.size + 1, 4),
            (self._cell[:, None] + self._corners).astype(operator.rays.dtype).ravel(),
            self._heights.astype(np.float32).ravel(),
        )
        self._hat_transpose = StoredOperator(*arrays, (grid.size,), (self._count,))

        # Neighbouring rays see nearly the same of a hat, so they are taken together.
        width = operator.data_shape[-1]
        size = max(spacing // 3 * (operator.axes[-1] == "column"), 1)
        size = max(size, operator.ray_count // _MOST_GROUPS)
        view, detector = np.divmod(np.arange(operator.ray_count), width)
        group = view * -(-width // size) + detector // size
        projections = np.zeros((group[-1] + 1, self._count))
        hat_kernels.project_hats(operator.arrays, operator.columns, arrays, group, projections)
        weights = np.bincount(group, ray_precision / ray_precision.sum()) / np.bincount(group) ** 2
        projections *= np.sqrt(weights)[:, None]
        with blas_threads():
            self._gram = projections.T @ projections

    def update(
        self, matrix: GridMatrix, ray_precision: np.ndarray, diagonal_gram: np.ndarray
    ) -> None:
        """Fit the correction to the priors, the rays and the diagonal that stands in for those."""
        blocks = self._pixel_blocks(matrix.pixel)
        hat_kernels.add_edge_energy(
            self._place, self._spacing, self._across, np.array(STEPS), matrix.edge, blocks
        )
        prior = self._assemble(blocks)
        true = prior + ray_precision.sum() * self._gram
        surrogate = prior + self._assemble(self._pixel_blocks(diagonal_gram))
        # At the mask's rim, hats may be empty or depend on each other.
        ridge = np.diag(1e-6 * surrogate.diagonal() + 1e-12 * surrogate.max())
        with blas_threads():
            change = _inverse(true + ridge) - _inverse(surrogate + ridge)
        self._change = _SHARE * change

    def add_to(self, smoothed: np.ndarray, residual: np.ndarray) -> None:
        """Add the correction for a block of residuals to the surrogate's solution."""
        broad = self._hat_transpose.forward_block(residual)
        moved = np.einsum("ij,lj->il", self._change, broad.T.astype(float, order="C"))
        moved = moved.astype(np.float32, order="C")
        smoothed += self._hat_transpose.adjoint_block(moved)

    def _pixel_blocks(self, precision: np.ndarray) -> np.ndarray:
        blocks = np.zeros((self._count, 4, 4))
        hat_kernels.add_pixel_energy(self._cell, self._heights, precision, blocks)
        return blocks

    def _assemble(self, blocks: np.ndarray) -> np.ndarray:
        cells = np.flatnonzero(blocks.any((1, 2)))
        nodes, matrix = cells[:, None] + self._corners, np.zeros((self._count, self._count))
        np.add.at(matrix, (nodes[:, :, None], nodes[:, None, :]), blocks[cells])
        return matrix


def _inverse(matrix: np.ndarray) -> np.ndarray:
    lower = linalg.lapack.dpotri(linalg.cholesky(matrix, lower=True), lower=1)[0]
    return lower + np.tril(lower, -1).T
