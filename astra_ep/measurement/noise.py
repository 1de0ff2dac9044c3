"""The noise: how it follows the signal, and how its size is learned."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from astra_ep.measurement.flaws import Rays
from astra_ep.measurement.sinogram import Sinogram
from astra_ep.notes import Note
from astra_ep.runtime.sampling import sample_of, spaced

_MOST_ATTENUATION, _SAMPLE = 30.0, 2**20
_QUIETEST = 0.2  # multiplicative noise on an empty ray, over that on a typical one
_BACKGROUND = 0.1  # counts on an empty ray, over those on a typical one
_FEW, _ENOUGH = 3, 8  # rays below zero, that give a hint of the noise and a measure of it
_LEEWAY = 1.5  # the most noise, over the scatter of those or the least misfit
_UNSHOWN = 0.05, 0.02  # of the signal: a misfit that few such rays, or enough, need not show
_UNSHOWN_IF_CLEAN = 0.001  # the same, if the emptiest rays do not scatter at all
_DIP = 0.6  # the least noise at first, over the scatter of the rays below zero
_ABOVE_BEST = 1.2  # the most noise under grey levels, over the least misfit
_RISE = 1.2  # of the paper's noise, in one iteration: a jump throws the sites off


class NoiseLaw:
    """How a ray's variance follows its signal. This one is even."""

    settled = True  # False keeps the run going
    follows = False  # whether its factors are taken anew from each image
    floor = 0.0  # the part of the variance that only keeps the weights finite, and is no noise

    def factors(self, signal: np.ndarray, sinogram: Sinogram) -> np.ndarray | float:
        """Return a factor on the rays' weights, given their expected values."""
        return 1.0

    def learned(self, rays: Rays, projected: np.ndarray, iteration: int) -> "NoiseLaw":
        """Return the law that a residual shows."""
        return self

    def note(self) -> Note | None:
        """Say what was learned, if anything."""
        return None


class _Transmission(NoiseLaw):
    follows = True

    def factors(self, signal: np.ndarray, sinogram: Sinogram) -> np.ndarray:
        return np.exp(-np.clip(signal, 0, _MOST_ATTENUATION))


class _Emission(NoiseLaw):
    follows, floor = True, _BACKGROUND

    def factors(self, signal: np.ndarray, sinogram: Sinogram) -> np.ndarray:
        typical = np.square(sinogram.values).sum() / (abs(sinogram.values).sum() or 1.0) or 1.0
        return 1 / (signal.clip(0) / typical + self.floor)


class _Multiplicative(NoiseLaw):
    follows = True

    def factors(self, signal: np.ndarray, sinogram: Sinogram) -> np.ndarray:
        typical = np.square(sinogram.values).sum() / sinogram.ray_count or 1.0
        return 1 / (signal**2 / typical + _QUIETEST**2)


_LAWS = {
    "gaussian": NoiseLaw(),
    "transmission": _Transmission(),
    "emission": _Emission(),
    "multiplicative": _Multiplicative(),
}


def noise_law(name: str, sinogram: Sinogram) -> NoiseLaw:
    """Return the law of this name, if it can apply to the data."""
    if name == "transmission" and (top := np.quantile(sinogram.values, 0.99)) > _MOST_ATTENUATION:
        raise ValueError(
            "noise_model: 'transmission' expects -log(counts / flat), up to about "
            f"{_MOST_ATTENUATION:g}, but the sinogram reaches {top:.3g}; use weights"
        )
    return _LAWS[name]


def shows_counting(recorded: np.ndarray) -> bool:
    """Return whether (rows, views, columns) data are noisy where bright, and quiet elsewhere."""
    values = recorded[spaced(len(recorded), 16)]
    values = values[:, np.isfinite(values).all((0, 2))]
    if min(values.shape[1:]) < 12 or values.min() < 0:
        return False
    level, bends = ndimage.uniform_filter1d(values, 5)[..., 1:-1], np.square(np.diff(values, 2)) / 6
    top = np.quantile(level, 0.99)
    dim, bright = level < 0.05 * top, level > 0.4 * top
    if dim.mean() < 0.1 or not bright.any():
        return False
    loud = bends[bright].mean()
    # An object's fine detail scatters too, but it leaves the sum of each view as it is.
    sums = np.square(np.diff(values.sum((0, 2)))).mean() / 2
    return bool(
        loud > max((0.03 * top) ** 2, 10 * bends[dim].mean())
        and sums > 0.3 * bends.sum((0, 2)).mean()
    )


