"""A 2D prior on neighbours, in each slice of a volume whose rays may cross the slices."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.gaussians import Marginal, Site
from astra_ep.notes import Note
from astra_ep.operators import Differences, Grid, Term
from astra_ep.operators.local import BoxMatrix, LocalOperator, term_of
from astra_ep.priors.terms import Context, ErrorModel, Scales, TermPrior, Update, edges_of
from astra_ep.runtime.threads import current_pool


@dataclass(frozen=True, eq=False)
class EachSlice(TermPrior):
    """``priors`` has one for each slice that is not wholly masked. Each learns by itself."""

    priors: tuple[TermPrior, ...]

    @property
    def settled(self) -> bool:  # type: ignore[override]
        return all(prior.settled for prior in self.priors)

    def parameters(self) -> dict[str, Any]:
        """Return those of the middle slice."""
        return self.priors[len(self.priors) // 2].parameters()

    def with_fixed(self, values: Mapping[str, Any]) -> "EachSlice":
        return EachSlice(tuple(prior.with_fixed(values) for prior in self.priors))

    def first_term(self, grid: Grid, guess: np.ndarray, scales: Scales) -> Term:
        planes = slice_grids(grid)
        guesses = np.split(guess, np.cumsum([plane.size for plane in planes])[:-1])
        terms = [
            prior.first_term(plane, own, scales)
            for prior, plane, own in zip(self.priors, planes, guesses, strict=True)
        ]
        return _joined(grid, terms)

    def note(self) -> Note | None:
        return next(filter(None, (prior.note() for prior in self.priors)), None)

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        stack = term.operator
        assert isinstance(stack, _Edges | _Squares)
        terms, seen = stack.parted(term, marginal)
        ends = np.cumsum([0, *(each.operator.pixel_count for each in terms)])
        filled = np.flatnonzero(stack.grid.mask.any((1, 2)))
        (gram, response), estimate = context.of_rays(stack.grid), context.estimate

        def update_slice(k: int) -> Update:
            own, share = slice(ends[k], ends[k + 1]), (ends[k + 1] - ends[k]) / ends[-1]
            within = context._replace(
                image=context.image[own],
                bound_share=context.bound_share[own],
                data_dof=context.data_dof * share,
                ray_count=context.ray_count * share,
                gram=gram[filled[k]],
                response=response,
                estimate=(lambda: estimate()[own]) if estimate else None,
            )
            return self.priors[k].update(terms[k], seen[k], within)

        updates = current_pool().map(update_slice, range(len(terms)))
        return Update(
            _joined(stack.grid, [each.term for each in updates]),
            replace(self, priors=tuple(each.prior for each in updates)),
            sum(each.log_evidence for each in updates),
            min(each.step_length for each in updates),
            _joined_errors([each.error_model for each in updates]),
        )


def slice_grids(grid: Grid) -> list[Grid]:
    """Return the grid of each slice that is not wholly masked."""
    return [Grid(plane) for plane in grid.mask if plane.any()]


def _joined_errors(models: list[ErrorModel | None]) -> ErrorModel | None:
    known = [model for model in models if model]
    if len(known) < len(models):
        return None
    return ErrorModel(*map(np.concatenate, zip(*known, strict=True)))


def _joined(grid: Grid, terms: list[Term]) -> Term:
    """Return the slices' terms as one."""
    if terms[0].squares:
        return term_of(_Squares(grid, terms))
    edges = _Edges(grid, [edges_of(term) for term in terms])
    return Term(edges, Site(*map(edges.join, zip(*(term.site for term in terms), strict=True))))


class _Edges(Differences):
    """The edges within the slices, which are ordered by step first and by slice second."""

    def __init__(self, grid: Grid, planes: list[Differences]) -> None:
        super().__init__(grid, [(0, *step) for step in planes[0].steps])
        self._planes = planes
        self._counts = np.array([plane.present.sum((1, 2)) for plane in planes])

    def parted(self, term: Term, marginal: Marginal) -> tuple[list[Term], list[Marginal]]:
        """Return each slice's term and marginal."""
        sites, seen = (zip(*map(self._split, each), strict=True) for each in (term.site, marginal))
        terms = [Term(plane, Site(*site)) for plane, site in zip(self._planes, sites, strict=True)]
        return terms, [Marginal(*each) for each in seen]

    def join(self, arrays: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the slices' values on their edges as one array."""
        runs = [
            np.split(each, counts.cumsum()[:-1])
            for each, counts in zip(arrays, self._counts, strict=True)
        ]
        ordered = [run for step in zip(*runs, strict=True) for run in step]
        return np.concatenate(ordered, dtype=np.float32)

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        runs, count = np.split(values, self._counts.T.cumsum()[:-1]), len(self._planes)
        return [np.concatenate(runs[k::count], dtype=float) for k in range(count)]


class _Squares(LocalOperator):
    """The slices' sums of squares, one after another."""

    def __init__(self, grid: Grid, terms: list[Term]) -> None:
        super().__init__((grid.size,), (sum(term.operator.ray_count for term in terms),))
        self.grid, self._terms = grid, terms
        self._parts: list[Any] = [term.operator for term in terms]

    def parted(self, term: Term, marginal: Marginal) -> tuple[list[Term], list[Marginal]]:
        """Return each slice's term, and the marginal that none of them reads."""
        return self._terms, [marginal] * len(self._terms)

    def forward(self, x: np.ndarray) -> np.ndarray:
        pixels = np.split(x, np.cumsum([part.pixel_count for part in self._parts])[:-1])
        return np.concatenate([p.forward(own) for p, own in zip(self._parts, pixels, strict=True)])

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        rows = np.split(np.ravel(y), len(self._parts))
        return np.concatenate([p.adjoint(own) for p, own in zip(self._parts, rows, strict=True)])

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([part.gram_diagonal(weights) for part in self._parts])

    def box_matrix(self, precision: np.ndarray) -> BoxMatrix:
        filled = np.flatnonzero(self.grid.mask.any((1, 2)))
        matrices = dict(zip(filled, (p.box_matrix(precision) for p in self._parts), strict=True))
        diagonal = np.zeros(self.grid.shape, np.float32)
        diagonal[filled] = [matrix.diagonal for matrix in matrices.values()]

        def add_product(x: np.ndarray, out: np.ndarray) -> None:
            current_pool().map(lambda z: matrices[z].add_product(x[z], out[z]), filled)

        return BoxMatrix(add_product, diagonal)
