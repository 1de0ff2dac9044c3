"""Wider error bars where an object that is wider than the detector leaves the field of view."""

import numpy as np

from astra_ep.measurement import Sinogram
from astra_ep.operators import Grid

_POOLING = 2.6  # pixels
_COVERAGE = np.array([0.4, 0.9])  # of the field of view's, between which the error falls to none
_WORST_ERROR = 0.8  # of the local grey value


def unseen_variance(grid: Grid, sinogram: Sinogram, mean: np.ndarray) -> np.ndarray:
    """Return the variance to add to each pixel.

    Outside the field of view the image comes out smooth for want of data, and a prior that
    learns from the image takes that for knowledge.
    """
    coverage = grid.local_mean(sinogram.operator.adjoint(1.0 * (sinogram.weights > 0)), _POOLING)
    missing = np.interp(coverage, _COVERAGE * np.quantile(coverage, 0.85), [1, 0])
    return (_WORST_ERROR * missing * grid.local_mean(abs(mean), _POOLING)) ** 2
