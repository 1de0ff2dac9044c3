"""When a run has settled."""

import numpy as np

from astra_ep.ep.model import LastIterate, State
from astra_ep.measurement import Measurement

_RESOLVED = 1e-3  # of the grey scale: error bars below this no longer tighten the stopping test
_FARTHEST = 4.0


def change(before: State, now: LastIterate, measurement: Measurement) -> float:
    """Return how far a run is from a fixed point. It is the largest of three distances.

    - The image's movement, over the length of the step that caused it. So neither damping nor
      a schedule can make a run look settled.
    - The gap between the Gaussian's mean and the pixel prior's, which EP makes equal.
    - The relative movement of the noise.

    The first two are root mean squares over the judged pixels, in units of their standard
    deviation. No pixel counts for more than a few: where the model fails, as at a sample's holder
    that leaves the grid, a handful may wander for ever.
    """
    if before.trail is None:
        return np.inf
    mean, judged = now.estimate.mean, before.model.judged

    def average(values: np.ndarray) -> float:
        return float((values if judged is None else values[judged]).mean())

    def distance(other: np.ndarray, unit: float) -> float:
        squares = np.square((mean - other) / np.float32(unit))
        return average(squares.clip(max=_FARTHEST**2, out=squares)) ** 0.5

    least = _RESOLVED * measurement.sinogram.grey_scale
    std = np.sqrt(average(now.spread.variance) + least**2)
    moved = distance(before.trail.mean, std * before.trail.step_length)
    gap = distance(now.posterior.pixels.mean, std)
    drift = abs(np.log(measurement.noise_std / before.measurement.noise_std))
    return float(max(moved, gap, drift))
