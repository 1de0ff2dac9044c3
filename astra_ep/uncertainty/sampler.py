"""The joint distribution of the pixels' errors."""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from astra_ep.engines import Engine, Posterior
from astra_ep.runtime.threads import ThreadPool


class Sampler(Protocol):
    """What `Result.samples` and `Result.region` ask."""

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return (count, *image shape) deviations from the mean."""

    def variance_along(self, image: np.ndarray) -> float:
        """Return the variance of ``sum(image * x)``."""


@dataclass(frozen=True)
class PosteriorSampler:
    """Errors of which one part has the posterior's correlations, and one is independent."""

    engine: Engine
    posterior: Posterior
    pool: ThreadPool
    correlated_variance: np.ndarray
    unresolved_variance: np.ndarray | float
    posterior_variance: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        with self.pool.active():
            draws = self._std_scale[:, None] * self.engine.sample(self.posterior, count, rng)
        draws += (np.sqrt(self.unresolved_variance) * rng.standard_normal(draws.shape[::-1])).T
        return np.moveaxis(self.engine.grid.image(draws), -1, 0)

    def variance_along(self, image: np.ndarray) -> float:
        vector = image[self.engine.grid.mask]
        with self.pool.active():
            scaled = (self._std_scale * vector)[:, None]
            correlated = (scaled * self.engine.solve(self.posterior, scaled)).sum()
        return float(correlated + (self.unresolved_variance * vector**2).sum())

    @functools.cached_property
    def _std_scale(self) -> np.ndarray:
        return np.sqrt(self.correlated_variance / self.posterior_variance)
