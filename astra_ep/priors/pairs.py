"""The paper's priors on neighbouring pixels, and the adapter for any prior on a difference."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from astra_ep.gaussians import Marginal, Site, blend_variances
from astra_ep.grid import Grid
from astra_ep.priors.base import (
    PairPrior,
    PairUpdate,
    Prior,
    Scales,
    Scene,
    Tilted,
    gaussian_evidence,
    match,
    straight_edges,
)
from astra_ep.priors.mixtures import gaussian_part, mix, next_weights

_STIFFEST = 1e8  # coupling, in units of the grey scale; reached on a flat image
_GRADIENT_STEP = 0.1


class Independent(PairPrior):
    """No coupling between pixels."""

    def first_precision(self, grid: Grid, guess: np.ndarray, scales: Scales) -> np.ndarray:
        return np.zeros(grid.has_edge.shape)

    def update(
        self, scene: Scene, strength: float, damping: float | None, held: Mapping[str, Any]
    ) -> PairUpdate:
        return PairUpdate(scene.site, self, 0.0)


@dataclass(frozen=True)
class Laplacian(PairPrior):
    """Gaussian differences with precision ``coupling`` (the paper's J), which is learned.

    The update is ``J = n / |R mean|^2``, and ``counting`` says what n is:

    - "data": the degrees of freedom that the data fix. Pixels held at a bound are not counted,
      or an empty background would pass for evidence that the object is smooth.
    - "priors": those, and the ones that the pixel prior fixes. It suits grey levels.
    - "pixels": all pixels, as in the paper.
    """

    coupling: float = 0.0
    counting: Literal["data", "priors", "pixels"] = "data"

    learned = ("coupling",)
    damping = 0.5

    def update(
        self, scene: Scene, strength: float, damping: float | None, held: Mapping[str, Any]
    ) -> PairUpdate:
        edges = straight_edges(scene.grid)
        count = scene.freedom if self.counting == "data" else float(scene.grid.size)
        if self.counting == "priors":
            count -= (scene.site.precision * scene.edges.variance).sum()
        count = max(count, 1.0)
        roughness = (
            np.square(scene.edges.mean[edges]).sum() + count * scene.scales.grey**2 / _STIFFEST
        )
        keep = self.damping if damping is None else damping
        target = count / roughness
        coupling = (self.coupling or target) ** keep * target ** (1 - keep)
        prior = replace(self, coupling=float(coupling)).holding(held)
        site = Site(strength * prior.coupling * edges, scene.site.shift)
        return PairUpdate(site, prior, gaussian_evidence(scene))


@dataclass(frozen=True)
class SpikeSlab(Prior):
    """Zero with probability ``flat_fraction`` (the paper's rho), else Gaussian.

    ``slab_precision`` is the paper's lambda; the slab is normalised. ``published`` selects the
    paper's gradient steps instead of EM.
    """

    flat_fraction: float = 0.5
    slab_precision: float = 10.0
    published: bool = False

    learned = ("flat_fraction", "slab_precision")
    loosest = 1.0

    def tilt(self, cavity: Marginal) -> Tilted:
        return mix(self._parts(cavity), self._weights())[0]

    def learn(self, cavity: Marginal) -> Prior:
        parts = self._parts(cavity)
        shares = mix(parts, self._weights())[1]
        # One imagined edge at the present scale keeps the slab defined on a flat image.
        spread = self.slab_precision * (parts[1].mean ** 2 + parts[1].variance)
        excess = (shares[1] * (spread - 1)).sum()
        if self.published:  # a gradient step in log(lambda)
            factor = np.exp(np.clip(-_GRADIENT_STEP * excess / len(spread), -1, 1))
        else:
            factor = 1 / (1 + excess / (shares[1].sum() + 1))
        return replace(
            self,
            flat_fraction=float(next_weights(self._weights(), shares, self.published)[0]),
            slab_precision=float(self.slab_precision * factor),
        )

    def _weights(self) -> np.ndarray:
        return np.array([self.flat_fraction, 1 - self.flat_fraction])

    def _parts(self, cavity: Marginal) -> list[Tilted]:
        return [gaussian_part(cavity, 0.0, spread) for spread in (0.0, 1 / self.slab_precision)]


@dataclass(frozen=True)
class Differences(PairPrior):
    """EP with a `Prior` on each horizontal and vertical difference."""

    prior: Prior

    @property
    def damping(self) -> float:  # type: ignore[override]
        return self.prior.damping

    def parameters(self) -> dict[str, Any]:
        return self.prior.parameters()

    def holding(self, values: Mapping[str, Any]) -> "Differences":
        return Differences(self.prior.holding(values))

    def update(
        self, scene: Scene, strength: float, damping: float | None, held: Mapping[str, Any]
    ) -> PairUpdate:
        edges = straight_edges(scene.grid)
        if not edges.any():
            return PairUpdate(scene.site, self, 0.0)
        # Match without damping: strength scales the new site before it meets the old one.
        marginal = Marginal(*(values[edges] for values in scene.edges))
        old = Site(*(values[edges] for values in scene.site))
        found = match(self.prior, marginal, old, 0.0, scene.scales.grey)
        wanted = Site(*(strength * values for values in found.site))
        keep = self.damping if damping is None else damping
        site = Site(np.zeros(edges.shape), np.zeros(edges.shape))
        site.precision[edges], site.shift[edges] = blend_variances(old, wanted, keep)
        learned = Differences(self.prior.learn(found.cavity).holding(held))
        return PairUpdate(site, learned, found.log_evidence)


@dataclass(frozen=True)
class Staged(PairPrior):
    """One pair prior for the first ``iterations``, whose learning is dropped, then another."""

    opening: PairPrior
    final: PairPrior
    iterations: int

    settled = False

    def update(
        self, scene: Scene, strength: float, damping: float | None, held: Mapping[str, Any]
    ) -> PairUpdate:
        if self.iterations <= 1:
            return self.final.update(scene, strength, damping, held)
        update = self.opening.update(scene, strength, damping, held)
        return update._replace(prior=Staged(update.prior, self.final, self.iterations - 1))
