"""One pair prior after another."""

from dataclasses import dataclass, replace

from astra_ep.gaussians import Marginal
from astra_ep.operators import Grid, Term
from astra_ep.priors.terms import Context, PairPrior, TermPrior, Update


@dataclass(frozen=True)
class Staged(PairPrior):
    """``opening``, whose learning is dropped, until ``final`` takes over in ``iteration``."""

    opening: TermPrior
    final: PairPrior
    iteration: int

    settled = False

    def on(self, grid: Grid) -> PairPrior:
        return replace(self, final=self.final.on(grid))

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        if context.iteration >= self.iteration:
            return self.final.update(term, marginal, context)
        update = self.opening.update(term, marginal, context)
        return update._replace(prior=replace(self, opening=update.prior))
