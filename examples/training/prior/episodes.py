"""Reconstructions in progress, and the gradient of the errors that their next iterations leave."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from astra_ep.ep.defaults import make_solver
from astra_ep.ep.step import step
from astra_ep.operators.grid import as_volume
from astra_ep.operators.local import term_of
from astra_ep.options import Options
from astra_ep.priors.learned import covariances
from astra_ep.priors.learned.adaptive import Adaptive, Seen, calibration
from astra_ep.priors.learned.network import Network, adapted
from astra_ep.priors.learned.squares import FACTORS, VoxelSquares
from astra_ep.priors.terms import ErrorModel

from ..scans import Case
from . import trainable
from .features import features_of
from .unrolled import Prior, UnrolledEngine, precisions_of

HONESTY, RESTRAINT = 0.03, 3e-5  # the weights of the error bars' loss, and of the outputs' size
# The share of the loss that is on local averages, and their width. It keeps faint features.
AVERAGES, BROAD = 0.3, 2.0


@dataclass(frozen=True, eq=False)
class Pausing(Adaptive):
    """It keeps what it has seen in `last`, and leaves the network to the episode."""

    last: list[Seen] = field(default_factory=list)

    def respond(self, seen):
        self.last[:] = [seen]
        return seen.old or VoxelSquares(seen.grid), ErrorModel()


class Trace(NamedTuple):
    """What an iteration left, as functions of the weights, in the data's units."""

    mean: torch.Tensor
    motion: torch.Tensor
    factors: list[torch.Tensor]  # with whole vectors of columns
    prior: Prior


def response(seen: Seen, weights: trainable.Weights, trace: Trace | None = None) -> tuple:
    """Return the factors and the outputs for a whole volume, as `Adaptive.respond` would."""
    unit = seen.context.scales.pixel_noise
    network = Network(adapted(weights, seen.fields.thin), trainable)
    blocks, features, basis = features_of(seen, trace and _fields(seen, trace))
    overall, attention = map(torch.from_numpy, (seen.coarse.overall, seen.coarse.attention))
    surroundings = network.surroundings(network.embedded(blocks, overall), attention)
    outputs = network.outputs(features, surroundings).unbind()
    if trace:
        old = [each * unit for each in trace.factors]
    else:
        old = torch.zeros(FACTORS, *features.shape[1:])
        if seen.old:
            old[..., : seen.old.shape[2]] = torch.from_numpy(seen.old.factors() * unit)
    factors = covariances.factors(outputs, basis, old, seen.missing, seen.keep, 1.0)
    return [each / unit for each in factors], outputs


def _fields(seen: Seen, trace: Trace) -> list[torch.Tensor]:
    unit, (add_product, _) = seen.context.scales.pixel_noise, seen.old.box_matrix(None)
    spread, bound_share, mask = (torch.tensor(np.float32(each)) for each in seen.fields[3:6])

    def product(x):
        add_product(x, out := np.zeros_like(x))
        return out

    mean, motion = (each.view(mask.shape) for each in trace[:2])
    force, diagonal = trace.prior.product(mean, product), trace.prior.diagonal
    spread = spread * (1 - spread * unit**2 * (diagonal - diagonal.detach()))
    return [mean / unit, force * unit, motion / unit, spread, bound_share, mask]


class Episode:
    """One reconstruction of a case, which lasts about `iterations`.

    A start on a coarser grid runs with the prior that is given for it.
    """

    def __init__(
        self, case: Case, iterations: int, coarse: Adaptive, coarse_start: bool | None
    ) -> None:
        self.prior, self.left = Pausing({}), iterations
        plain = {
            "calibrate": "none",
            "coarse_start": coarse_start,
            "error_bars": "none",
            "extend_grid": False,
            "threads": 1,
        }
        options = Options(**case.options, pair_prior=coarse, **plain)
        model = make_solver(case.data, case.operator, options=options, warn=lambda _: None).model
        model = replace(model, engine=UnrolledEngine(model.grid), priors=(self.prior,))
        self.state, self.truth = step(model.start(model)), case.truth[model.grid.mask]

    def loss(self, weights: trainable.Weights, iterations: int) -> torch.Tensor:
        """Iterate; return a loss with the gradient of the log errors, later ones weighing more."""
        total, trace = 0, None
        for count in range(1, iterations + 1):
            fit, rest, trace = self._iterate(weights, trace)
            total = total + fit * count / (iterations * (iterations + 1) / 2) + rest / iterations
        self.left -= iterations
        return total

    def _iterate(self, weights: trainable.Weights, trace: Trace | None) -> tuple:
        (seen,), before = self.prior.last, self.state
        grid, engine = before.model.grid, before.model.engine
        factors, outputs = response(seen, weights, trace)
        own = [each[..., : grid.shape[-1]] for each in factors]
        squares = VoxelSquares(grid)
        squares.set_factors(torch.stack(own).detach().numpy())
        start = trace.mean if trace else torch.from_numpy(before.warm.mean)
        with engine.recording(start, prior := Prior(precisions_of(own))) as recorded:
            self.state = step(replace(before, terms=(*before.terms[:-1], term_of(squares))))
        (mean,), error = recorded, self.state.last.estimate.mean - self.truth
        fit = (mean * torch.from_numpy(self._slope(grid.image(np.float32(error))))).sum()
        size = sum(each.square().mean() for each in outputs[: covariances.GAINS])
        surprise = self._surprise(before, outputs, seen.context.scales.pixel_noise)
        rest = RESTRAINT * size + HONESTY * surprise * (1 if before.iteration > 2 else 0.3)
        return fit, rest, Trace(mean, mean - start, factors, prior)

    def _slope(self, error: np.ndarray) -> np.ndarray:
        """Return the gradient of the log squared error, and of that of the local averages."""
        least, broad = np.square(self.truth).sum(), ndimage.gaussian_filter(error, BROAD)
        slope = (1 - AVERAGES) * error / (np.square(error).sum() + 1e-5 * least)
        twice = ndimage.gaussian_filter(broad, BROAD)
        slope += AVERAGES * twice / (np.square(broad).sum() + 1e-7 * least)
        return np.float32(2 * slope * self.state.model.grid.mask)

    def _surprise(self, state, outputs, unit: float) -> torch.Tensor:
        """Return minus the log likelihood of the errors, under Student's t with 8 degrees."""
        grid, (mean, variance) = state.model.grid, state.last.estimate
        last = [each[..., : grid.shape[-1]].clip(-9, 9) for each in outputs[covariances.GAINS :]]
        factor, unresolved = calibration(last, 1.0, torch.exp)
        squares = np.square((mean - self.truth) / unit)
        squares += 0.01 * squares.mean()  # or an exactly empty background teaches that none can err
        squares, variance = (
            torch.from_numpy(as_volume(grid.image(np.float32(each))))
            for each in (squares, variance / unit**2)
        )
        spread = (variance * factor + unresolved) / 1.25
        surprise = spread.log() + 9 * torch.log1p(squares / spread / 8)
        return (surprise * torch.from_numpy(grid.mask.copy())).sum() / grid.size
