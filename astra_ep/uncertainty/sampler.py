"""The joint distribution of the pixels' errors."""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from astra_ep.engines import Engine, Posterior
from astra_ep.runtime.threads import ThreadPool
from astra_ep.uncertainty.contrast import Contrast, Correction


class Sampler(Protocol):
    """Errors that have mean zero."""

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return (count, *image shape) deviations from the mean."""

    def variance_along(self, image: np.ndarray) -> float:
        """Return the variance of ``sum(image * x)``."""


class JointErrors(Sampler, Protocol):
    """All that a `Result` asks."""

    @property
    def level_doubt(self) -> float:
        """The standard deviation of grey levels that were learned, over their gap."""

    def drawn(self, common: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a draw for each of these values of the error that all pixels share."""

    def shared_along(self, image: np.ndarray) -> float:
        """Return what that error adds to ``sum(image * x)``, at one standard deviation."""

    def correction(self, inside: np.ndarray, plain: bool = False) -> Correction | None:
        """Return that of a region's sum, if the posterior around it is known."""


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


@dataclass(frozen=True, eq=False)
class Errors:
    """A grid's ``own`` errors, and one that all its pixels share, as do those of other slabs.

    ``shared`` is the image that the latter adds at one standard deviation.
    """

    own: Sampler
    shared: np.ndarray | None = None
    contrast: Contrast | None = None
    level_doubt: float = 0.0

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.drawn(rng.standard_normal(count), rng)

    def drawn(self, common: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws = self.own.draw(len(common), rng)
        if self.shared is not None:
            draws += np.multiply.outer(common.astype(draws.dtype), self.shared)
        return draws

    def variance_along(self, image: np.ndarray) -> float:
        return self.own.variance_along(image) + self.shared_along(image) ** 2

    def shared_along(self, image: np.ndarray) -> float:
        return 0.0 if self.shared is None else float((self.shared * image).sum(dtype=float))

    def correction(self, inside: np.ndarray, plain: bool = False) -> Correction | None:
        return self.contrast.of_region(inside, plain) if self.contrast else None
