"""The adaptive prior: zero-mean Gaussian differences whose precisions follow the image."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from astra_ep.gaussians import Site
from astra_ep.grid import Grid
from astra_ep.priors import cells, network
from astra_ep.priors.base import PairPrior, PairUpdate, Scene, gaussian_evidence, straight_edges

_EXACT_BELOW = 5e-4  # relative noise at which the noiseless rule takes half the weight


@dataclass(frozen=True)
class Adaptive(PairPrior):
    """Smooth along contours and not across them, by as much as the data call for.

    Each iteration sets the edge precisions from the posterior's local second moments. That is a
    variational step, not moment matching. On noisy data a small trained network scales the
    inverse moments; as the noise vanishes they pass into the EM rule of sparse Bayesian
    learning, which recovers a piecewise constant image exactly.
    """

    damping = 0.2

    def first_precision(
        self, grid: Grid, guess: np.ndarray, scale: float, pixel_noise: float
    ) -> np.ndarray:
        # The weights of a total variation penalty, for steps of a tenth of the grey scale or more.
        steps = 0.1 * scale + abs(grid.differences(guess))
        return straight_edges(grid) * 0.3 / (pixel_noise * steps)

    def update(
        self, scene: Scene, strength: float, damping: float | None, held: Mapping[str, Any]
    ) -> PairUpdate:
        seen = cells.survey(scene)
        controls = self.controls(seen, scene)
        weights = cells.to_edges(scene.grid, cells.cell_weights(controls, seen.basis))
        precision = weights.astype(float) / scene.pixel_noise**2
        exactness = 1 / (1 + (scene.relative_noise / _EXACT_BELOW) ** 4)
        if exactness > 1e-3:
            precision += exactness * (_sparse_precision(scene) - precision)
        keep = self.damping if damping is None else damping
        precision = keep * scene.site.precision + (1 - keep) * strength * precision
        inflation = np.exp((1 - exactness) * controls[-1][scene.grid.mask].astype(float))
        site = Site(precision, scene.site.shift)
        return PairUpdate(site, self, gaussian_evidence(scene), inflation)

    def controls(self, seen: cells.Survey, scene: Scene) -> np.ndarray:
        """Return the network's output; the last one is the log of the variances' inflation."""
        return network.controls_for(seen, network.packaged_weights(), scene.team)


def _sparse_precision(scene: Scene) -> np.ndarray:
    """Return the EM precisions, each to the power pixels / edges so that flatness counts once."""
    edges = straight_edges(scene.grid)
    moment = scene.edges.mean**2 + scene.edges.variance + (1e-5 * scene.scale) ** 2
    return edges * (scene.grid.size / max(edges.sum(), scene.grid.size)) / moment
