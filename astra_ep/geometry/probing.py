"""The general way to a projector's matrix: back-project combs of detectors, a view at a time.

If the teeth of a comb are far enough apart, no pixel meets two of them. Back-projecting ones then
gives each pixel's weight, and back-projecting the teeth's numbers tells whose weight it is. This
serves any kernel, and unlike ``astra.projector.matrix`` it never cuts a long row short.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from astra_ep.geometry.projector import Projector, mismatch
from astra_ep.operators import StoredOperator
from astra_ep.runtime.threads import ThreadPool

_KEPT_ENTRIES = 2**24  # views beyond this many entries are computed again instead of being kept


def matrix_by_probing(projector: Projector, most: int, pool: ThreadPool) -> StoredOperator | None:
    """Return the matrix, or None if it has more than `most` entries."""
    views, detectors = projector.sinogram_shape
    chunks = [range(first, min(first + pool.size, views)) for first in range(0, views, pool.size)]
    probe = projector.probe_image()
    spacing = 2

    def compute(chunk: range) -> list[sparse.csc_matrix]:
        nonlocal spacing
        found = pool.map(lambda view: _view_matrix(projector.view(view), probe, spacing), chunk)
        spacing = max(enough for _, enough in found)
        return [matrix for matrix, _ in found]

    counts, kept = np.zeros(probe.size, np.int64), {}
    for chunk in chunks:
        start, matrices = spacing, compute(chunk)
        counts += sum(np.diff(matrix.indptr) for matrix in matrices)
        if counts.sum() > most:
            return None
        small = counts.sum() + chunk.stop * probe.size <= _KEPT_ENTRIES
        kept[chunk] = start, matrices if small else None

    operator = projector.allocate(counts)
    cursors = operator.starts[:-1].copy()
    for chunk in chunks:
        spacing, known = kept.pop(chunk)  # the same combs again give the same counts
        for view, matrix in zip(chunk, known or compute(chunk), strict=True):
            lengths = np.diff(matrix.indptr)
            places = np.repeat(cursors - matrix.indptr[:-1], lengths) + np.arange(matrix.nnz)
            operator.rays[places] = matrix.indices + view * detectors
            operator.values[places] = matrix.data
            cursors += lengths
    return operator


def _view_matrix(view: Projector, probe: np.ndarray, spacing: int) -> tuple[sparse.csc_matrix, int]:
    """Return one view's matrix, and the first spacing from `spacing` up that gave it right."""
    detectors = view.sinogram_shape[1]
    with view.opened() as projector_id:
        expected = view.apply("FP", projector_id, probe)
        while True:
            spacing = min(spacing, detectors)
            combs = [
                _comb_entries(view, projector_id, np.arange(first, detectors, spacing))
                for first in range(spacing)
            ]
            weights, rays, pixels = map(np.concatenate, zip(*combs, strict=True))
            matrix = sparse.csc_matrix((weights, (rays, pixels)), shape=(detectors, probe.size))
            if spacing == detectors or mismatch(matrix @ probe, expected) < 1e-5:
                return matrix, spacing
            spacing += spacing // 2


def _comb_entries(
    view: Projector, projector_id: int, teeth: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights, detectors and pixels of the entries of some detectors."""
    numbers = np.zeros(view.sinogram_shape[1])
    numbers[teeth] = np.arange(len(teeth))
    weights = view.apply("BP", projector_id, np.ones_like(numbers), teeth)
    pixels = np.flatnonzero(weights)
    tooth = view.apply("BP", projector_id, numbers, teeth)[pixels] / weights[pixels]
    return weights[pixels], teeth[np.rint(tooth).clip(0, len(teeth) - 1).astype(int)], pixels
