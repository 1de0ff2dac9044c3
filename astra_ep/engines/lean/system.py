"""A posterior's precision matrix on boxes, and conjugate gradients for it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from astra_ep.engines.lean import boxes
from astra_ep.engines.lean.preconditioner import CosineBasis
from astra_ep.operators import Grid, Identity, Term
from astra_ep.operators.base import Restricted
from astra_ep.operators.filtered import Filtered, unfiltered
from astra_ep.operators.local import LocalOperator

_LEAST_SYMBOL = 0.2  # the scaling is too uneven to trust the transform with a larger gain


class Parts(NamedTuple):
    """The terms of a posterior, by what their rows are."""

    rays: Term
    pixels: list[Term]
    local: list[Term]

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Parts":
        """Sort the terms, of which one alone may reach beyond neighbouring pixels."""
        others = [t for t in terms if not isinstance(t.operator, Identity | LocalOperator)]
        if len(others) != 1:
            raise ValueError(
                "engine: this one takes priors on pixels and their neighbours only, got "
                f"{len(others) - 1} on other terms; use engine='dense'"
            )
        pixels = [term for term in terms if isinstance(term.operator, Identity)]
        return cls(others[0], pixels, [t for t in terms if isinstance(t.operator, LocalOperator)])


class Solution(NamedTuple):
    """Where conjugate gradients stopped."""

    x: np.ndarray  # a box
    projected: np.ndarray


class Effort(NamedTuple):
    """A solve ends after ``steps``, or on a step shorter than ``stall`` of the whole path."""

    steps: int
    stall: float

    def spent(self, strides: Sequence[float]) -> bool:
        """Return whether to stop after steps of these lengths."""
        return len(strides) >= self.steps or strides[-1] < self.stall * sum(strides)


class System:
    """``P``, the sum of the terms.

    Attributes
    ----------
    pixel, gram : boxes
        The diagonals of the pixels' terms and of the rays'.
    local : list of BoxMatrix
    scale : box
        One over the root of the whole diagonal.
    """

    def __init__(self, grid: Grid, parts: Parts, basis: CosineBasis) -> None:
        self._grid, self._basis, rays = grid, basis, parts.rays.operator
        self._rays, self._filter = (
            unfiltered(rays),
            rays.filter if isinstance(rays, Filtered) else None,
        )
        self._precision = parts.rays.site.precision.astype(np.float32, copy=False)
        self.gram = self.box(self._rays.gram_diagonal(self._precision))
        self.pixel = self.box(sum(term.site.precision for term in parts.pixels))
        self.local = [
            operator.box_matrix(site.precision)
            for operator, site, _ in parts.local
            if isinstance(operator, LocalOperator)
        ]
        self.scale, self._gains = self._preconditioner()

    def box(self, values: np.ndarray | float) -> np.ndarray:
        """Lay the pixels' values out as a box."""
        box = np.zeros(self._grid.shape, np.float32)
        box[self._grid.mask] = values
        return box

    def project(self, x: np.ndarray) -> np.ndarray:
        """Return ``A x``."""
        rays = self._rays
        out = (
            rays.whole.forward(x)
            if isinstance(rays, Restricted)
            else rays.forward(x[self._grid.mask])
        )
        out = np.ravel(out).astype(np.float32, copy=False)
        return self._filter.apply(out[None])[0] if self._filter else out

    def back_project(self, y: np.ndarray) -> np.ndarray:
        """Return ``A^T y`` as a box, but with any values outside the mask."""
        y = self._filter.transposed(y[None])[0] if self._filter else y
        if isinstance(self._rays, Restricted):
            return np.reshape(self._rays.whole.adjoint(y), self._grid.shape).astype(
                np.float32, copy=False
            )
        return self.box(self._rays.adjoint(y))

    def solve(
        self,
        shift: np.ndarray | None,
        ray_shift: np.ndarray | None,
        start: np.ndarray | None,
        effort: Effort,
    ) -> Solution:
        """Solve ``P x = shift + A^T ray_shift``; None stands for zeros."""
        x = np.zeros(self._grid.shape, np.float32) if start is None else start.copy()
        projected = np.zeros_like(self._precision) if start is None else self.project(x)
        residual = self.residual(shift, ray_shift, start, projected)
        direction = self.smoothed(residual, self.scale)
        energy, strides = boxes.dot(residual, direction), []
        while energy > 0:
            # The length comes from the projection alone, so the last step needs no back projection.
            moved = self.project(direction)
            pull, held = self._precision * moved, self._with_priors(np.zeros_like(x), direction)
            length = energy / (boxes.dot(moved, pull) + boxes.dot(direction, held))
            boxes.combine(length, direction, x, x)
            boxes.combine(length, moved, projected, projected)
            strides.append(length * boxes.dot(direction, direction) ** 0.5)
            if effort.spent(strides):
                break
            boxes.combine(-length, held, residual, residual)
            del held
            boxes.combine(-length, self.back_project(pull), residual, residual)
            smoothed = self.smoothed(residual, self.scale)
            before, energy = energy, boxes.dot(residual, smoothed)
            boxes.combine(energy / before, direction, smoothed, direction)
            del smoothed
        return Solution(x, projected)

    def product(self, x: np.ndarray, projected: np.ndarray) -> np.ndarray:
        """Return ``P x``, given ``A x``, with any values outside the mask."""
        return self._with_priors(self.back_project(self._precision * projected), x)

    def residual(
        self,
        shift: np.ndarray | None,
        ray_shift: np.ndarray | None,
        x: np.ndarray | None,
        projected: np.ndarray,
    ) -> np.ndarray:
        """Return what ``x`` leaves of the right-hand side of `solve`."""
        pull = self._precision * projected
        out = self.back_project(pull if ray_shift is None else pull - ray_shift)
        if x is not None:
            self._with_priors(out, x)
        return np.subtract(np.float32(0) if shift is None else shift, out, out=out)

    def smoothed(self, residual: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Apply the preconditioner, with this scaling on both sides."""
        return self._basis.filtered(residual, scale, self._gains)

    def _with_priors(self, out: np.ndarray, x: np.ndarray) -> np.ndarray:
        boxes.add_product(self.pixel, x, out)
        for matrix in self.local:
            matrix.add_product(x, out)
        return out

    def _preconditioner(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the scaling, which is zero outside the mask, and the gain of each frequency."""
        inverse = sum((matrix.diagonal for matrix in self.local), self.gram + self.pixel)
        np.divide(self._grid.mask, inverse, out=inverse, where=inverse > 0)
        rays, pixel = (boxes.dot(each, inverse) for each in (self.gram, self.pixel))
        free = self._grid.size - pixel
        share = rays / max(free, rays, 1e-30)
        symbol = share * self._basis.rays + (1 - share) * self._basis.laplacian + _LEAST_SYMBOL
        return np.sqrt(inverse, out=inverse), (1 / symbol - 1).astype(np.float32)
