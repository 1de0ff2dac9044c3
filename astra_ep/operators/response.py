"""How firmly some rays fix each spatial frequency, judged from their response to one point."""

from collections.abc import Sequence

import numpy as np

from astra_ep.operators.grid import Grid
from astra_ep.operators.terms import Term


class PointResponse:
    """``A^T diag(precision) A`` applied to a pixel in the middle of those that the rays meet.

    It is scaled to one at that pixel.
    """

    def __init__(self, rays: Term, grid: Grid) -> None:
        operator, precision = rays.operator, rays.site.precision
        coverage = grid.image(operator.gram_diagonal(precision).astype(np.float32))
        self._centre = _middle(coverage)
        point = np.zeros(grid.shape, np.float32)
        point[self._centre] = 1
        response = operator.adjoint(precision * operator.forward(point[grid.mask]))
        self._image = grid.image(response.astype(np.float32))
        self._image /= self._image[self._centre] or 1

    def spectrum(self, frequencies: Sequence[np.ndarray], reach: float, even: bool) -> np.ndarray:
        """Return its Fourier transform within a Gaussian window of about ``reach`` pixels.

        ``frequencies`` are in cycles a pixel, for each axis. If ``even``, the transform is averaged
        over their signs, as a cosine transform sees it.
        """
        values = self._image
        for axis_frequencies, centre in zip(frequencies, self._centre, strict=True):
            offsets = np.arange(len(values)) - centre
            near = abs(offsets) < 4 * reach
            waves = np.exp(-2j * np.pi * np.outer(offsets[near], axis_frequencies))
            waves *= np.exp(-((offsets[near, None] / reach) ** 2) / 2)
            waves = waves.real.astype(np.float32) if even else waves.astype(np.complex64)
            values = np.tensordot(values[near], waves, (0, 0))
        return values.real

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


def _middle(weights: np.ndarray) -> tuple[int, ...]:
    """Return a pixel of positive weight, as the weighted median along one axis after another."""
    place: list[int] = []
    for _ in range(weights.ndim):
        totals = weights.reshape(len(weights), -1).sum(1, dtype=float).cumsum()
        place.append(int(np.searchsorted(totals, totals[-1] / 2)))
        weights = weights[place[-1]]
    return tuple(place)
