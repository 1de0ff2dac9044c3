"""The sparse factor of a grid matrix."""

import numpy as np

from astra_ep.engines.cholesky import fronts
from astra_ep.engines.cholesky.dissection import dissect
from astra_ep.engines.cholesky.stencil import GridMatrix, Stencil
from astra_ep.runtime.simd import aligned

_LEAF = 36  # pixels in a rectangle that is not dissected; wide solves favour larger fronts


class GridFactor:
    """Factor ``K = diag(d) + R^T diag(w) R`` again and again on one grid.

    Work is ``N^1.5`` and memory ``N log N``. At 100 x 100 pixels its solves are six times as fast
    as those of LAPACK's banded factor.
    """

    def __init__(self, stencil: Stencil) -> None:
        self._tree = tree = dissect(stencil.grid.numbers(), stencil.neighbours, _LEAF)
        # Only two fronts of a depth are alive at once, so the rest share their work space.
        slot = 2 * tree.depth + (tree.children[tree.parent, 1] == np.arange(len(tree.own)))
        front_size = (tree.size + fronts.SPARE_ROWS) * fronts.front_stride(tree.size, tree.own)
        front_slots, total = _lay_out(slot, front_size)
        self._fronts = front_slots, aligned((total,), float, 0)
        self._solve_slots, self._solve_rows = _lay_out(slot, tree.size + tree.own)
        self._blocks = np.empty(tree.block_start[-1])
        self.log_determinant = 0.0

    def update(self, matrix: GridMatrix) -> None:
        """Factor this matrix."""
        self.log_determinant = fronts.factorise(self._tree, matrix, *self._fronts, self._blocks)
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("the prior's precision matrix is not positive definite")

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return ``diag(K^-1)``, and ``diag(R K^-1 R^T)`` as (pixels, 4)."""
        return fronts.invert(self._tree, *self._fronts, self._blocks)

    def solve(self, block: np.ndarray) -> np.ndarray:
        """Return ``K^-1 block``. Threads may call this side by side.

        The block is contiguous and in double precision, and its rows fill whole vectors.
        """
        x, work = aligned(block.shape, float), aligned((self._solve_rows * block.shape[1],), float)
        fronts.sweep_up(self._tree, self._solve_slots, work, self._blocks, block, x)
        fronts.sweep_down(self._tree, self._solve_slots, work, self._blocks, x)
        return x


def _lay_out(slot: np.ndarray, need: np.ndarray) -> tuple[np.ndarray, int]:
    """Return each node's offset in a work array, and that array's length."""
    room = np.zeros(slot.max() + 1, np.int64)
    np.maximum.at(room, slot, need)
    offsets = np.r_[0, np.cumsum(room)]
    return offsets[slot], int(offsets[-1])
