"""A posterior's precision matrix on boxes, and how to solve for it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from astra_ep.engines.iterative import boxes
from astra_ep.engines.iterative.convolution import Convolution, Spectra
from astra_ep.engines.iterative.descent import Direction, Effort, conjugate_gradients
from astra_ep.operators import Grid, Identity, Term
from astra_ep.operators.filtered import Filtered, unfiltered
from astra_ep.operators.local import LocalOperator
from astra_ep.runtime.sampling import sample_of

_LEAST_SYMBOL = 0.2  # the scaling is too uneven to trust the transform with a larger gain
# A step that leaves more is not trusted: the bounds would wind up on its error, and diverge.
_UNFIT = 1.3
SURROGATE = Effort(16, 0.04)  # for each true step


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
    """A box, and its projection before any filter."""

    x: np.ndarray
    projected: np.ndarray


class System:
    """``P``, the sum of the terms.

    From dense views the rays' term is close to a convolution with a ``scale`` on each side (Fessler
    and Booth, 1999). Each true step then goes where many cheap ones on that `surrogate` have led.

    Attributes
    ----------
    pixel, gram : boxes
        The diagonals of the pixels' terms and of the rays'.
    local : list of BoxMatrix
    preconditioner : Convolution
        Its scaling evens out what varies over the image, and is zero outside the mask. Its
        spectrum evens out what varies with the frequency.
    """

    def __init__(
        self, grid: Grid, parts: Parts, gram: np.ndarray, spectra: Spectra, scale: np.ndarray | None
    ) -> None:
        self._grid, self.gram, rays = grid, gram, parts.rays.operator
        self._rays = unfiltered(rays)
        self._filter = rays.filter if isinstance(rays, Filtered) else None
        self._precision, self._shift = _single(parts.rays.site.precision), parts.rays.site.shift
        first, *others = (term.site.precision for term in parts.pixels)
        self.pixel = self.box(sum(others, first))
        self.local = [
            operator.box_matrix(site.precision)
            for operator, site, _ in parts.local
            if isinstance(operator, LocalOperator)
        ]
        self.preconditioner = self._preconditioner(spectra)
        self.surrogate = None if scale is None else Convolution(spectra.shape, spectra.rays, scale)

    def box(self, values: np.ndarray) -> np.ndarray:
        """Lay the pixels' values out as a box, which may share their memory."""
        return self._grid.box(_single(values))

    def project(self, x: np.ndarray) -> np.ndarray:
        """Return ``A x``, before any filter."""
        whole = self._rays.whole
        return _single(
            whole.forward(x.ravel()) if whole else self._rays.forward(x[self._grid.mask])
        )

    def filtered(self, projected: np.ndarray) -> np.ndarray:
        """Return a projection as the rays' term sees it."""
        return self._filter.apply(projected[None])[0] if self._filter else projected

    def back_project(self, y: np.ndarray) -> np.ndarray:
        """Return the transpose of both, as a box with any values outside the mask."""
        y, whole = self._filter.transposed(y[None])[0] if self._filter else y, self._rays.whole
        if whole is None:
            return self.box(self._rays.adjoint(y))
        return _single(whole.adjoint(y)).reshape(self._grid.shape)

    def residual(
        self, shift: np.ndarray | float, ray_shift: np.ndarray | None, start: Solution | None
    ) -> np.ndarray:
        """Return what a start leaves of ``shift + A^T ray_shift``. None stands for zeros."""
        pull = None if ray_shift is None else _single(ray_shift)
        if start is not None:
            held = boxes.product(self._precision, self.filtered(start.projected))
            pull = -held if pull is None else boxes.combine(-1, held, pull, held)
        out = np.zeros(self._grid.shape, np.float32) if pull is None else self.back_project(pull)
        out += shift
        return out if start is None else boxes.combine(-1, self.priors(start.x), out, out)

    def solve(self, residual: np.ndarray, start: Solution | None, effort: Effort) -> Solution:
        """Go on from a start with this `residual`, which is overwritten."""
        x, projected = (
            (np.zeros_like(residual), np.zeros_like(self._precision))
            if start is None
            else (start.x.copy(), start.projected.copy())
        )

        def along(direction: np.ndarray) -> Direction:
            moved, held = self.project(direction), self.priors(direction)
            pull = boxes.product(self._precision, seen := self.filtered(moved))
            return Direction(
                boxes.dot(seen, pull) + boxes.dot(direction, held),
                lambda: boxes.combine(1, self.back_project(pull), held, held),
                lambda length: boxes.combine(length, moved, projected, projected),
            )

        if start is not None:
            effort = effort._replace(fits=lambda: self._misfit(projected) < _UNFIT)
        smoothed = self.preconditioner if self.surrogate is None else self.rough_solve
        return Solution(conjugate_gradients(along, smoothed, x, residual, effort), projected)

    def rough_solve(self, shift: np.ndarray, effort: Effort = SURROGATE) -> np.ndarray:
        """Solve with the surrogate in place of the rays."""

        def along(direction: np.ndarray) -> Direction:
            change = self.rough_product(direction)
            return Direction(boxes.dot(direction, change), lambda: change)

        start = np.zeros_like(shift)
        return conjugate_gradients(along, self.preconditioner, start, shift.copy(), effort)

    def rough_product(self, x: np.ndarray) -> np.ndarray:
        """Return ``P x`` with the surrogate in place of the rays."""
        assert self.surrogate is not None
        held = self.priors(x)
        return boxes.combine(1, self.surrogate(x), held, held)

    def priors(self, x: np.ndarray) -> np.ndarray:
        """Return ``P x`` without the rays."""
        out = boxes.product(self.pixel, x)
        for matrix in self.local:
            matrix.add_product(x, out)
        return out

    def _misfit(self, projected: np.ndarray) -> float:
        """Return the mean squared residual of a sample of the rays, over their variance."""
        some = sample_of(len(projected))
        precision, pull = self._precision[some], self._shift[some]
        left = pull - precision * self.filtered(projected)[some]
        return float(np.mean(left[precision > 0] ** 2 / precision[precision > 0]))

    def _preconditioner(self, spectra: Spectra) -> Convolution:
        inverse = self.gram + self.pixel
        for matrix in self.local:
            inverse += matrix.diagonal
        np.divide(self._grid.mask, inverse, out=inverse, where=inverse > 0)
        rays, pixel = (boxes.dot(each, inverse) for each in (self.gram, self.pixel))
        share = rays / max(self._grid.size - pixel, rays, 1e-30)
        symbol = spectra.laplacian(1 - share)
        symbol += share * spectra.rays + _LEAST_SYMBOL
        return Convolution(spectra.shape, np.reciprocal(symbol, symbol), np.sqrt(inverse, inverse))


def _single(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32).reshape(-1)
