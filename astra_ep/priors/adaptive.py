"""The adaptive prior: zero-mean Gaussian differences whose precisions follow the image."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.gaussians import Site
from astra_ep.grid import Grid
from astra_ep.priors import cells, network
from astra_ep.priors.base import (
    PairPrior,
    PairUpdate,
    Scales,
    Scene,
    gaussian_evidence,
    straight_edges,
)

_FULL_STEPS, _STEADY_STEPS = 5, 16
_EXACT_BELOW, _NOISY_ABOVE = 1.2e-4, 3e-4  # relative noise between which the two rules blend


@dataclass(frozen=True)
class Adaptive(PairPrior):
    """Smooth along contours and not across them, by as much as the data call for.

    Each iteration sets the edge precisions from the posterior's local second moments. That is a
    variational step, not moment matching. On noisy data a small trained network scales the
    inverse moments; as the noise vanishes they pass into the EM rule of sparse Bayesian
    learning, which recovers a piecewise constant image exactly.
    """

    age: float = 0  # iterations under the trained rule

    damping = 0.2
    # Real images have fewer errors at contours, and more in flat regions, than the generated ones
    # that the network saw. These two even the error bars out; docs/error-bars.md has the method.
    shrinkage = 0.35
    floor = 0.5

    def first_precision(self, grid: Grid, guess: np.ndarray, scales: Scales) -> np.ndarray:
        if _exactness(scales) > 0.5:  # wide variances keep the noiseless rule out of local minima
            return super().first_precision(grid, guess, scales)
        # The weights of a total variation penalty, for steps of a tenth of the grey scale or more.
        steps = 0.1 * scales.grey + abs(grid.differences(guess))
        return straight_edges(grid) * 0.3 / (scales.pixel_noise * steps)

    def update(
        self, scene: Scene, strength: float, damping: float | None, held: Mapping[str, Any]
    ) -> PairUpdate:
        exactness = _exactness(scene.scales)
        precision = exactness * _sparse_precision(scene) if exactness > 0 else 0.0
        inflation, detail = 1.0, 0.0
        if exactness < 1:
            seen = cells.survey(scene)
            controls = self.controls(seen, scene)
            weights = cells.to_edges(scene.grid, cells.cell_weights(controls, seen.basis))
            precision += (1 - exactness) / scene.scales.pixel_noise**2 * weights.astype(float)
            on_grid = controls[:, scene.grid.mask].astype(float)
            inflation, detail = cells.calibration(on_grid, scene.scales.pixel_noise)
            inflation = (self.shrinkage * inflation) ** (1 - exactness)
            detail *= 1 - exactness
        move = 1 - (self.damping if damping is None else damping)
        # The trained rule takes shrinking steps, so it cannot cycle or drift however long it runs.
        age = self.age + 1 - exactness
        move *= 1 if age <= _FULL_STEPS else 0.65 * min(1, (_STEADY_STEPS / age) ** 3)
        precision = (1 - move) * scene.site.precision + move * strength * precision
        site = Site(precision, scene.site.shift)
        return PairUpdate(
            site,
            replace(self, age=age),
            gaussian_evidence(scene),
            inflation,
            detail,
            (1 - exactness) * self.floor,
        )

    def controls(self, seen: cells.Survey, scene: Scene) -> np.ndarray:
        """Return the network's output."""
        return network.controls_for(seen, network.packaged_weights(), scene.pool)


def _exactness(scales: Scales) -> float:
    """Return the noiseless rule's share of the precisions."""
    ends = np.log([_EXACT_BELOW, _NOISY_ABOVE])
    return float(np.interp(np.log(scales.relative_noise), ends, [1, 0]))


def _sparse_precision(scene: Scene) -> np.ndarray:
    """Return the EM precisions.

    A grid has two edges a pixel, so their densities count flatness twice: hence the power
    pixels / edges. At that power flat edges barely harden, and a little more speeds them up.
    """
    edges = straight_edges(scene.grid)
    moment = scene.edges.mean**2 + scene.edges.variance + (1e-5 * scene.scales.grey) ** 2
    return edges * 1.25 * (scene.grid.size / max(edges.sum(), scene.grid.size)) / moment
