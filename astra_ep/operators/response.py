"""How firmly some rays fix each spatial frequency, judged from their response to one point."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from astra_ep.operators.filtered import unfiltered
from astra_ep.operators.grid import Grid
from astra_ep.operators.terms import Term


class PointResponse:
    """``A^T diag(precision) A`` applied to a pixel in the middle of those that the rays meet.

    It is scaled to one at that pixel.
    """

    def __init__(self, rays: Term, grid: Grid, gram: np.ndarray | None = None) -> None:
        """``gram`` is the diagonal of the rays' term as an image, if that is at hand."""
        operator, precision = unfiltered(rays.operator), rays.site.precision
        self._centre = _middle(
            grid.image(operator.gram_diagonal(precision)) if gram is None else gram
        )
        point = np.zeros(grid.shape, np.float32)
        point[self._centre] = 1
        response = operator.normal(grid.values(point), precision)
        self._image = grid.box(response.astype(np.float32, copy=False))
        self._image = self._image / (self._image[self._centre] or 1)
        # Keep only what is not zero, which for a parallel beam is one slice.
        used = np.flatnonzero(self._image.reshape(len(self._image), -1).any(1))
        half = int(abs(used - self._centre[0]).max(initial=0))
        first = max(self._centre[0] - half, 0)
        self._image = self._image[first : self._centre[0] + half + 1].copy()
        self._centre = (self._centre[0] - first, *self._centre[1:])

    def windowed(self, reach: float) -> np.ndarray:
        """Return it within a Gaussian window of about ``reach`` pixels, centred in odd sides."""
        values = self._image
        for axis, centre in enumerate(self._centre):
            half = min(int(3 * reach), centre, values.shape[axis] - 1 - centre)
            offsets = np.arange(-half, half + 1)
            window = np.exp(-((offsets / reach) ** 2) / 2, dtype=np.float32)
            values = np.moveaxis(
                np.moveaxis(values, axis, -1)[..., centre + offsets] * window, -1, axis
            )
        return values


def periodic_spectrum(centred: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return the real part of the real transform of a kernel with odd sides, wrapped to a shape."""
    for axis, period in enumerate(shape):
        count = centred.shape[axis]
        widths = [(0, -count % period * (k == axis)) for k in range(centred.ndim)]
        folded = np.pad(centred, widths).reshape(
            *centred.shape[:axis], -1, period, *centred.shape[axis + 1 :]
        )
        centred = np.roll(folded.sum(axis), -(count // 2), axis)
    return np.ascontiguousarray(fft.rfftn(centred).real)


def _middle(weights: np.ndarray) -> tuple[int, ...]:
    """Return a pixel of positive weight, as the weighted median along one axis after another."""
    place: list[int] = []
    for _ in range(weights.ndim):
        totals = weights.reshape(len(weights), -1).sum(1, dtype=float).cumsum()
        place.append(int(np.searchsorted(totals, totals[-1] / 2)))
        weights = weights[place[-1]]
    return tuple(place)
