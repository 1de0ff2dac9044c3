"""Sparse Bayesian learning on differences, which recovers a piecewise constant image exactly."""

from dataclasses import dataclass

from astra_ep.gaussians import Marginal
from astra_ep.operators import Term
from astra_ep.priors.terms import Context, PairPrior, Update, edges_of, gaussian_evidence

_WARM_UP = 10  # iterations, in which the variances are so wide that any movement looks small


@dataclass(frozen=True)
class SparseGradients(PairPrior):
    """Zero-mean Gaussian differences, whose precisions follow the EM rule (Tipping, 2001).

    It takes the adaptive prior's place on a slice's noiseless data, and needs exact variances.
    """

    age: int = 0

    damping = 0.2

    @property
    def settled(self) -> bool:  # type: ignore[override]
        return self.age >= _WARM_UP

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        edges, step = edges_of(term), 1 - context.tuning.damping_of(self)
        moment = marginal.mean**2 + marginal.variance + (1e-5 * context.scales.grey) ** 2
        # A grid has two edges a pixel, so their densities count flatness twice: hence the power
        # pixels / edges. At that power flat edges barely harden, and a little more speeds them up.
        power = 1.25 * edges.grid.size / max(edges.ray_count, edges.grid.size)
        wanted = context.tuning.strength * power / moment
        site = term.site._replace(precision=(1 - step) * term.site.precision + step * wanted)
        evidence = gaussian_evidence(term.site, marginal)
        return Update(Term(edges, site), SparseGradients(self.age + 1), evidence, step)
