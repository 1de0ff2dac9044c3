"""The joint distribution of the pixels' errors."""

from dataclasses import dataclass

import numpy as np

from astra_ep.engines import Engine, Posterior
from astra_ep.runtime.threads import ThreadPool


@dataclass(frozen=True)
class PosteriorSampler:
    """Errors with the Gaussian posterior's correlations, and an independent part.

    Pixel by pixel, the first are multiplied by ``std_scale`` and the second have the
    ``unresolved_variance``.
    """

    engine: Engine
    posterior: Posterior
    pool: ThreadPool
    std_scale: np.ndarray
    unresolved_variance: np.ndarray | float

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return (count, *image shape) deviations from the mean."""
        with self.pool.active():
            draws = self.std_scale[:, None] * self.engine.sample(self.posterior, count, rng)
        draws += (np.sqrt(self.unresolved_variance) * rng.standard_normal(draws.shape[::-1])).T
        return np.moveaxis(self.engine.grid.image(draws), -1, 0)

    def variance_along(self, image: np.ndarray) -> float:
        """Return the variance of ``sum(image * x)``."""
        vector = image[self.engine.grid.mask]
        scaled = (self.std_scale * vector)[:, None]
        with self.pool.active():
            correlated = (scaled * self.engine.solve(self.posterior, scaled)).sum()
        return float(correlated + (self.unresolved_variance * vector**2).sum())
