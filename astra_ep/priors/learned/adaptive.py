"""The adaptive prior: zero-mean Gaussian differences whose precisions a network sets."""

from dataclasses import dataclass, replace

import numpy as np

from astra_ep.gaussians import Marginal, Site
from astra_ep.operators import Differences, Grid, Term
from astra_ep.priors.learned import cells, network
from astra_ep.priors.learned.squares import CellSquares
from astra_ep.priors.learned.volume.prior import AdaptiveVolume
from astra_ep.priors.terms import (
    Context,
    ErrorModel,
    PairPrior,
    Scales,
    Update,
    edges_of,
    gaussian_evidence,
)

_FULL_STEPS, _LATER_STEP = 5, 0.65  # full steps would keep cycling
_NOISELESS_BELOW, _NOISY_ABOVE = 1.2e-4, 3e-4  # relative noise between which the two rules blend
_SBL_WARM_UP = 10  # iterations, in which the variances are so wide that any movement looks small


@dataclass(frozen=True)
class Adaptive(PairPrior):
    """A learned prior: smooth along contours and not across them, by as much as the data call for.

    Each iteration sets the edge precisions from the posterior's local second moments. That is a
    variational step, not moment matching. On noisy data a small trained network scales the
    inverse moments; as the noise vanishes they pass into the EM rule of sparse Bayesian
    learning (SBL), which recovers a piecewise constant image exactly.
    """

    age: float = 0  # iterations under the trained rule
    sbl_age: int = 0  # iterations in a row under SBL

    damping = 0.2
    # These two even out the error that this prior expects, which is the stopping test's unit.
    variance_scale = 0.35
    variance_floor = 0.5

    @property
    def settled(self) -> bool:  # type: ignore[override]
        return not 0 < self.sbl_age < _SBL_WARM_UP

    def on(self, grid: Grid) -> PairPrior:
        if grid.ndim not in (2, 3):
            raise ValueError(
                f"pair_prior: 'adaptive' needs a 2D or 3D grid, got the shape {grid.shape}; use "
                "'laplacian' or 'spike-slab'"
            )
        return self if grid.ndim == 2 else AdaptiveVolume()

    def differences(self, grid: Grid) -> Differences:
        return Differences(grid, cells.STEPS)

    def first_precision(self, edges: Differences, guess: np.ndarray, scales: Scales) -> np.ndarray:
        if _sbl_weight(scales) > 0.5:  # wide variances keep SBL out of local minima
            return super().first_precision(edges, guess, scales)
        # The weights of a total variation penalty, for steps of a tenth of the grey scale or more.
        steps = 0.1 * scales.grey + abs(edges.forward(guess))
        return edges.along_axes * 0.3 / (scales.pixel_noise * steps)

    def informed_term(
        self, term: Term, image: np.ndarray, edge_variance: np.ndarray, context: Context
    ) -> Term:
        edges = edges_of(term)
        marginal = Marginal(edges.forward(image), edge_variance[edges.ends()[0]])
        undamped = context._replace(tuning=context.tuning._replace(damping=0.0))
        return self.update(term, marginal, undamped).term

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        edges, sbl_weight = edges_of(term), _sbl_weight(context.scales)
        wanted, error_model = np.zeros((6, *edges.grid.shape)), None
        if sbl_weight > 0:
            wanted[:4] = sbl_weight * edges.images(_sbl_precision(edges, marginal, context.scales))
        if sbl_weight < 1:
            weights, error_model = self._trained_rule(edges, marginal, context, 1 - sbl_weight)
            wanted += weights
        age = self.age + 1 - sbl_weight
        step = (1 - context.tuning.damping_of(self)) * (1 if age <= _FULL_STEPS else _LATER_STEP)
        weights = (1 - step) * _cell_weights(term) + step * context.tuning.strength * wanted
        site = Site(cells.to_edges(edges, weights), term.site.shift)
        return Update(
            term=Term(edges, site, CellSquares(edges.grid, weights)),
            prior=replace(self, age=age, sbl_age=(self.sbl_age + 1) * (sbl_weight > 0.5)),
            log_evidence=gaussian_evidence(term.site, marginal),
            step_length=step,
            error_model=error_model,
        )

    def log_gains(self, seen: cells.CellFeatures, context: Context) -> np.ndarray:
        """Return the network's output."""
        return network.log_gains(seen.features, seen.attention, network.packaged_weights())

    def _trained_rule(
        self, edges: Differences, marginal: Marginal, context: Context, share: float
    ) -> tuple[np.ndarray, ErrorModel]:
        """Return this share of the network's cell weights, and of its model of the error."""
        seen, unit = cells.cell_features(edges, marginal, context), context.scales.pixel_noise
        log_gains = self.log_gains(seen, context)
        weights = np.array(cells.cell_weights(log_gains, seen.basis), float)
        scale, unresolved = cells.calibration(log_gains[-2:, edges.grid.mask].astype(float), unit)
        return share / unit**2 * weights, ErrorModel(
            (self.variance_scale * scale) ** share, share * unresolved, share * self.variance_floor
        )


def _cell_weights(term: Term) -> np.ndarray:
    """Return a term's (6, rows, columns) weights. Without squares, each edge is its own."""
    if isinstance(term.squares, CellSquares):
        return term.squares.weights
    weights = edges_of(term).images(term.site.precision)
    weights[3] = np.roll(weights[3], -1, axis=1)
    return np.pad(weights, ((0, 2), (0, 0), (0, 0)))


def _sbl_weight(scales: Scales) -> float:
    """Return the noiseless rule's share of the precisions."""
    ends = np.log([_NOISELESS_BELOW, _NOISY_ABOVE])
    return float(np.interp(np.log(scales.relative_noise), ends, [1, 0]))


def _sbl_precision(edges: Differences, marginal: Marginal, scales: Scales) -> np.ndarray:
    """Return the EM precisions.

    A grid has two edges a pixel, so their densities count flatness twice: hence the power
    pixels / edges. At that power flat edges barely harden, and a little more speeds them up.
    """
    moment = marginal.mean**2 + marginal.variance + (1e-5 * scales.grey) ** 2
    power = edges.grid.size / max(int(edges.along_axes.sum()), edges.grid.size)
    return edges.along_axes * 1.25 * power / moment
