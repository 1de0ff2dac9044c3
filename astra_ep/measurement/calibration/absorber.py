"""The filter that takes from a residual all that the flaws can explain.

A solve with the rays behind this filter has the flaws integrated out. Alternating between the image
and the flaws instead would take hundreds of iterations, since each can stand in for the other.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from astra_ep.measurement.calibration.base import Pattern
from astra_ep.measurement.calibration.rings import Rings
from astra_ep.measurement.resampling import Warp

_RIDGE = 1e-5  # of a pattern's typical energy


class RingFilter:
    """For (count, rows, views, columns) values, moved by ``warp`` and scaled by ``gain``."""

    def __init__(
        self, rings: Rings, weights: np.ndarray, warp: Warp, gain: np.ndarray | float
    ) -> None:
        self._rings, self._weights, self._gain = rings, weights, gain
        self._warp, self._views = warp, len(warp.shifts)  # one view stands for all that move alike
        total = self._summed((weights * gain)[None], 1)[0]
        self._roots = (
            total + 0.1 * np.median(total) * (total < 0.5 * np.median(total)) + 1e-30
        ) ** -0.5

    def spread(self, offsets: np.ndarray) -> np.ndarray:
        """Return what offsets of the pixels add to the values."""
        count, rows, columns = offsets.shape
        views = np.broadcast_to(offsets[:, :, None], (count, rows, self._views, columns))
        if self._warp.moves:
            views = np.array([self._warp.apply(each) for each in views])
        return views * self._gain

    def offsets(self, values: np.ndarray) -> np.ndarray:
        """Return the offsets that best explain the values."""
        first = self._step(self._weights * values)
        return first + self._step(self._weights * (values - self.spread(first)))

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return ``F values``."""
        return values - self.spread(self._step(self._weights * values))

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """Return ``F^T values``."""
        return values - self._weights * self.spread(self._step(values))

    def _step(self, weighted: np.ndarray) -> np.ndarray:
        return self._roots * self._rings.forgiven(self._roots * self._summed(weighted))

    def _summed(self, values: np.ndarray, lobes: int | None = None) -> np.ndarray:
        values = values * self._gain if np.ndim(self._gain) else values
        if self._views == 1:
            values = values.sum(2, keepdims=True)
        if self._warp.moves:
            values = np.array([self._warp.transposed(each, lobes) for each in values])
        return values.sum(2)


class Absorber:
    """Weighted least squares on each flaw's patterns, after any ring filter."""

    def __init__(
        self,
        patterns: Sequence[Sequence[Pattern]],
        weights: np.ndarray,
        std: float,
        rings: RingFilter | None,
    ) -> None:
        self._weights, self.rings = weights, rings
        flat = [pattern for own in patterns for pattern in own]
        self._values = [
            rings.apply(each.values[None])[0] if rings and each.gauge is None else each.values
            for each in flat
        ]
        self.idle = not (flat or rings)
        if not flat:
            return
        views = weights.shape[1]
        ties = [np.ones((views, 1)) if p.gauge is None else sparse.identity(views) for p in flat]
        self._tie, sizes = _block_diagonal(ties), [tie.shape[1] for tie in ties]
        self._cuts = np.cumsum(sizes)[:-1]
        products = [
            [
                sparse.diags(np.einsum("rvc,rvc->v", weights * a, b).astype(float))
                for b in self._values
            ]
            for a in self._values
        ]
        gram = self._tie.T @ sparse.bmat(products) @ self._tie
        gram += sparse.diags(np.repeat([(std / each.expected) ** 2 for each in flat], sizes))
        typical = [part.mean() + 1e-30 for part in np.split(gram.diagonal(), self._cuts)]
        self._scale = np.repeat(typical, sizes) ** -0.5
        scale = sparse.diags(self._scale)
        matrix = scale @ gram @ scale + _RIDGE * sparse.identity(len(self._scale))
        live = np.reshape(weights.any((0, 2)), (-1, 1))
        gauge = scale @ _block_diagonal([_conditions(own, live) for own in patterns if own])
        if gauge.shape[1]:
            gauge = gauge @ sparse.diags(sparse.linalg.norm(gauge, axis=0) ** -1)
            matrix = sparse.bmat([[matrix, gauge], [gauge.T, None]])
        self._factor = splu(sparse.csc_matrix(matrix))

    def steps(self, residual: np.ndarray) -> list[np.ndarray]:
        """Return the step of each pattern that best explains a residual."""
        if not self._values:
            return []
        values = self.rings.apply(residual[None]) if self.rings else residual[None]
        return np.split(self._solved(self._weights * values)[:, 0], self._cuts)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return ``F`` times each row of (count, rays) values."""
        out = values.reshape(-1, *self._weights.shape)
        if self.rings:
            out = self.rings.apply(out)
        if self._values:
            out = out - self._spread(self._solved(self._weights * out), out.dtype)
        return out.reshape(values.shape).astype(values.dtype, copy=False)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """Return ``F^T`` times each row."""
        out = values.reshape(-1, *self._weights.shape)
        if self._values:
            out = out - self._weights * self._spread(self._solved(out), out.dtype)
        if self.rings:
            out = self.rings.transposed(out)
        return out.reshape(values.shape).astype(values.dtype, copy=False)

    def _solved(self, weighted: np.ndarray) -> np.ndarray:
        sums = np.concatenate([np.einsum("rvc,lrvc->vl", each, weighted) for each in self._values])
        scale, rhs = self._scale[:, None], np.zeros((self._factor.shape[0], len(weighted)))
        rhs[: len(scale)] = scale * (self._tie.T @ sums)
        return scale * self._factor.solve(rhs)[: len(scale)]

    def _spread(self, steps: np.ndarray, dtype: np.dtype) -> np.ndarray:
        by_view = (self._tie @ steps).astype(dtype).reshape(len(self._values), -1, steps.shape[1])
        parts = zip(by_view, self._values, strict=True)
        return np.sum([step.T[:, None, :, None] * values for step, values in parts], axis=0)


def _block_diagonal(blocks: Sequence[np.ndarray | sparse.spmatrix]) -> sparse.csr_matrix:
    """SciPy 1.18 warns about dense blocks."""
    return sparse.block_diag([sparse.coo_matrix(block) for block in blocks], "csr")


def _conditions(patterns: Sequence[Pattern], live: np.ndarray) -> np.ndarray:
    """Return independent columns to which one flaw's steps must be orthogonal."""
    gauges = [each.gauge * live for each in patterns if each.gauge is not None]
    if not gauges:
        return np.zeros((len(patterns), 0))
    return linalg.orth(np.concatenate(gauges), 1e-2)
