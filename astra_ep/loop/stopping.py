"""When a run has settled."""

import numpy as np

from astra_ep.loop.model import LastIterate, State
from astra_ep.measurement import Measurement

_RESOLVED = 1e-3  # of the grey scale: error bars below this no longer tighten the stopping test


def change(before: State, now: LastIterate, measurement: Measurement) -> float:
    """Return how far a run is from a fixed point. It is the largest of three distances.

    - The image's movement, over the length of the step that caused it. So neither damping nor
      a schedule can make a run look settled.
    - The gap between the Gaussian's mean and the pixel prior's, which EP makes equal.
    - The relative movement of the noise.

    The first two are root mean squares, in units of the image's standard deviation. Pixels that
    no ray crosses drift for long, within errors as large as the image, and do not count.
    """
    if before.trail is None:
        return np.inf
    mean, blind = now.estimate.mean, before.model.blind
    moved = _rms(mean - before.trail.mean, blind) / before.trail.step_length
    gap = _rms(mean - now.posterior.pixels.mean, blind)
    std = np.sqrt(now.spread.variance.mean() + (_RESOLVED * measurement.sinogram.grey_scale) ** 2)
    drift = abs(np.log(measurement.noise_std / before.measurement.noise_std))
    return float(max(max(moved, gap) / std, drift))


def _rms(values: np.ndarray, blind: np.ndarray | None) -> float:
    return float(
        np.sqrt(np.square(values if blind is None else values[blind == blind.min()]).mean())
    )
