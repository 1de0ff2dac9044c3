"""A prior on the difference from an earlier image."""

from dataclasses import dataclass, replace

import numpy as np

from astra_ep.gaussians import Marginal
from astra_ep.notes import Note
from astra_ep.operators import Grid, Term
from astra_ep.operators.local import LocalOperator
from astra_ep.priors.base import Holder
from astra_ep.priors.terms import Context, Scales, TermPrior, Update


class _CentredTerm(Term):
    """A term on the image less a ``centre``."""

    centre: np.ndarray

    def shift(self) -> np.ndarray:
        assert isinstance(self.operator, LocalOperator)
        grid = self.operator.grid
        pull = np.zeros(grid.shape, np.float32)
        self.operator.box_matrix(self.site.precision).add_product(grid.box(self.centre), pull)
        return super().shift() + grid.values(pull)


@dataclass(frozen=True, eq=False)
class Centred(Holder, TermPrior):
    """A ``prior`` on neighbours that sees the image less the single-precision ``centre``."""

    prior: TermPrior
    centre: np.ndarray

    def note(self) -> Note | None:
        return self.prior.note()

    def first_term(self, grid: Grid, guess: np.ndarray, scales: Scales) -> Term:
        return self._centred(self.prior.first_term(grid, guess - self.centre, scales))

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        if marginal.mean.size:
            marginal = marginal._replace(mean=marginal.mean - term.operator.forward(self.centre))
        context = context._replace(image=context.image - self.centre, estimate=None)
        update = self.prior.update(Term(*term), marginal, context)
        return update._replace(
            term=self._centred(update.term), prior=replace(self, prior=update.prior)
        )

    def _centred(self, term: Term) -> Term:
        found = _CentredTerm(*term)
        found.centre = self.centre
        return found
