"""Conjugate gradients for the mean, and each pixel's neighbourhood for its variance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from astra_ep.engines.base import Engine, Posterior
from astra_ep.engines.lean import boxes
from astra_ep.engines.lean.preconditioner import CosineBasis
from astra_ep.engines.lean.system import Effort, Parts, Solution, System
from astra_ep.engines.lean.variances import local_variances
from astra_ep.gaussians import Marginal
from astra_ep.operators import Differences, Grid, Identity, Term
from astra_ep.operators.response import PointResponse

_FIRST_GRAM_SCALE = 0.4
_LOOSE_NEIGHBOURS = 0.7  # the share of a prior's diagonal that holds when neighbours move too
_MEAN = Effort(30, 0.03)  # in each iteration
_PROBE, _VOLUME_PROBE = Effort(5, 0.05), Effort(3, 0.05)  # further steps leave a volume as it is
_FULL, _ROUGH = Effort(500, 1e-4), Effort(80, 0.003)
_SAMPLES = 4
_POOLING = 2.0  # pixels over which samples correct the variances


class Warm(NamedTuple):
    """The mean as a box, the scale of the rays' diagonal, and the iterations so far."""

    mean: np.ndarray | None
    gram_scale: float
    age: int = 0


class LeanEngine(Engine):
    """A few dozen bytes a pixel, in single precision.

    For the variances the rays' term is replaced by its diagonal times a scale, set so that both fix
    the same number of degrees of freedom. One random probe counts those, in the first two
    iterations and then in every `probe_every`-th.
    """

    name = "lean"
    sharpest = 0.03  # beyond that, the solver stalls and single precision loses the cavity
    exact = False
    least_noise = 5e-4
    precision = np.float32
    probe_every = 3

    def __init__(self, grid: Grid, seed: int = 0, effort: Effort = _MEAN) -> None:
        super().__init__(grid, seed)
        self.effort = effort
        self._basis: CosineBasis | None = None

    def warm_start(self, mean: np.ndarray) -> Warm:
        return Warm(self.grid.image(mean.astype(np.float32)), _FIRST_GRAM_SCALE)

    def infer(self, terms: Sequence[Term], warm: Any = None) -> Posterior:
        start, gram_scale, age = warm or Warm(None, _FIRST_GRAM_SCALE)
        parts, mask = Parts.of(terms), self.grid.mask
        system, (precision, ray_shift) = self._system(parts), parts.rays.site
        shift = system.box(sum(term.shift() for term in (*parts.pixels, *parts.local)))
        mean = self._mean(system, shift, ray_shift.astype(np.float32, copy=False), start)
        del shift
        probed = self._probed_dof(system, precision) if age < 2 or not age % self.probe_every else 0

        own, on_edges = system.pixel + np.float32(gram_scale) * system.gram, []
        for term, matrix in zip(parts.local, system.local, strict=True):
            if isinstance(term.operator, Differences):
                on_edges.append(term)
            else:
                boxes.combine(_LOOSE_NEIGHBOURS, matrix.diagonal, own, own)
        total, edge_variances = local_variances(own, on_edges)
        pixels = Marginal(mean.x[mask], 1 / total[mask])
        counted = gram_scale * boxes.dot(system.gram[mask], pixels.variance)
        data_dof = max(probed or counted, 1e-6)
        ratio = np.clip(data_dof / max(counted, 1e-30), 0.25, 4)
        used = precision > 0
        leverage = np.divide(
            data_dof / used.sum(), precision, np.zeros(len(used), np.float32), where=used
        )

        def marginal(term: Term) -> Marginal:
            if isinstance(term.operator, Differences):
                return Marginal(term.operator.forward(pixels.mean), edge_variances.pop(0))
            if term is parts.rays:
                return Marginal(mean.projected, leverage)
            return pixels if isinstance(term.operator, Identity) else Marginal(*np.empty((2, 0)))

        return Posterior(
            terms=tuple(terms),
            marginals=tuple(map(marginal, terms)),
            pixels=pixels,
            log_determinant=-float(np.log(pixels.variance).sum(dtype=float)),
            warm=Warm(mean.x, float(min(1.0, gram_scale * ratio**1.2)), age + 1),
            gram=system.gram,
        )

    def solve(
        self,
        posterior: Posterior,
        block: np.ndarray,
        effort: Effort = _FULL,
    ) -> np.ndarray:
        system = self._system(Parts.of(posterior.terms))
        out = np.empty(block.shape, np.float32)
        for column, shift in zip(out.T, block.T, strict=True):
            column[:] = system.solve(system.box(shift), None, None, effort).x[self.grid.mask]
        return out

    def rough_solve(self, posterior: Posterior, block: np.ndarray) -> np.ndarray:
        return self.solve(posterior, block, Effort(20, 0.01))

    def sample(
        self,
        posterior: Posterior,
        count: int,
        rng: np.random.Generator,
        effort: Effort = _FULL,
    ) -> np.ndarray:
        shifts = np.empty((self.grid.size, count), np.float32)
        for shift in shifts.T:
            shift[:] = sum(term.perturbations(1, rng, np.float32)[:, 0] for term in posterior.terms)
        return self.solve(posterior, shifts, effort)

    def final_variance(self, posterior: Posterior) -> np.ndarray:
        """Correct the local variances by the spread of true posterior samples around each pixel."""
        rng, variance = np.random.default_rng([self.seed, 1]), posterior.pixels.variance
        draws = (self.sample(posterior, 1, rng, _ROUGH)[:, 0] for _ in range(_SAMPLES))
        ratio = sum(np.square(draw) for draw in draws) / (_SAMPLES * variance)
        return variance * self.grid.local_mean(ratio, _POOLING)

    def _probed_dof(self, system: System, precision: np.ndarray) -> float:
        signs = np.random.default_rng(self.seed).integers(2, size=len(precision), dtype=np.int8)
        noise = np.sqrt(precision, dtype=np.float32) * (2 * signs - 1)
        effort = _VOLUME_PROBE if self.grid.ndim == 3 else _PROBE
        return max(boxes.dot(noise, system.solve(None, noise, None, effort).projected), 1e-6)

    def _mean(
        self, system: System, shift: np.ndarray, ray_shift: np.ndarray, start: np.ndarray | None
    ) -> Solution:
        return system.solve(shift, ray_shift, start, self.effort)

    def _system(self, parts: Parts) -> System:
        self._basis = self._basis or CosineBasis(
            self.grid.shape, PointResponse(parts.rays, self.grid)
        )
        return System(self.grid, parts, self._basis)
