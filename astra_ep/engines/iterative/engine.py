"""Conjugate gradients for the mean, and each pixel's neighbourhood for its variance."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from astra_ep.engines.base import Engine, Posterior
from astra_ep.engines.iterative import boxes
from astra_ep.engines.iterative.convolution import Spectra
from astra_ep.engines.iterative.descent import Effort
from astra_ep.engines.iterative.system import Parts, Solution, System
from astra_ep.engines.iterative.variances import local_variances
from astra_ep.gaussians import Marginal
from astra_ep.operators import Differences, Grid, Identity, Operator, Term
from astra_ep.operators.orbit import density
from astra_ep.operators.response import PointResponse
from astra_ep.runtime.sampling import elementwise, sample_of

_FIRST_GRAM_SCALE = 0.4
_LOOSE_NEIGHBOURS = 0.7  # the share of a prior's diagonal that holds when neighbours move too
_SAMPLES = 4
_POOLING = 2.0  # pixels over which samples correct the variances
_SAME = 0.03  # the change in the rays' weights up to which a diagonal holds
_EVEN, _STIFFEST = 0.2, 10  # the weights' relative spread, and the most that it may stiffen
_PROBE = Effort(4, 0.05)
_CLOSE = 0.6  # views a column, from which one true step an iteration is enough
_AMPLE = 0.3  # of the usual coverage
_CROWDED = 0.45, 1.0  # rays a pixel


class Efforts(NamedTuple):
    """The true steps for the mean in each iteration, and for other solves.

    The point response counts over ``reach`` of the image's side.
    """

    mean: Effort
    reach: float
    quick: Effort = Effort(20, 0.015)
    rough: Effort = Effort(250, 0.002)
    full: Effort = Effort(500, 1e-4)

    @classmethod
    def suiting(cls, rays: Operator, pixels: int) -> "Efforts":
        """Return those for a scan."""
        if views := density(rays.views):  # the more of them, the closer the surrogate
            mean = Effort(8, 0.15, _CLOSE / views)
            return cls(mean, 0.6, Effort(6, 0.1, 2), Effort(8, 0.05), Effort(60, 1e-3))
        # Many rays beside a gap make the system stiff, and a spectrum with sharp edges harmful.
        steps, stall, reach = (
            float(np.interp(rays.ray_count / pixels, _CROWDED, ends))
            for ends in ((30, 60), (0.04, 0.01), (0.12, 0.04))
        )
        return cls(Effort(round(steps), stall), reach)

    @property
    def dense(self) -> bool:
        """Whether the steps follow a surrogate."""
        return self.mean.trusted < np.inf


class Gram(NamedTuple):
    """The diagonal of the rays' term as a box, and a sample of the precisions that gave it.

    ``uneven`` is a pixel's mean square of its rays' precisions, over their squared mean.
    """

    diagonal: np.ndarray
    watched: np.ndarray
    uneven: np.ndarray | None = None


class Warm(NamedTuple):
    """Where the next iteration starts."""

    mean: np.ndarray | None = None  # a box
    projected: np.ndarray | None = None
    gram: Gram | None = None
    gram_scale: float = _FIRST_GRAM_SCALE
    age: int = 0


class IterativeEngine(Engine):
    """A few dozen bytes a pixel, in single precision.

    For the variances the rays' term is replaced by its diagonal times a scale, set so that both fix
    the same number of degrees of freedom. One random probe counts those, in the first two
    iterations and then in every third.
    """

    name = "scalable"
    sharpest = 0.03  # beyond that, the solver stalls and single precision loses the cavity
    exact = False
    least_noise = 5e-4
    precision = np.float32

    efforts: Efforts  # these two are known once it has seen the rays
    _spectra: Spectra

    def __init__(self, grid: Grid, seed: int = 0) -> None:
        super().__init__(grid, seed)
        self._response: PointResponse | None = None
        self._coverage: np.ndarray | None = None

    def warm_start(self, mean: np.ndarray, used: np.ndarray, coverage: np.ndarray) -> Warm:
        mean, coverage = (self.grid.box(x.astype(np.float32, copy=False)) for x in (mean, coverage))
        self._coverage = coverage
        return Warm(mean, None, Gram(coverage, _watched(used)))

    def infer(self, terms: Sequence[Term], warm: Any = None) -> Posterior:
        start, projected, gram, gram_scale, age = warm or Warm()
        parts, grid = Parts.of(terms), self.grid
        gram = self._gram(parts.rays, gram)
        system, (precision, ray_shift) = self._system(parts, gram), parts.rays.site
        if start is not None:
            start = Solution(start, system.project(start) if projected is None else projected)
        shift = system.box(
            functools.reduce(np.add, (t.shift() for t in parts.pixels + parts.local))
        )
        residual = system.residual(shift, ray_shift, start)
        del shift
        # Where the surrogate misfits, single steps make a few pixels swing and the run go on.
        effort = self.efforts.mean
        effort = effort._replace(trusted=max(effort.trusted, min(age // 4, 3)))
        mean = self._mean(system, residual, start, effort)
        del residual
        probed = self._probed_dof(system, precision, gram) if age < 2 or not age % 3 else 0

        own, on_edges = boxes.combine(gram_scale, system.gram, *[system.pixel.copy()] * 2), []
        for term, matrix in zip(parts.local, system.local, strict=True):
            if isinstance(term.operator, Differences):
                on_edges.append(term)
            else:
                boxes.combine(_LOOSE_NEIGHBOURS, matrix.diagonal, own, own)
        total, edge_variances = local_variances(own, on_edges)
        pixels = Marginal(grid.values(mean.x), 1 / grid.values(total))
        counted = gram_scale * boxes.dot(grid.values(system.gram), pixels.variance)
        data_dof = max(probed or counted, 1e-6)
        ratio = np.clip(data_dof / max(counted, 1e-30), 0.25, 4)

        def marginal(term: Term) -> Marginal:
            if isinstance(term.operator, Differences):
                return Marginal(term.operator.forward(pixels.mean), edge_variances.pop(0))
            if term is parts.rays:  # all share one variance
                shared = np.float32(data_dof / precision.sum(dtype=float))
                return Marginal(mean.projected, np.broadcast_to(shared, precision.shape))
            return pixels if isinstance(term.operator, Identity) else Marginal(*np.empty((2, 0)))

        return Posterior(
            terms=tuple(terms),
            marginals=tuple(map(marginal, terms)),
            pixels=pixels,
            log_determinant=-float(np.log(pixels.variance).sum(dtype=float)),
            warm=Warm(*mean, gram, float(min(1.0, gram_scale * ratio**1.2)), age + 1),
            gram=system.gram,
            response=self._response,
        )

    def solve(self, posterior: Posterior, block: np.ndarray, effort: str = "full") -> np.ndarray:
        system = self._system(Parts.of(posterior.terms), posterior.warm.gram)
        out, steps = np.empty(block.shape, np.float32), getattr(self.efforts, effort)
        for column, shift in zip(out.T, block.T, strict=True):
            column[:] = self.grid.values(system.solve(system.box(shift).copy(), None, steps).x)
        return out

    def rough_solve(self, posterior: Posterior, block: np.ndarray) -> np.ndarray:
        return self.solve(posterior, block, "quick")

    def sample(
        self, posterior: Posterior, count: int, rng: np.random.Generator, effort: str = "full"
    ) -> np.ndarray:
        shifts = np.empty((self.grid.size, count), np.float32)
        for shift in shifts.T:
            shift[:] = sum(term.perturbations(1, rng, np.float32)[:, 0] for term in posterior.terms)
        return self.solve(posterior, shifts, effort)

    def final_variance(self, posterior: Posterior) -> np.ndarray:
        """Correct the local variances by the spread of true posterior samples around each pixel."""
        rng, variance = np.random.default_rng([self.seed, 1]), posterior.pixels.variance
        draws = (self.sample(posterior, 1, rng, "rough")[:, 0] for _ in range(_SAMPLES))
        ratio = sum(np.square(draw) for draw in draws) / (_SAMPLES * variance)
        return variance * self.grid.local_mean(ratio, _POOLING)

    def _mean(
        self, system: System, left: np.ndarray, start: Solution | None, effort: Effort
    ) -> Solution:
        return system.solve(left, start, effort)

    def _probed_dof(self, system: System, precision: np.ndarray, gram: Gram) -> float:
        """Estimate the trace of the rays' term over the whole precision, by Hutchinson's method."""
        rng, surrogate = np.random.default_rng(self.seed), system.surrogate
        size = len(precision) if surrogate is None else system.gram.size
        noise = (2 * rng.integers(2, size=size, dtype=np.int8) - 1).astype(np.float32)
        if surrogate is None:
            pull = system.back_project(noise * np.sqrt(precision, dtype=np.float32))
            return boxes.dot(pull, system.solve(pull.copy(), None, _PROBE).x)
        if gram.uneven is not None:  # that stiffness is no knowledge
            scale = self._surrogate_scale(gram._replace(uneven=None))
            system.surrogate = surrogate = replace(surrogate, scale=scale)
        root = replace(surrogate, spectrum=np.sqrt(surrogate.spectrum))
        pull = root.filtered(noise.reshape(self.grid.shape))
        pull *= root.scale
        return boxes.dot(pull, system.rough_solve(pull, _PROBE))

    def _gram(self, rays: Term, known: Gram | None) -> Gram:
        """Return the rays' diagonal, which is only scaled while their weights keep their shape."""
        precision = rays.site.precision
        watched = _watched(precision)
        if known is not None and known.watched.any():
            factor = watched.sum(dtype=float) / known.watched.sum(dtype=float)
            if abs(watched - factor * known.watched).sum() <= _SAME * watched.sum():
                return Gram(
                    np.float32(factor) * known.diagonal, factor * known.watched, known.uneven
                )
        diagonal = rays.operator.gram_diagonal(precision).astype(np.float32, copy=False)
        gram, used = Gram(self.grid.box(diagonal), watched), watched[watched > 0]
        views, even = rays.operator.views, not used.size or used.std() < _EVEN * used.mean()
        # In a plane true steps are cheap, and more of them do better than a stiffer surrogate.
        if even or self._coverage is None or not (views and views.is_cone and density(views)):
            return gram
        unit = float(used.mean())
        squares = rays.operator.gram_diagonal(elementwise(lambda w: (w / unit) ** 2, precision))

        def uneven(first: np.ndarray, second: np.ndarray, count: np.ndarray) -> np.ndarray:
            ratio = second * count / ((first / unit) ** 2 + 1e-20)
            return ratio.clip(1, _STIFFEST).astype(np.float16)

        moments = gram.diagonal, self.grid.box(squares), self._coverage
        return gram._replace(uneven=elementwise(uneven, *moments))

    def _system(self, parts: Parts, gram: Gram) -> System:
        if self._response is None:
            self._response = PointResponse(parts.rays, self.grid, gram.diagonal)
            self.efforts = own = Efforts.suiting(parts.rays.operator, self.grid.mask.size)
            self._spectra = Spectra.of(self._response, self.grid.shape, own.reach, own.dense)
        scale = self._surrogate_scale(gram) if self.efforts.dense else None
        return System(self.grid, parts, gram.diagonal, self._spectra, scale)

    def _surrogate_scale(self, gram: Gram) -> np.ndarray:
        """Steps would overshoot at a pixel whose weight lies in a few directions.

        That is so if few views see it, or if the rays that graze an object weigh the most.
        """
        if (coverage := self._coverage) is None:
            return np.sqrt(gram.diagonal)
        sample = _watched(coverage.ravel())
        ample = _AMPLE * float(np.quantile(sample[sample > 0], 0.75))

        def scale(diagonal: np.ndarray, seen: np.ndarray, uneven: Any = 1) -> np.ndarray:
            return np.sqrt(diagonal * np.maximum(ample / (seen + 1e-6 * ample), 1) * uneven)

        uneven = () if gram.uneven is None else (gram.uneven,)
        return elementwise(scale, gram.diagonal, coverage, *uneven)


def _watched(precision: np.ndarray) -> np.ndarray:
    return precision[sample_of(len(precision))].astype(np.float32)
