"""What every engine takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from astra_ep.gaussians import Marginal
from astra_ep.operators import Grid, Term
from astra_ep.operators.response import PointResponse


@dataclass(frozen=True)
class Posterior:
    """The Gaussian whose precision ``P`` and shift are the sums over ``terms``.

    Attributes
    ----------
    terms : tuple of Term
    marginals : tuple of Marginal
        Of each term's rows. A row of precision zero may be given the variance zero, and a term
        that is its own ``squares`` an empty marginal. The rays' mean is that before any filter.
    pixels : Marginal
    log_determinant : float
        Of ``P``, or of what the engine puts in its place.
    warm
        What the engine needs to resume from here.
    gram : array of the grid's shape, or None
        The diagonal of the rays' term, if the engine has it at hand.
    response : PointResponse or None
        Of the rays, likewise.
    """

    terms: tuple[Term, ...]
    marginals: tuple[Marginal, ...]
    pixels: Marginal
    log_determinant: float
    warm: Any = None
    gram: np.ndarray | None = None
    response: PointResponse | None = None

    def dof(self, index: int) -> float:
        """Return the degrees of freedom that one term fixes. They add up to the pixels."""
        precision, variance = self.terms[index].site.precision, self.marginals[index].variance
        if not any(variance.strides):  # one for all
            return float(precision.sum(dtype=float) * variance[0])
        return float((precision * variance).sum())


class Engine(ABC):
    """Linear algebra on one grid. It may keep what it derives from the terms' operators."""

    name: str
    least_noise = 1e-4
    """The least noise that it can solve for, over the data's root mean square."""

    sharpest = 0.0
    """The least share of its cavity's variance that a site may leave."""

    exact = True
    """Whether its variances are the Gaussian's, and not estimates."""

    precision: type = np.float64
    """The floating-point type of its marginals, in which the loop then keeps the sites."""

    def __init__(self, grid: Grid, seed: int = 0) -> None:
        self.grid, self.seed = grid, seed

    @abstractmethod
    def infer(self, terms: Sequence[Term], warm: Any = None) -> Posterior:
        """Return the means and variances, starting from ``warm`` if that helps."""

    @abstractmethod
    def solve(self, posterior: Posterior, block: np.ndarray) -> np.ndarray:
        """Return ``P^-1 block`` for a (pixels, count) array."""

    def rough_solve(self, posterior: Posterior, block: np.ndarray) -> np.ndarray:
        """Return the same to a percent or so, if that is cheaper."""
        return self.solve(posterior, block)

    def sample(self, posterior: Posterior, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return (pixels, count) draws from N(0, P^-1), by perturbing each term and solving."""
        draws = [term.perturbations(count, rng) for term in posterior.terms]
        return self.solve(posterior, np.sum(draws, axis=0))

    def warm_start(self, mean: np.ndarray, used: np.ndarray, coverage: np.ndarray) -> Any:
        """Return what `infer` needs to start from this guess of the mean.

        ``coverage`` is the diagonal of the rays' term, were the ``used`` ones of precision one.
        """
        return None

    def final_variance(self, posterior: Posterior) -> np.ndarray:
        """Return the pixel variances to report, which may cost more than an iteration's."""
        return posterior.pixels.variance
