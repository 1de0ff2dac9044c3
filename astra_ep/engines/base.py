"""What every engine takes and gives: Gaussian sites in, means and variances out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from astra_ep.gaussians import Marginal, Site
from astra_ep.grid import Grid
from astra_ep.operators import Operator, StoredOperator
from astra_ep.runtime.threads import ThreadPool


@dataclass(frozen=True)
class Gaussian:
    """The approximate posterior, with precision ``P = K + A^T diag(ray_precision) A``.

    ``K`` collects the sites on pixels, on edges and on the rows of each linear transform.
    """

    pixels: Site
    edges: Site
    ray_precision: np.ndarray
    transforms: tuple[Site, ...] = ()


@dataclass(frozen=True)
class Posterior:
    """An engine's summary of a `Gaussian`."""

    pixels: Marginal
    edges: Marginal
    residual: np.ndarray  # data minus the projected mean
    freedom: float  # degrees of freedom that the data fix
    log_determinant: float  # of P; approximate from the scalable engine
    transforms: tuple[Marginal, ...] = ()
    warm: Any = None  # what the engine needs to resume from here


class Engine(ABC):
    """Linear algebra for one operator, grid and flat sinogram."""

    name: str
    least_noise = 1e-4
    """The least noise that it can solve for, over the data's root mean square."""

    def __init__(
        self, operator: Operator, grid: Grid, data: np.ndarray, pool: ThreadPool, seed: int = 0
    ) -> None:
        self.operator, self.grid, self.data, self.pool, self.seed = operator, grid, data, pool, seed

    @abstractmethod
    def infer(self, gaussian: Gaussian, warm: Any = None) -> Posterior:
        """Return the means and variances, starting from ``warm`` if that helps."""

    @abstractmethod
    def sample(
        self, gaussian: Gaussian, posterior: Posterior, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return (pixels, count) draws from N(0, P^-1)."""

    @abstractmethod
    def variance_along(self, gaussian: Gaussian, posterior: Posterior, vector: np.ndarray) -> float:
        """Return ``vector^T P^-1 vector``."""

    def warm_start(self, mean: np.ndarray) -> Any:
        """Return what `infer` needs to start from this guess of the mean."""
        return None

    def final_variance(self, gaussian: Gaussian, posterior: Posterior) -> np.ndarray:
        """Return the pixel variances to report, which may cost more than an iteration's."""
        return posterior.pixels.variance

    def _prior_shift(self, gaussian: Gaussian) -> np.ndarray:
        return gaussian.pixels.shift + self.grid.spread(gaussian.edges.shift)

    def _masked_matrix(self) -> sparse.csr_matrix:
        assert isinstance(self.operator, StoredOperator)
        return self.operator.matrix()[:, self.grid.columns].tocsr()
