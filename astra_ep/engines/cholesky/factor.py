"""The sparse factor of a grid matrix, shared by the exact and scalable engines."""

from collections.abc import Callable

import numpy as np

from astra_ep.engines.cholesky import fronts
from astra_ep.engines.cholesky.dissection import Tree, dissect
from astra_ep.engines.cholesky.stencil import GridMatrix, Stencil
from astra_ep.runtime.simd import aligned
from astra_ep.runtime.threads import current_pool

_PIXELS_A_THREAD = 2000


class GridFactor:
    """Factor ``K = diag(d) + R^T diag(w) R`` again and again on one grid.

    Work is ``N^1.5`` and memory ``N log N``. Threads take whole subtrees, then the nodes above
    them level by level; the result does not depend on how many there are.
    """

    def __init__(self, stencil: Stencil, leaf: int = 20) -> None:
        self._neighbours = stencil.neighbours
        self._tree = tree = dissect(stencil.grid.numbers(), self._neighbours, leaf)
        threads = max(1, min(current_pool().size, len(self._neighbours) // _PIXELS_A_THREAD))
        self._stages, slot = _schedule(tree, int(np.ceil(np.log2(threads))))
        size = np.diff(tree.start)
        front_size = (size + fronts.SPARE_ROWS) * fronts.front_stride(size, tree.own)
        self._front_slots, total = _lay_out(slot, front_size)
        self._fronts = aligned((total,), float, 0)
        self._solve_slots, self._solve_rows = _lay_out(slot, size + tree.own)
        self._block_start = np.r_[0, np.cumsum(size * tree.own)]
        self._blocks = np.empty(self._block_start[-1])
        self._single_blocks: np.ndarray | None = None
        self.log_determinant = 0.0

    def update(self, matrix: GridMatrix) -> None:
        """Factor this matrix."""
        logs = np.empty(len(self._tree.own))
        tables = (self._front_slots, self._fronts, self._block_start, self._blocks)
        _run(
            self._stages,
            lambda span: fronts.factorise(
                self._tree, *span, self._neighbours, *matrix, *tables, logs
            ),
        )
        self._single_blocks = None
        self.log_determinant = float(logs.sum())
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("the prior's precision matrix is not positive definite")

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return ``diag(K^-1)``, and ``diag(R K^-1 R^T)`` as (pixels, 4)."""
        pixel, edge = np.empty(len(self._neighbours)), np.zeros((len(self._neighbours), 4))
        tables = (self._front_slots, self._fronts, self._block_start, self._blocks)
        _run(
            self._stages[::-1],
            lambda span: fronts.invert(self._tree, *span, self._neighbours, *tables, pixel, edge),
        )
        return pixel, edge

    def solve(self, block: np.ndarray) -> np.ndarray:
        """Return ``K^-1 block`` in the block's precision. Threads may call this side by side.

        The block is contiguous, and its rows fill whole vectors.
        """
        x, tables = aligned(block.shape, block.dtype), self._solve_tables(block)
        _run(self._stages, lambda span: fronts.sweep_up(self._tree, *span, *tables, block, x))
        _run(self._stages[::-1], lambda span: fronts.sweep_down(self._tree, *span, *tables, x))
        return x

    def _solve_tables(self, block: np.ndarray) -> tuple[np.ndarray, ...]:
        blocks = self._blocks
        if block.dtype == np.float32:
            if self._single_blocks is None:
                self._single_blocks = blocks.astype(np.float32)
            blocks = self._single_blocks
        work = aligned((self._solve_rows * block.shape[1],), block.dtype)
        return self._solve_slots, work, self._block_start, blocks


Span = tuple[int, int]


def _run(stages: list[list[Span]], task: Callable[[Span], None]) -> None:
    for stage in stages:
        current_pool().map(task, stage)


def _schedule(tree: Tree, cut: int) -> tuple[list[list[Span]], np.ndarray]:
    """Return the stages of independent node spans, and a work slot for each node.

    Below depth ``cut`` only two fronts of a subtree's depth are alive at once, so they share.
    """
    nodes = np.arange(len(tree.own))
    tops = np.flatnonzero(tree.depth <= cut)
    task = np.searchsorted(tops, nodes)  # a subtree ends with its root
    firsts = np.r_[0, tops[:-1] + 1]
    spans = [(int(first), int(top) + 1) for first, top in zip(firsts, tops, strict=True)]
    stages = [
        [span for span in spans if tree.depth[span[1] - 1] == depth] for depth in range(cut, -1, -1)
    ]
    is_second = tree.children[tree.parent, 1] == nodes
    key = (task * (tree.depth.max() + 1) + tree.depth) * 2 + is_second
    return stages, np.unique(key, return_inverse=True)[1]


def _lay_out(slot: np.ndarray, need: np.ndarray) -> tuple[np.ndarray, int]:
    """Return each node's offset in a work array, and that array's length."""
    room = np.zeros(slot.max() + 1, np.int64)
    np.maximum.at(room, slot, need)
    offsets = np.r_[0, np.cumsum(room)]
    return offsets[slot], int(offsets[-1])