@dataclass(frozen=True)
class LearnedNoise:
    """Maximise the evidence: the variance is the squared residual over its degrees of freedom.

    The residual holds the model's misfit as well as the noise. ``floor`` is the least standard
    deviation that the engine can solve for.
    """

    floor: float

    of_estimate = False  # whether the residual is the reported image's, and not the Gaussian mean's
    bounded = True  # whether the views' consistency limits it
    patience = 0  # iterations in which `early_limits` hold

    def first(self, sinogram: Sinogram, weights: np.ndarray) -> float:
        """Start from the scatter between neighbouring detectors, erring on the large side."""
        std, values = 0.01 * sinogram.signal, sinogram.lines(sinogram.values, 8)
        if values is None or (lines := sinogram.lines(weights, 8)) is None:
            return std
        some = sample_of(values.size, _SAMPLE)
        values, roots = values[some], np.sqrt(lines[some])
        usable = (roots[:, 2:] > 0) & (roots[:, 1:-1] > 0) & (roots[:, :-2] > 0)
        bends = (np.diff(values, 2) * roots[:, 1:-1])[usable]
        return max(std, float(np.median(abs(bends)) / 0.6745 / np.sqrt(6))) if bends.size else std

    def early_limits(self, sinogram: Sinogram, weights: np.ndarray) -> tuple[float, float]:
        """Return the least and the most that may be learned in the first ``patience`` steps."""
        return 0.0, np.inf

    def ceiling(self, sinogram: Sinogram, weights: np.ndarray, least_misfit: float) -> float:
        """Return the most that may be learned, given the best fit of any iteration."""
        return np.inf

    def residual_dof(self, ray_count: int, data_dof: float) -> float:
        """Return the number of rays among which the squared residual is shared."""
        return max(ray_count - data_dof, 1e-3)

    def next(self, old: float, seen: float) -> float:
        """Return the next standard deviation, given the one that the residual shows."""
        return max(float(np.clip(seen**0.7 * old**0.3, old / 2, 1.5 * old)), self.floor)


class FreeNoise(LearnedNoise):
    """For dense views, which cannot take an object for noise, and coarse grids, which have to."""

    bounded = False


@dataclass(frozen=True)
class CappedNoise(LearnedNoise):
    """For grey levels: the noise stays near the least that any iteration has shown.

    Wrong labels miss the data. Taken for noise, that lets the levels pull harder, until the image
    is empty.
    """

    def ceiling(self, sinogram: Sinogram, weights: np.ndarray, least_misfit: float) -> float:
        return max(_ABOVE_BEST * least_misfit, self.floor)


@dataclass(frozen=True)
class ResidualNoise(LearnedNoise):
    """The paper's rule for beta: the variance is the reconstruction's mean squared residual.

    Left free, it slides: a misfit taken for noise lets the prior flatten the image, which raises
    the misfit. So the noise stays near its start for ``patience`` iterations, and never rises far
    above what the rays through empty space, or the best fit so far, show. ``lower`` is the least
    value of a pixel.
    """

    patience: int = 0
    lower: float = -np.inf

    of_estimate, bounded = True, False

    def first(self, sinogram: Sinogram, weights: np.ndarray) -> float:
        """Start from the emptiest rays: detail that a large noise smooths away does not return."""
        scatter, below = self._emptiest_rays(sinogram, weights)
        usual = super().first(sinogram, weights)
        return max(scatter if below >= _FEW else min(scatter, usual), self.floor)

    def early_limits(self, sinogram: Sinogram, weights: np.ndarray) -> tuple[float, float]:
        """Loose sites fit the noise too, and the image then freezes around it."""
        above, first = self._above_least(sinogram, weights), self.first(sinogram, weights)
        shown = _rms(above[above < 0]) if (above < 0).any() else 0.0
        return _DIP * min(shown, first), first

    def ceiling(self, sinogram: Sinogram, weights: np.ndarray, least_misfit: float) -> float:
        scatter, below = self._emptiest_rays(sinogram, weights)
        if scatter <= self.floor:  # there is no noise, but the model may be wrong
            return max(_LEEWAY * least_misfit, _UNSHOWN_IF_CLEAN * sinogram.signal)
        return max(_LEEWAY * scatter, _UNSHOWN[below >= _ENOUGH] * sinogram.signal)

    def residual_dof(self, ray_count: int, data_dof: float) -> float:
        return ray_count

    def next(self, old: float, seen: float) -> float:
        return min(super().next(old, seen), _RISE * old)

    def _emptiest_rays(self, sinogram: Sinogram, weights: np.ndarray) -> tuple[float, int]:
        """Return their rms distance from the least feasible value, and how many lie below it."""
        above = self._above_least(sinogram, weights)
        if not above.size:
            return np.inf, 0
        below = int(np.sum(above < 0))
        lowest = np.sort(above)[: below if below >= _FEW else max(len(above) // 100, _FEW)]
        return _rms(lowest), below

    def _above_least(self, sinogram: Sinogram, weights: np.ndarray) -> np.ndarray:
        if not np.isfinite(self.lower):
            return np.empty(0)
        return ((sinogram.values - self.lower * sinogram.lengths) * weights**0.5)[weights > 0]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


@dataclass(frozen=True)
class StatedNoise(LearnedNoise):
    """Come down to a known ``std`` by halves, because the first images are rough."""

    std: float

    bounded = False

    def first(self, sinogram: Sinogram, weights: np.ndarray) -> float:
        return max(super().first(sinogram, weights), self.std)

    def next(self, old: float, seen: float) -> float:
        return max(self.std, old / 2, self.floor)


@dataclass(frozen=True)
class NoNoise(LearnedNoise):
    """Fit the data at the floor from the first iteration."""

    bounded = False

    def first(self, sinogram: Sinogram, weights: np.ndarray) -> float:
        return self.floor

    def next(self, old: float, seen: float) -> float:
        return self.floor
