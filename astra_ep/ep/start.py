"""The state that a run starts from."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from astra_ep.engines import Posterior
from astra_ep.ep.model import PIXELS, RAYS, Model, State, scales_of
from astra_ep.ep.step import step
from astra_ep.gaussians import Site


@dataclass(frozen=True, eq=False)
class GuessStart:
    """Start from wide sites and moderate smoothing: around a flat image, or around this one."""

    image: np.ndarray | None = None

    def __call__(self, model: Model) -> State:
        grid, measurement = model.grid, model.measurement
        scales = scales_of(measurement)
        guess = np.full(grid.size, scales.grey) if self.image is None else self.image
        guess = guess.astype(model.engine.precision)
        terms = [
            prior.first_term(grid, guess, scales) for prior in (model.pixel_prior, *model.priors)
        ]
        return State(
            model=model,
            measurement=measurement,
            pixel_prior=model.pixel_prior,
            priors=model.priors,
            terms=(measurement.term(), *terms),
            warm=model.engine.warm_start(guess),
        )


@dataclass(frozen=True)
class CoarseStart:
    """Start from some ``iterations`` of a model on a grid half as fine, with one pair prior."""

    coarse_model: Callable[[], Model | None]
    iterations: int

    def __call__(self, model: Model) -> State:
        if (coarse := self.coarse_model()) is None:
            return GuessStart()(model)
        rough = coarse.start(coarse)
        while rough.iteration < self.iterations and not rough.settled:
            rough = step(rough)
        assert rough.last is not None
        posterior, ndim = rough.last.posterior, model.grid.ndim

        def refined(values: np.ndarray) -> np.ndarray:
            return model.grid.refined(values, coarse.grid)

        image = refined(rough.last.estimate.mean)
        informed = model.measurement.informed(rough.measurement)
        state = replace(GuessStart(image)(replace(model, measurement=informed)), model=model)
        rays, pixels, *others = state.terms
        # Carry over the pixels held by a bound, and let the priors weigh the refined edges.
        bound_share = refined(posterior.terms[PIXELS].site.precision * posterior.pixels.variance)
        precision = refined(rough.terms[PIXELS].site.precision) / 2**ndim * (bound_share > 0.5)
        precision = np.maximum(precision, pixels.site.precision)
        edge_variance = refined(_edge_variance(posterior)) / 2
        context = model.context(
            state.measurement, 0, image, rays, 2 * posterior.dof(RAYS), bound_share
        )
        others = [
            prior.informed_term(term, image, edge_variance, context)
            for prior, term in zip(model.priors, others, strict=True)
        ]
        pixels = pixels._replace(site=Site(precision, precision * image))
        return replace(state, terms=(rays, pixels, *others))


def _edge_variance(posterior: Posterior) -> np.ndarray:
    """Return the mean variance of each pixel's edges, or its own if the engine gave none."""
    edges, variance = posterior.terms[-1].operator, posterior.marginals[-1].variance
    if not len(variance):
        return posterior.pixels.variance
    return edges.gram_diagonal(variance) / np.maximum(
        edges.gram_diagonal(np.ones(len(variance))), 1
    )
