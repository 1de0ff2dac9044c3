"""Objects wider than the detector: a warning, and wider error bars where views are missing."""

import numpy as np
from scipy import ndimage

from astra_ep.loop.problem import Problem

_SHADOWED = 0.15  # of the strongest attenuation: a detector's end that reads this is in shadow
_ROOMY = 0.55  # of the longest ray: end rays this long show a grid padded well past the detector
_LEAST_SHARE = 0.1  # of the detector's ends in shadow, for the object to count as cut off


def truncation_warning(problem: Problem) -> Warning | None:
    """Return a warning if the detector's ends are in shadow and the grid is no wider than it."""
    shadowed = _ends_in_shadow(problem)
    if not shadowed.any():
        return None
    lengths = problem.lengths.reshape(problem.operator.sinogram_shape)
    if (shadowed & (lengths[:, [0, -1]] < _ROOMY * lengths.max())).mean() < _LEAST_SHARE:
        return None
    return UserWarning(
        f"sinogram: a detector end is in shadow in {shadowed.any(1).mean():.0%} of the views, "
        "so the object may be wider than the detector. What lies outside the grid gives a bright "
        "rim; if the grid does not hold the whole object, use one about 1.5 times as wide"
    )


def unseen_variance(problem: Problem, mean: np.ndarray) -> np.ndarray | float:
    """Return the variance to add where a cut-off object lies outside the field of view.

    There the image comes out smooth for want of data, and a learned prior takes that for
    knowledge. Measured errors rise to 0.8 of the local grey value as the coverage falls to 40%.
    """
    if _ends_in_shadow(problem).mean() < _LEAST_SHARE:
        return 0.0
    grid = problem.grid

    def local(values: np.ndarray) -> np.ndarray:
        total, count = (ndimage.uniform_filter(grid.image(v), 9) for v in (values, 0 * values + 1))
        return total[grid.mask] / count[grid.mask]

    coverage = local(problem.operator.adjoint(1.0 * (problem.weights > 0))[grid.columns])
    missing = np.interp(coverage, np.array([0.4, 0.9]) * np.quantile(coverage, 0.85), [1, 0])
    return (0.8 * missing * local(abs(mean))) ** 2


def _ends_in_shadow(problem: Problem) -> np.ndarray:
    """Mark the (views, 2) ends of the detector that the object covers."""
    shape = problem.operator.sinogram_shape
    if len(shape) != 2 or shape[1] < 16:
        return np.zeros((1, 2), bool)
    data = problem.data.reshape(shape)
    # A median over three detectors ignores a single bad column.
    ends = np.stack([np.median(data[:, :3], axis=1), np.median(data[:, -3:], axis=1)], axis=1)
    scatter = np.median(abs(np.diff(data)))
    threshold = max(_SHADOWED * np.quantile(abs(data), 0.99), 2 * scatter)
    return np.minimum(ends, data[:, [0, -1]]) > threshold
