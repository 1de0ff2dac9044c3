"""A prior as the loop sees it: the keeper of one term of the posterior."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from astra_ep.gaussians import Marginal, Site
from astra_ep.notes import Note
from astra_ep.operators import Differences, Grid, Term
from astra_ep.operators.response import PointResponse
from astra_ep.priors.base import Learner


class Scales(NamedTuple):
    """The sizes of the signal and of the noise."""

    grey: float  # a typical grey value
    pixel_noise: float  # the standard deviation of one pixel, were all others known
    relative_noise: float  # the noise over the sinogram's root mean square


class Tuning(NamedTuple):
    """What the user asked of all priors."""

    damping: float | None = None
    strength: float = 1.0
    fixed: Mapping[str, Any] = MappingProxyType({})  # parameters that are not learned

    def damping_of(self, prior: Learner) -> float:
        """Return the weight on the old site of this prior."""
        return prior.damping if self.damping is None else self.damping


class Context(NamedTuple):
    """What a prior sees of an iteration, beyond its own term."""

    iteration: int
    image: np.ndarray  # the posterior's mean
    rays: Term
    ray_count: float  # of those in use
    data_dof: float  # the degrees of freedom that the data fix
    bound_share: np.ndarray  # the share of each pixel's precision that the pixel prior gives
    scales: Scales
    tuning: Tuning
    sharpest: float = 0.0  # the least share of its cavity's variance that a site may leave
    gram: np.ndarray | None = None  # as `Posterior` has it
    response: PointResponse | None = None  # likewise
    estimate: Callable[[], np.ndarray] | None = None  # gives the image that is reported

    def of_rays(self, grid: Grid) -> tuple[np.ndarray, PointResponse]:
        """Return ``gram`` and ``response``, and find them if the engine has not."""
        if (gram := self.gram) is None:
            diagonal = self.rays.operator.gram_diagonal(self.rays.site.precision)
            gram = grid.box(diagonal.astype(np.float32))
        return gram, self.response or PointResponse(self.rays, grid, gram)


class ErrorModel(NamedTuple):
    """How the true error exceeds the posterior's variance, under a prior that fits itself."""

    variance_scale: np.ndarray | float = 1.0  # factor on each pixel's variance
    unresolved_variance: np.ndarray | float = 0.0  # to add, independent from pixel to pixel


class Update(NamedTuple):
    """The outcome of one update of a term."""

    term: Term
    prior: "TermPrior"
    log_evidence: float  # the term's share of the log marginal likelihood
    step_length: float  # the share of the way to the wanted site that was taken
    error_model: ErrorModel | None = None


class TermPrior(Learner):
    """A marginal and a site go in; a site and the prior after learning come out."""

    @abstractmethod
    def first_term(self, grid: Grid, guess: np.ndarray, scales: Scales) -> Term:
        """Return the term to start from, given a guess of the image."""

    @abstractmethod
    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        """Return the next term, given the posterior's marginal on the rows of this one."""

    def informed_term(self, grid: Grid, image: np.ndarray, scales: Scales) -> Term:
        """Return the term to start from, given a rough solution."""
        return self.first_term(grid, image, scales)

    def note(self) -> Note | None:
        """Say how the prior has departed from what was asked for, if it has."""
        return None


class PairPrior(TermPrior):
    """A prior on the differences of neighbouring pixels."""

    def on(self, grid: Grid) -> "PairPrior":
        """Return the prior in the form that suits this grid."""
        return self

    def first_term(self, grid: Grid, guess: np.ndarray, scales: Scales) -> Term:
        """Return loose edges, or wrong pixels would get pinned at once."""
        edges = Differences(grid)
        precision = np.full(edges.ray_count, 0.5 / scales.grey**2, guess.dtype)
        return Term(edges, Site(precision, np.zeros_like(precision)))


def edges_of(term: Term) -> Differences:
    """Return the operator of a pair prior's term."""
    assert isinstance(term.operator, Differences)
    return term.operator


def gaussian_evidence(site: Site, marginal: Marginal) -> float:
    """Return the share of the log evidence of zero-mean sites that are themselves the prior."""
    return -float((site.precision * marginal.mean**2).sum()) / 2
