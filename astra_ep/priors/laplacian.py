"""The paper's Gaussian prior on the differences of neighbouring pixels."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from astra_ep.gaussians import Marginal, Site
from astra_ep.operators import Term
from astra_ep.priors.terms import Context, PairPrior, Update, edges_of, gaussian_evidence

_STIFFEST = 1e8  # coupling, in units of the grey scale; reached on a flat image


@dataclass(frozen=True)
class Laplacian(PairPrior):
    """Gaussian differences with precision ``coupling`` (the paper's J), which is learned.

    The update is ``J = n / |R mean|^2``, and ``counting`` says what n is:

    - "data": the degrees of freedom that the data fix. Pixels held at a bound are not counted,
      or an empty background would pass for evidence that the object is smooth.
    - "priors": those, and the ones that the pixel prior fixes. It suits grey levels.
    - "pixels": all pixels, as in the paper. The mean is then the reported image.

    The ``ceiling`` on J is set to ``growth`` times its first value. The edges get a ``share`` of J.
    """

    coupling: float = 0.0
    counting: Literal["data", "priors", "pixels"] = "data"
    growth: float = np.inf
    ceiling: float = np.inf
    share: float = 1.0

    learned = ("coupling",)
    damping = 0.5

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        edges, tuning = edges_of(term), context.tuning
        count = context.data_dof if self.counting == "data" else float(edges.grid.size)
        if self.counting == "priors":
            count -= (term.site.precision * marginal.variance).sum()
        count = max(count, 1.0)
        steps = marginal.mean
        if self.counting == "pixels" and context.estimate is not None:
            steps = edges.forward(context.estimate())
        roughness = np.square(steps).sum()
        target = count / (roughness + count * context.scales.grey**2 / _STIFFEST)
        keep = tuning.damping_of(self)
        coupling = (self.coupling or target) ** keep * target ** (1 - keep)
        ceiling = self.ceiling if self.ceiling < np.inf else self.growth * coupling
        prior = replace(self, coupling=float(min(coupling, ceiling)), ceiling=float(ceiling))
        prior = prior.with_fixed(tuning.fixed)
        applied = tuning.strength * self.share * prior.coupling
        precision = np.full_like(term.site.shift, applied)
        site = Site(precision, term.site.shift)
        return Update(Term(edges, site), prior, gaussian_evidence(term.site, marginal), 1 - keep)
