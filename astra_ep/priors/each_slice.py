"""A 2D prior on neighbours, in each slice of a volume whose rays may cross the slices."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.gaussians import Marginal, Site
from astra_ep.notes import Note
from astra_ep.operators import Differences, Grid, Operator, Term
from astra_ep.priors.terms import Context, ErrorModel, Scales, TermPrior, Update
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
        return _Edges(grid, [term.operator for term in terms]).joined(terms)

    def note(self) -> Note | None:
        return next(filter(None, (prior.note() for prior in self.priors)), None)

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        edges = term.operator
        assert isinstance(edges, _Edges)
        terms, seen = (
            edges.parted(term),
            [Marginal(*each) for each in zip(*map(edges.split, marginal), strict=True)],
        )

        def update_slice(k: int) -> Update:
            own, share = edges.spans[k], edges.planes[k].pixel_count / edges.grid.size
            within = context._replace(
                image=context.image[own],
                bound_share=context.bound_share[own],
                data_dof=context.data_dof * share,
                ray_count=context.ray_count * share,
            )
            return self.priors[k].update(terms[k], seen[k], within)

        updates = current_pool().map(update_slice, range(len(terms)))
        return Update(
            edges.joined([each.term for each in updates]),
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
    scales, unresolved, floors = zip(*known, strict=True)
    return ErrorModel(np.concatenate(scales), np.concatenate(unresolved), floors[0])


class _Edges(Differences):
    """The edges within the slices, which are ordered by step first and by slice second."""

    def __init__(self, grid: Grid, planes: list[Any]) -> None:
        super().__init__(grid, [(0, *step) for step in planes[0].steps])
        self.planes: list[Differences] = planes
        ends = np.cumsum([0, *(plane.pixel_count for plane in planes)])
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        self._counts = np.array([plane.present.sum((1, 2)) for plane in planes])

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Return each slice's share of some values on the edges."""
        runs = np.split(values, self._counts.T.cumsum()[:-1])
        return [
            np.concatenate(runs[k :: len(self.planes)], dtype=float)
            for k in range(len(self.planes))
        ]

    def parted(self, term: Term) -> list[Term]:
        """Return each slice's term."""
        squares = (
            term.squares.parts if isinstance(term.squares, _Squares) else [None] * len(self.planes)
        )
        sites = (Site(*each) for each in zip(*map(self.split, term.site), strict=True))
        return [Term(*each) for each in zip(self.planes, sites, squares, strict=True)]

    def joined(self, terms: list[Term]) -> Term:
        """Undo `parted`."""

        def join(arrays: tuple[np.ndarray, ...]) -> np.ndarray:
            runs = [
                np.split(each, counts.cumsum()[:-1])
                for each, counts in zip(arrays, self._counts, strict=True)
            ]
            return np.concatenate(
                [run for step in zip(*runs, strict=True) for run in step], dtype=np.float32
            )

        site = Site(*map(join, zip(*(term.site for term in terms), strict=True)))
        squares = [term.squares for term in terms if term.squares]
        return Term(self, site, _Squares(squares, self.spans) if squares else None)


class _Squares(Operator):
    """The slices' sums of squares, one after another."""

    def __init__(self, parts: list[Operator], spans: list[slice]) -> None:
        super().__init__((spans[-1].stop,), (sum(part.ray_count for part in parts),))
        self.parts, self._spans = parts, spans

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [part.forward(x[span]) for part, span in zip(self.parts, self._spans, strict=True)]
        )

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return np.concatenate([part.adjoint(rows) for part, rows in self._rows(y)])

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([part.gram_diagonal(rows) for part, rows in self._rows(weights)])

    def _rows(self, values: np.ndarray) -> Any:
        return zip(self.parts, np.split(np.ravel(values), len(self.parts)), strict=True)
