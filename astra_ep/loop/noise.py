"""The noise: its size, how it follows the signal, and which rays are wild."""

from dataclasses import dataclass

import numpy as np

from astra_ep.loop.problem import Problem

_WILD = 5.0  # standard deviations of the residual beyond which a ray loses weight
_HARMLESS = 0.02  # of the data's root mean square: a smaller misfit draws no streak
_MOST_ATTENUATION = 30.0
_QUIETEST = 0.2  # multiplicative noise on an empty ray, over that on a typical one


@dataclass(frozen=True)
class Noise:
    """Ray m has variance ``std**2 / weights[m]``; ``trust`` is below one for the wild rays."""

    std: float
    weights: np.ndarray
    trust: np.ndarray

    @property
    def precision(self) -> np.ndarray:
        """The precision that each ray is given."""
        return self.weights * self.trust / self.std**2


@dataclass(frozen=True)
class NoiseModel:
    """How the noise is learned. ``fixed`` is its standard deviation, if that is known.

    ``exact`` data are fitted at the ``floor`` from the first iteration, and every ray is trusted.
    """

    problem: Problem
    kind: str
    fixed: float | None
    floor: float
    exact: bool
    robust: bool
    published: bool

    def __post_init__(self) -> None:
        typical = np.quantile(self.problem.data, 0.99)
        if self.kind == "transmission" and typical > _MOST_ATTENUATION:
            raise ValueError(
                "noise_model: 'transmission' expects -log(counts / flat), up to about "
                f"{_MOST_ATTENUATION:g}, but the sinogram reaches {typical:.3g}; use weights"
            )

    def first(self) -> Noise:
        """Start from the scatter between neighbouring detectors, erring on the large side."""
        problem = self.problem
        weights = self._weights(problem.data)
        if self.exact:
            return Noise(self.floor, weights, np.ones(len(weights)))
        std = 0.01 * problem.signal
        shape = problem.operator.sinogram_shape
        if len(shape) == 2 and shape[1] >= 8:
            used = (weights > 0).reshape(shape)
            usable = used[:, 2:] & used[:, 1:-1] & used[:, :-2]
            bends = (
                np.diff(problem.data.reshape(shape), 2) * np.sqrt(weights).reshape(shape)[:, 1:-1]
            )
            if usable.any():
                std = max(std, np.median(abs(bends[usable])) / 0.6745 / np.sqrt(6))
        return Noise(max(std, self.fixed or 0), weights, np.ones(len(weights)))

    def update(self, noise: Noise, residual: np.ndarray, freedom: float, iteration: int) -> Noise:
        """Learn from the residual, which holds the model's misfit as well as the noise."""
        problem = self.problem
        weights = self._weights(problem.data - residual)
        misfit = abs(residual) * np.sqrt(weights)
        spare = problem.rays if self.published else max(problem.rays - freedom, 1e-3)
        trust = noise.trust
        if self.robust and not self.exact:
            limit = self._wild_limit(misfit, noise.std * np.sqrt(spare / problem.rays))
            # At first a ray's pull is only capped, so that a thin wire, seen in every view, can
            # still emerge. Later the pull of what stays unexplained falls away.
            power = np.clip(iteration / 2 - 1, 1, 3)
            trust = (limit / np.maximum(misfit, limit)) ** power
            misfit = np.minimum(misfit, limit) * np.sqrt(trust)
        if self.fixed is not None:  # come down to it gradually: the first images are rough
            std = max(self.fixed, noise.std / 2)
        else:
            std = np.sqrt(np.square(misfit).sum() / spare)
            std = np.clip(std**0.7 * noise.std**0.3, noise.std / 2, 1.5 * noise.std)
        return Noise(float(max(std, self.floor)), weights, trust)

    def _wild_limit(self, misfit: np.ndarray, expected: float) -> float:
        """Sharp edges give the misfit a heavy tail, which must not pass for wild rays."""
        problem = self.problem
        tail = np.quantile(misfit[problem.data != 0], 0.95)
        return max(_WILD * expected, 2.5 * tail, _HARMLESS * problem.signal)

    def _weights(self, signal: np.ndarray) -> np.ndarray:
        problem = self.problem
        if self.kind == "transmission":
            return problem.weights * np.exp(-np.clip(signal, 0, _MOST_ATTENUATION))
        if self.kind == "multiplicative":
            typical = np.square(problem.data[problem.weights > 0]).mean()
            return problem.weights / (signal**2 / typical + _QUIETEST**2)
        return problem.weights
