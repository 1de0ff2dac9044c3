"""Evidence that no pixel is partly filled, as in a scan that was simulated from a phantom.

The adaptive prior expects partial volumes. It leaves a little of each such edge in the residual,
takes that for noise, and misses by ten decibels what flat regions would give.
"""

import numpy as np
from scipy import ndimage

from astra_ep.ep.model import State
from astra_ep.ep.step import split_data
from astra_ep.operators.grid import as_volume

_EDGE, _LEAST_EDGES = 0.3, 20  # a step over the grey scale, and the pixels at such steps
_PARTIAL = 0.07  # of its step, by which the median one of those is off the nearer side
_AMOUNT, _ALIKE = 0.35, 0.15  # how much of that the residual asks for, and their correlation
_SIGMAS = 6  # which will do for that, among many rays


def looks_pixelated(state: State) -> bool:
    """Return whether edges are nearly whole steps, and the residual asks for the rest."""
    last, grid, measurement = state.last, state.model.grid, state.measurement
    assert last is not None
    image = as_volume(grid.image(last.estimate.mean))
    high, low = (f(image, (1, 3, 3)) for f in (ndimage.maximum_filter, ndimage.minimum_filter))
    rest = np.where(high - image < image - low, high, low) - image
    edges = high - low > _EDGE * measurement.sinogram.grey_scale
    if edges.sum() < _LEAST_EDGES or np.median(abs(rest[edges]) / (high - low)[edges]) > _PARTIAL:
        return False
    shadow = measurement.sinogram.operator.forward(grid.values(rest))
    roots = np.sqrt(measurement.rays.weights.ravel())
    pattern = roots * split_data(state.model.engine, last.posterior, shadow)[1]
    residual = roots * (measurement.rays.target.ravel() - last.projected)
    shared, size = pattern @ residual, np.linalg.norm(pattern)
    sure = min(_ALIKE * np.linalg.norm(residual), _SIGMAS * measurement.noise_std)
    return bool(shared > size * max(_AMOUNT * size, sure))
