"""A parallel beam across the slices of a volume, all of which share one set of 2D weights."""

import itertools

import numpy as np
from scipy import sparse

from astra_ep.operators import stack_kernels
from astra_ep.operators.base import Operator
from astra_ep.operators.beam import Beam
from astra_ep.operators.footprints import Footprints, row_shares
from astra_ep.operators.stack_kernels import DEPTH, MARGIN, TILE_ROWS
from astra_ep.runtime.simd import aligned
from astra_ep.runtime.threads import current_pool, map_spans


class SliceStack(Operator):
    """The operator of a beam whose detector's rows lie at these `Beam.row_heights`."""

    precision = np.float32

    def __init__(self, views: Beam, heights: np.ndarray) -> None:
        super().__init__(views.shape, views.data_shape)
        footprints, rows = Footprints.of(views), row_shares(heights, views.shape[0])
        self._rows, self._slices = rows, rows.T.tocsr()
        # The kernels take two columns at a time, so a wide footprint makes several entries.
        pairs = np.ceil(footprints.reach - 1e-6).astype(int).clip(1)
        view = np.repeat(np.arange(len(pairs)), pairs)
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

        pool.map(project, itertools.product(groups, itertools.pairwise(entries)))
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

        def spread(*bands: int) -> None:
            stack_kernels.back_project(blocks, self._entries, bands, power, volume)

        map_spans(spread, -(-self.image_shape[1] // TILE_ROWS), 1)
        return volume.ravel()
