"""Reconstructions in progress, and the gradient of the errors that their next iterations leave."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch

from astra_ep.engines.lean.system import Effort
from astra_ep.ep.defaults import make_solver
from astra_ep.ep.step import step
from astra_ep.operators import Grid
from astra_ep.options import Options
from astra_ep.priors.learned.cells import calibration
from astra_ep.priors.learned.volume import covariances
from astra_ep.priors.learned.volume.network import Network
from astra_ep.priors.learned.volume.prior import AdaptiveVolume, Seen, term_of
from astra_ep.priors.learned.volume.squares import FACTORS, VoxelSquares
from astra_ep.priors.terms import ErrorModel

from . import trainable
from .features import features_of
from .scans import Case
from .unrolled import Linear, UnrolledEngine, diagonal_of, precisions_of

HONESTY, RESTRAINT = 0.03, 3e-5  # the weights of the error bars' loss, and of the outputs' size


@dataclass(frozen=True, eq=False)
class Pausing(AdaptiveVolume):
    """It keeps what it has seen in `last`, and leaves the network to the episode."""

    last: list[Seen] = field(default_factory=list)

    def respond(self, seen):
        self.last[:] = [seen]
        return seen.old or VoxelSquares(Grid(seen.fields.mask)), ErrorModel()


class Trace(NamedTuple):
    """What an iteration left, as functions of the weights, in the data's units."""

    mean: torch.Tensor
    motion: torch.Tensor
    factors: list[torch.Tensor]  # with whole vectors of columns
    precisions: torch.Tensor


def response(seen: Seen, weights: trainable.Weights, trace: Trace | None = None) -> tuple:
    """Return the factors and the outputs for a whole volume, as `AdaptiveVolume.respond` would."""
    unit, network = seen.context.scales.pixel_noise, Network(weights, trainable)
    blocks, features, basis = features_of(seen, trace and _fields(seen, trace))
    overall, attention = map(torch.from_numpy, (seen.coarse.overall, seen.coarse.attention))
    surroundings = network.surroundings(network.embedded(blocks, overall), attention)
    outputs = network.outputs(features, surroundings).unbind()
    if trace:
        old = [each * unit for each in trace.factors]
    else:
        old = torch.zeros(FACTORS, *features.shape[1:])
        if seen.old:
            old[..., : seen.old.grid.shape[2]] = torch.from_numpy(seen.old.factors() * unit)
    factors = covariances.factors(outputs, basis, old, seen.missing, seen.keep, 1.0)
    return [each / unit for each in factors], outputs


def _fields(seen: Seen, trace: Trace) -> list[torch.Tensor]:
    unit, (add_product, _) = seen.context.scales.pixel_noise, seen.old.box_matrix(None)
    _, _, _, spread, bound_share, mask = (torch.tensor(np.float32(each)) for each in seen.fields)

    def product(x):
        add_product(x, out := np.zeros_like(x))
        return out

    force, diagonal = (
        Linear.apply(trace.mean, product, None, trace.precisions),
        diagonal_of(trace.precisions),
    )
    spread = spread * (1 - spread * unit**2 * (diagonal - diagonal.detach()))
    return [trace.mean / unit, force * unit, trace.motion / unit, spread, bound_share, mask]


class Episode:
    """One reconstruction of a case, which lasts about `iterations`.

    Given a `coarse` prior, it starts from a run of that on a coarser grid.
    """

    def __init__(
        self, case: Case, iterations: int, effort: Effort, coarse: AdaptiveVolume | None = None
    ) -> None:
        self.prior, self.left = Pausing({}), iterations
        plain = {"calibrate": "none", "coarse_start": coarse is not None, "threads": 1}
        options = Options(**case.options, pair_prior=coarse or self.prior, **plain)
        model = make_solver(case.data, case.operator, options=options, warn=lambda _: None).model
        engine = UnrolledEngine(model.grid, effort=effort)
        model = replace(model, engine=engine, priors=(self.prior,))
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
        own = [each[..., : grid.shape[2]] for each in factors]
        squares = VoxelSquares(grid)
        squares.set_factors(torch.stack(own).detach().numpy())
        start, precisions = (
            trace.mean if trace else torch.from_numpy(before.warm.mean),
            precisions_of(own),
        )
        with engine.recording(start, precisions) as recorded:
            self.state = step(replace(before, terms=(*before.terms[:-1], term_of(squares))))
        (mean,), error = recorded, self.state.last.estimate.mean - self.truth
        slope = 2 * error / (np.square(error).sum() + 1e-5 * np.square(self.truth).sum())
        fit = (mean * torch.from_numpy(grid.image(slope))).sum()
        size = sum(each.square().mean() for each in outputs[: covariances.GAINS])
        surprise = self._surprise(before, outputs, seen.context.scales.pixel_noise)
        rest = RESTRAINT * size + HONESTY * surprise * (1 if before.iteration > 3 else 0.2)
        return fit, rest, Trace(mean, mean - start, factors, precisions)

    def _surprise(self, state, outputs, unit: float) -> torch.Tensor:
        """Return minus the log likelihood of the errors, under Student's t with 8 degrees."""
        grid, (mean, variance) = state.model.grid, state.last.estimate
        last = [each[..., : grid.shape[2]].clip(-9, 9) for each in outputs[covariances.GAINS :]]
        factor, unresolved = calibration(last, 1.0, torch.exp)
        squares = np.square((mean - self.truth) / unit)
        squares += 0.01 * squares.mean()  # or an exactly empty background teaches that none can err
        squares, variance = (
            torch.from_numpy(grid.image(each)) for each in (squares, variance / unit**2)
        )
        spread = (variance * factor + unresolved) / 1.25
        surprise = spread.log() + 9 * torch.log1p(squares / spread / 8)
        return (surprise * torch.from_numpy(grid.mask.copy())).sum() / grid.size
