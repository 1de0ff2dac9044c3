"""Sparse Bayesian learning on differences, which recovers a piecewise constant image exactly."""

from dataclasses import dataclass, replace

import numpy as np

from astra_ep.gaussians import Marginal, Site
from astra_ep.operators import Differences, Grid, Term
from astra_ep.priors.terms import Context, PairPrior, Scales, Update, edges_of, gaussian_evidence

_ROUGH = 0.03  # of the grey scale: the error of a good image's differences


@dataclass(frozen=True)
class SparseGradients(PairPrior):
    """Zero-mean Gaussian differences, whose precisions follow the EM rule (Tipping, 2001).

    It takes the adaptive prior's place on noiseless data, and on objects without partial volumes.
    Unless it starts from a good image, it needs exact variances.

    A grid has two or three edges a pixel, so their densities count flatness as often: hence a
    ``power`` of pixels over edges. At that flat edges barely harden, so it takes a multiple.
    Differences below ``flat`` of the grey scale harden no further. For ``warm_up`` iterations
    the variances are so wide that any movement looks small.
    """

    power: float = 1.25
    flat: float = 1e-5
    warm_up: int = 10
    age: int = 0

    damping = 0.2

    @property
    def settled(self) -> bool:  # type: ignore[override]
        return self.age >= self.warm_up

    def informed_term(self, grid: Grid, image: np.ndarray, scales: Scales) -> Term:
        edges = Differences(grid)
        precision = self._wanted(edges, edges.forward(image) ** 2 + (_ROUGH * scales.grey) ** 2)
        return Term(edges, Site(precision, np.zeros_like(precision)))

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        edges, step = edges_of(term), 1 - context.tuning.damping_of(self)
        moment = marginal.mean**2 + marginal.variance + (self.flat * context.scales.grey) ** 2
        wanted = context.tuning.strength * self._wanted(edges, moment)
        site = term.site._replace(precision=(1 - step) * term.site.precision + step * wanted)
        evidence = gaussian_evidence(term.site, marginal)
        return Update(Term(edges, site), replace(self, age=self.age + 1), evidence, step)

    def _wanted(self, edges: Differences, moment: np.ndarray) -> np.ndarray:
        return self.power * edges.grid.size / max(edges.ray_count, edges.grid.size) / moment
