"""When a run has settled."""

from collections.abc import Callable

import numpy as np

from astra_ep.ep.model import LastIterate, State
from astra_ep.measurement import Measurement
from astra_ep.operators.orbit import density
from astra_ep.runtime.sampling import sample_of, total

_RESOLVED = 1e-3  # of the grey scale: error bars below this no longer tighten the stopping test
_FARTHEST = 4.0  # standard deviations
_FITTED = 5, 0.05  # an iteration and a drift of the noise, from which a misfit is the model's
_LINES = 2**10


def change(before: State, now: LastIterate, measurement: Measurement) -> float:
    """Return how far a run is from a fixed point. It is the largest of three distances.

    - The image's movement, over the length of the step that caused it. So neither damping nor
      a schedule can make a run look settled.
    - The gap between the Gaussian's mean and the pixel prior's, which EP makes equal.
    - The relative movement of the noise.

    The first two are root mean squares over the judged pixels, in units of their standard
    deviation. No pixel counts for more than a few: where the model fails, as at a sample's holder
    that leaves the grid, a handful may wander for ever. They get wider error bars.
    """
    if before.trail is None:
        return np.inf
    judged = () if before.model.judged is None else (before.model.judged,)
    count = np.count_nonzero(judged[0]) if judged else len(now.moved)

    def average(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> float:
        if not judged:
            return total(function, *arrays) / count
        return total(lambda own, *parts: own * function(*parts), *judged, *arrays) / count

    def squared(apart: np.ndarray) -> np.ndarray:
        return np.minimum(abs(apart) / std, _FARTHEST) ** 2

    least = _RESOLVED * measurement.sinogram.grey_scale
    std = (average(np.add, *np.broadcast_arrays(*now.spread)) + least**2) ** 0.5
    drift = abs(np.log(measurement.noise_std / before.measurement.noise_std))
    if before.iteration + 1 >= _FITTED[0] and drift < _FITTED[1]:
        std *= _excess_misfit(now, measurement)
    gap = average(lambda a, b: squared(a - b), now.estimate.mean, now.posterior.pixels.mean)
    return float(max(average(squared, now.moved) ** 0.5, gap**0.5, drift))


def _excess_misfit(now: LastIterate, measurement: Measurement) -> float:
    """Return a dense scan's residual over its white part. No image need settle finer than it fits.

    What is smooth in it comes of the instrument or of a sample that moved, and no view averages it.
    """
    operator, (target, weights) = measurement.sinogram.operator, measurement.rays
    if not density(operator.views):
        return 1.0
    lines = (each.reshape(-1, target.shape[-1]) for each in (target, now.projected, weights))
    target, projected, weights = (each[sample_of(len(each), _LINES)] for each in lines)
    residual = (target - projected) * np.sqrt(weights)
    return max(float(residual.std() / (np.diff(residual).std() / 2**0.5 + 1e-30)), 1.0)
