"""How the views move on the detector when the object does, which no data can tell from shifts."""

import functools

import numpy as np

from astra_ep.measurement.calibration.resampling import slope
from astra_ep.operators import Grid, Operator


class Translations:
    """It is found when first asked for, by projecting a smooth blob and its derivatives."""

    def __init__(self, operator: Operator, grid: Grid) -> None:
        self._operator, self._grid = operator, grid

    @functools.cached_property
    def shifts(self) -> np.ndarray:
        """(2, views, axes): the rows and columns that a step along each axis moves each view by."""
        shape, columns = self._grid.shape, self._operator.data_shape[-1]
        widths = [max(min(n, 0.8 * columns) / 8, 0.7) for n in shape]
        middles = (
            np.average(np.arange(n), weights=np.moveaxis(self._grid.mask, k, 0).reshape(n, -1).sum(1))
            for k, n in enumerate(shape)
        )
        axes = zip(shape, middles, widths, strict=True)
        places = np.ix_(*(((np.arange(n) - c) / w).astype(np.float32) for n, c, w in axes))
        blob = functools.reduce(np.multiply, (np.exp(-(each**2) / 2) for each in places))
        shadow = self._shadow(blob)
        slopes = np.array([slope(shadow, 0), slope(shadow, 2)])
        inverse = np.linalg.pinv(np.einsum("arvc,brvc->vab", slopes, slopes, dtype=float), 1e-4)
        changes = (self._shadow(blob * each / w) for each, w in zip(places, widths, strict=True))
        sums = np.array([np.einsum("arvc,rvc->va", slopes, each, dtype=float) for each in changes])
        return -np.einsum("vab,kvb->avk", inverse, sums)

    def _shadow(self, image: np.ndarray) -> np.ndarray:
        shape = self._operator.data_shape
        return self._operator.forward(image[self._grid.mask]).reshape(-1, *shape[-2:])
