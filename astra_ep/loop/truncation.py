"""Detect an object that is wider than the detector."""

import numpy as np

from astra_ep.loop.problem import Problem

_SHADOWED = 0.15  # of the strongest attenuation: a detector's end that reads this is in shadow
_ROOMY = 0.55  # of the longest ray: end rays this long show a grid padded well past the detector


def truncation_warning(problem: Problem) -> Warning | None:
    """Return a warning if the detector's ends are in shadow and the grid is no wider than it."""
    shape = problem.operator.sinogram_shape
    if len(shape) != 2 or shape[1] < 16 or not problem.signal:
        return None
    data, lengths = problem.data.reshape(shape), problem.lengths.reshape(shape)
    # A median over three detectors ignores a single bad column.
    ends = np.stack([np.median(data[:, :3], axis=1), np.median(data[:, -3:], axis=1)])
    outermost = np.minimum(ends, data[:, [0, -1]].T)
    shadowed = outermost > _SHADOWED * np.quantile(abs(data), 0.99)
    padded = _ROOMY * lengths.max() <= lengths[:, [0, -1]].T
    if (shadowed & ~padded).mean() < 0.1:
        return None
    return UserWarning(
        f"sinogram: a detector end is in shadow in {shadowed.any(0).mean():.0%} of the views, "
        "so the object may be wider than the detector. What lies outside the grid gives a bright "
        "rim; if the grid does not hold the whole object, use one about 1.5 times as wide"
    )
