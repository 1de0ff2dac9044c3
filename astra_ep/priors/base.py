"""The prior on single variables, which is a formula for moments, and what all priors share."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from astra_ep.gaussians import Marginal, Site, blend_variances, matching_site
from astra_ep.operators import Grid

Self = TypeVar("Self", bound="Learner")
Holding = TypeVar("Holding", bound="Holder")

MAX_SITE_PRECISION = 1e10  # over the squared grey scale


class Tilted(NamedTuple):
    """The log normaliser, mean and variance of a cavity times a prior."""

    log_mass: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class Learner(ABC):  # noqa: B024
    """An immutable object whose dataclass fields named in ``learned`` are fitted to the data."""

    learned: ClassVar[tuple[str, ...]] = ()

    damping: float = 0.8
    """The weight on the old site when the caller gives none."""

    settled: bool = True
    """False while the prior is still following a schedule, during which a run may not stop."""

    def parameters(self) -> dict[str, Any]:
        """Return the learned values as plain numbers and lists."""
        return {name: np.asarray(getattr(self, name), float).tolist() for name in self.learned}

    def with_fixed(self: Self, values: Mapping[str, Any]) -> Self:
        """Return a copy that takes from ``values`` the parameters that it knows."""
        known = {name: values[name] for name in self.learned if name in values}
        return dataclasses.replace(self, **known) if known else self  # type: ignore[type-var]


class Holder(Learner):
    """A dataclass that learns nothing but what the ``prior`` within it does."""

    prior: Learner

    @property
    def settled(self) -> bool:  # type: ignore[override]
        return self.prior.settled

    def parameters(self) -> dict[str, Any]:
        return self.prior.parameters()

    def with_fixed(self: Holding, values: Mapping[str, Any]) -> Holding:
        return dataclasses.replace(self, prior=self.prior.with_fixed(values))  # type: ignore[type-var]


class Prior(Learner):
    """A prior on single variables: pixels, differences or the rows of a transform.

    A subclass needs only `tilt`. All numbers are in the image's units.
    """

    min_site_precision: float = 1e-4
    """Over the squared grey scale. A prior with several modes needs more: very loose sites keep
    pushing long after their cavities have moved."""

    @abstractmethod
    def tilt(self, cavity: Marginal) -> Tilted:
        """Return the moments of each Gaussian cavity times the prior."""

    def learn(self, cavity: Marginal) -> "Prior":
        """Return the prior with its parameters moved one step towards the data."""
        return self

    def estimate(self, cavity: Marginal, tilted: Tilted) -> Marginal:
        """Return the mean and variance to report."""
        return Marginal(tilted.mean, tilted.variance)

    def probabilities(self, cavity: Marginal, estimate: Marginal) -> np.ndarray | None:
        """Return the probability of each grey level, (levels, pixels), if the prior has levels."""
        return None

    def on(self, grid: Grid) -> "Prior":
        """Return the prior for this grid's variables, if it varies over the image."""
        return self

    def part(self, variables: slice) -> "Prior | None":
        """Return the prior of some variables, if it can be split: threads then share the work."""
        return None

    def next_site(
        self, cavity: Marginal, tilted: Tilted, old: Site, damping: float, scale: float
    ) -> Site:
        """Return the damped site that matches the tilted moments; ``scale`` is the grey scale."""
        limits = self.min_site_precision / scale**2, MAX_SITE_PRECISION / scale**2
        new = matching_site(cavity, Marginal(tilted.mean, tilted.variance), *limits)
        return blend_variances(old, new, damping)
