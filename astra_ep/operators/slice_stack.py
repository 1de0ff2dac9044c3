"""A parallel beam across the slices of a volume, all of which share one set of 2D weights."""

import itertools

import numpy as np
from scipy import sparse

from astra_ep.operators import stack_kernels
from astra_ep.operators.base import Operator
from astra_ep.operators.footprints import Footprints
from astra_ep.operators.stack_kernels import DEPTH, MARGIN, TILE_ROWS
from astra_ep.runtime.simd import aligned
from astra_ep.runtime.threads import current_pool, map_spans


class SliceStack(Operator):
    """From a (slices, rows, columns) volume to (detector rows, views, detector columns).

    Parameters
    ----------
    shape : (slices, rows, columns)
    footprints : Footprints
    columns : int
        Of the detector.
    rows : sparse matrix, (detector rows, slices)
        How much of each slice a detector row sees.
    """

    precision = np.float32

    def __init__(
        self,
        shape: tuple[int, int, int],
        footprints: Footprints,
        columns: int,
        rows: sparse.spmatrix,
    ) -> None:
        views = len(footprints.origin)
        super().__init__(shape, (rows.shape[0], views, columns))
        self._rows, self._slices = (
            sparse.csr_matrix(each, dtype=np.float32) for each in (rows, rows.T)
        )
        # The kernels take two columns at a time, so a wide footprint makes several entries.
        pairs = np.ceil(footprints.reach - 1e-6).astype(int).clip(1)
        view = np.repeat(np.arange(views), pairs)
        skip = 2 * (np.arange(len(view)) - np.repeat(np.cumsum(pairs) - pairs, pairs))
        self._entries = np.array([*(each[view] for each in footprints), skip, view], float)
        self._first_entries = np.r_[0, np.cumsum(pairs)]

    def forward(self, x: np.ndarray) -> np.ndarray:
        volume = np.ascontiguousarray(np.reshape(x, self.image_shape), np.float32)
        blocks, pool = self._blocks(), current_pool()
        groups = pool.spans(len(blocks), least=1)
        views = np.linspace(0, self.data_shape[1], -(-pool.size // len(groups)) + 1).astype(int)
        entries = self._first_entries[views].tolist()

        def project(task: tuple[tuple[int, int], tuple[int, int]]) -> None:
            stack_kernels.project(volume, self._entries, *task, blocks)

        pool.map(
            project,
            [(group, span) for group in groups for span in itertools.pairwise(entries)],
        )
        lines = blocks[:, :, MARGIN:-MARGIN].transpose(0, 3, 1, 2).reshape(len(blocks) * DEPTH, -1)
        return (self._rows @ lines[: len(volume)]).ravel()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._back_project(y, self._slices, 1)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._back_project(weights, self._slices.power(2), 2)

    def _blocks(self) -> np.ndarray:
        """Return zeros for the slices' sinograms, as (blocks, views, columns, DEPTH)."""
        _, views, columns = self.data_shape
        shape = -(-self.image_shape[0] // DEPTH), views, columns + 2 * MARGIN, DEPTH
        return aligned(shape, np.float32, 0)

    def _back_project(self, y: np.ndarray, rows: sparse.csr_matrix, power: int) -> np.ndarray:
        detector_rows, views, _ = self.data_shape
        lines = rows @ np.reshape(y, (detector_rows, -1)).astype(np.float32, copy=False)
        blocks, volume = self._blocks(), np.empty(self.image_shape, np.float32)
        for block, first in zip(blocks, range(0, len(lines), DEPTH), strict=True):
            part = lines[first : first + DEPTH]
            block[:, MARGIN:-MARGIN, : len(part)] = part.T.reshape(views, -1, len(part))
        bands = -(-self.image_shape[1] // TILE_ROWS)
        map_spans(
            lambda *span: stack_kernels.back_project(blocks, self._entries, span, power, volume),
            bands,
            1,
        )
        return volume.ravel()
