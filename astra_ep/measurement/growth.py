"""Noise that grows with the signal, by a law that is learned from the residual."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from astra_ep.measurement.flaws import Rays
from astra_ep.measurement.noise import NoiseLaw
from astra_ep.measurement.sinogram import Sinogram
from astra_ep.notes import Note
from astra_ep.runtime.sampling import elementwise, sample_of

_EDGES = np.array([0.02, 0.1, 0.3, 0.55, 0.8])  # of the bins, over a high value of the signal
_LEAST_RAYS, _SAMPLE = 200, 2**17  # in a bin, and in all
_EVIDENT = 2.5  # the loudest bin's variance over the quietest's
_STEPS = 2**12  # of a table of the weights
_QUIETEST = 0.02  # of the loudest bin's variance


@dataclass(frozen=True)
class EvenUnlessShown(NoiseLaw):
    """Even noise, which gives way to `GrowingNoise` once a residual shows that.

    Residuals before the ``first`` iteration hold more of the object than of the noise.
    """

    first: int = 3

    def learned(self, rays: Rays, projected: np.ndarray, iteration: int) -> NoiseLaw:
        some = sample_of(projected.size, _SAMPLE)
        target, weights, signal = (each.ravel()[some] for each in (*rays, projected))
        target, weights, signal = (each[weights > 0] for each in (target, weights, signal))
        if iteration < self.first or len(signal) < 2 * _LEAST_RAYS:
            return self
        bins = np.digitize(signal, _EDGES * abs(np.quantile(signal, 0.995)))
        sizes = np.sqrt(weights) * abs(target - signal)  # squares would heed edges' misfit more
        counts, sums, sizes = (np.bincount(bins, each) for each in (None, signal, sizes))
        if (full := counts >= _LEAST_RAYS).sum() < 2:
            return self
        variances = scipy.optimize.isotonic_regression(
            (sizes / counts.clip(1))[full] ** 2, weights=counts[full]
        ).x
        if variances[-1] <= _EVIDENT * variances[0]:
            return self
        knots, variances = sums[full] / counts[full], variances.clip(_QUIETEST * variances[-1])
        return GrowingNoise(knots, variances / np.interp(signal, knots, variances).mean())


@dataclass(frozen=True, eq=False)
class GrowingNoise(NoiseLaw):
    """The variance runs through ``variances`` at the signals ``knots``, and its mean is one.

    It is not fitted again: rays that lose weight are missed by more, and would lose more still.
    """

    knots: np.ndarray
    variances: np.ndarray
    settled: bool = False

    def factors(self, signal: np.ndarray, sinogram: Sinogram) -> np.ndarray:
        low, high = map(float, self.knots[[0, -1]])
        table = 1 / np.interp(np.linspace(low, high, _STEPS + 1), self.knots, self.variances)
        table, scale = table.astype(signal.dtype), _STEPS / (high - low)
        # Interpolating each ray takes five times as long.
        return elementwise(lambda y: table[((y - low) * scale).clip(0, _STEPS).astype(int)], signal)

    def learned(self, rays: Rays, projected: np.ndarray, iteration: int) -> NoiseLaw:
        return self if self.settled else replace(self, settled=True)

    def note(self) -> Note:
        ratio = np.sqrt(self.variances[-1] / self.variances[0])
        return Note(
            "noise_model",
            f"the rays with the most signal scatter {ratio:.2g} times as much as those with the "
            "least, and were weighed accordingly. Result.ray_weights shows how; "
            "noise_model='gaussian' weighs all rays alike",
        )
