"""The two kinds of prior: on single variables, and on the edges of the grid as a whole."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from astra_ep.gaussians import Marginal, Site, blend_variances, cavity_of, matching_site
from astra_ep.grid import Grid
from astra_ep.runtime.threads import ThreadPool

Self = TypeVar("Self", bound="Learner")

_MOST_PRECISION = 1e10  # of a site, over the squared grey scale


class Tilted(NamedTuple):
    """The log normaliser, mean and variance of a cavity times a prior."""

    log_mass: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class Learner:
    """An immutable object whose dataclass fields named in ``learned`` are fitted to the data."""

    learned: ClassVar[tuple[str, ...]] = ()

    damping: float = 0.8
    """The weight on the old site when the caller gives none."""

    settled: bool = True
    """False while the prior is still following a schedule, during which a run may not stop."""

    def parameters(self) -> dict[str, Any]:
        """Return the learned values as plain numbers and lists."""
        return {name: np.asarray(getattr(self, name), float).tolist() for name in self.learned}

    def holding(self: Self, values: Mapping[str, Any]) -> Self:
        """Return a copy that takes from ``values`` the parameters that it knows."""
        known = {name: values[name] for name in self.learned if name in values}
        return dataclasses.replace(self, **known) if known else self  # type: ignore[type-var]


class Prior(Learner, ABC):
    """A prior on single variables: pixels, differences or the rows of a transform.

    A subclass needs only `tilt`. All numbers are in the image's units.
    """

    loosest: float = 1e-4
    """The least precision of a site, over the squared grey scale. A prior with several modes
    needs more: very loose sites keep pushing long after their cavities have moved."""

    @abstractmethod
    def tilt(self, cavity: Marginal) -> Tilted:
        """Return the moments of each Gaussian cavity times the prior."""

    def learn(self, cavity: Marginal) -> "Prior":
        """Return the prior with its parameters moved one step towards the data."""
        return self

    def estimate(self, cavity: Marginal, tilted: Tilted) -> Marginal:
        """Return the mean and variance to report."""
        return Marginal(tilted.mean, tilted.variance)

    def on(self, grid: Grid) -> "Prior":
        """Return the prior for this grid's variables, if it varies over the image."""
        return self

    def next_site(
        self, cavity: Marginal, tilted: Tilted, old: Site, damping: float, scale: float
    ) -> Site:
        """Return the damped site that matches the tilted moments; ``scale`` is the grey scale."""
        target = Marginal(tilted.mean, tilted.variance)
        new = matching_site(cavity, target, self.loosest / scale**2, _MOST_PRECISION / scale**2)
        return blend_variances(old, new, damping)


class Match(NamedTuple):
    """The outcome of one EP update of some sites."""

    site: Site
    cavity: Marginal
    tilted: Tilted
    log_evidence: float  # these sites' share of the log marginal likelihood


def match(
    prior: Prior, marginal: Marginal, site: Site, damping: float | None, scale: float
) -> Match:
    """Take the cavities, tilt them by the prior and match the moments."""
    cavity = cavity_of(marginal, site)
    tilted = Tilted(*prior.tilt(cavity))
    damping = prior.damping if damping is None else damping
    # log of the tilted mass over the site's, less the terms that cancel against the Gaussian's
    offset = (marginal.mean - cavity.mean) ** 2 / cavity.variance
    evidence = tilted.log_mass + (offset - np.log(marginal.variance / cavity.variance)) / 2
    new = prior.next_site(cavity, tilted, site, damping, scale)
    return Match(new, cavity, tilted, float(evidence.sum()))


class Scales(NamedTuple):
    """The sizes of the signal and of the noise."""

    grey: float  # a typical grey value
    pixel_noise: float  # the standard deviation of one pixel, were all others known
    relative_noise: float  # the noise over the sinogram's root mean square


class Scene(NamedTuple):
    """What a pair prior sees of the current posterior."""

    grid: Grid
    edges: Marginal
    site: Site  # on the edges
    pinned: np.ndarray  # the share of each pixel's precision that its own prior gives
    freedom: float  # degrees of freedom that the data fix
    rays: int
    scales: Scales
    pool: ThreadPool


class PairUpdate(NamedTuple):
    """The outcome of one update of the edge sites."""

    site: Site
    prior: "PairPrior"
    log_evidence: float
    inflation: np.ndarray | float = 1.0  # factor on the reported pixel variances
    detail: np.ndarray | float = 0.0  # variance to add to them, independent from pixel to pixel
    floor: float = 0.0  # share of the object's typical variance to add to that detail


class PairPrior(Learner, ABC):
    """A prior on the differences of neighbouring pixels."""

    damping = 0.0

    @abstractmethod
    def update(
        self, scene: Scene, strength: float, damping: float | None, held: Mapping[str, Any]
    ) -> PairUpdate:
        """Return the next edge sites, and the prior after learning all that is not ``held``."""

    def first_precision(self, grid: Grid, guess: np.ndarray, scales: Scales) -> np.ndarray:
        """Return edge precisions to start from: loose, or wrong pixels get pinned at once."""
        return straight_edges(grid) * 0.5 / scales.grey**2


def straight_edges(grid: Grid) -> np.ndarray:
    """Mark the horizontal and vertical edges inside the mask."""
    return grid.has_edge & [True, True, False, False]


def gaussian_evidence(scene: Scene) -> float:
    """Return the share of the log evidence of zero-mean sites that are themselves the prior."""
    return -float((scene.site.precision * scene.edges.mean**2).sum()) / 2
