"""The state that a run starts from."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from astra_ep.ep.model import PIXELS, Model, State, scales_of
from astra_ep.ep.step import step
from astra_ep.gaussians import Site
from astra_ep.measurement.resampling import filled

_EMPTY, _HOLD = 0.01, 10.0  # of the grey scale; and the bound's precision there, over the rays'
_SMOOTHING = 1.0  # pixels, over which a filtered back projection loses most of its noise


@dataclass(frozen=True, eq=False)
class GuessStart:
    """Start from wide sites and moderate smoothing: around a flat image, or around this one.

    The priors take the edges of a ``trusted`` image for the object's.
    """

    image: np.ndarray | None = None
    trusted: bool = False

    def __call__(self, model: Model) -> State:
        grid, measurement = model.grid, model.measurement
        scales, sinogram = scales_of(measurement), measurement.sinogram
        guess = np.full(grid.size, scales.grey) if self.image is None else self.image
        guess = guess.astype(model.engine.precision)
        terms = [
            (prior.informed_term if self.trusted else prior.first_term)(grid, guess, scales)
            for prior in (model.pixel_prior, *model.priors)
        ]
        return State(
            model=model,
            measurement=measurement,
            pixel_prior=model.pixel_prior,
            priors=model.priors,
            terms=(measurement.term(), *terms),
            warm=model.engine.warm_start(guess, sinogram.weights > 0, sinogram.coverage),
        )


def inverse_start(model: Model, coarse: Callable[[], np.ndarray] | None = None) -> State:
    """Start from the smoothed FBP or FDK of the data, with their gaps filled.

    It only adds to any ``coarse`` image, which knows better what few views see, and what is empty.
    """
    operator, (target, weights) = model.measurement.sinogram.operator, model.measurement.rays
    rough = coarse() if coarse else None
    if rough is not None:
        target = target - operator.forward(rough).reshape(target.shape)
    shape = (-1, *target.shape[-2:])
    known = (weights > 0).reshape(shape)
    lines = filled(target.reshape(shape), known)
    live = np.flatnonzero(known.any((0, 2)))
    if len(live) < lines.shape[1]:  # a neighbour stands in for each view that is left out
        lines = lines[:, live[np.searchsorted(live, range(lines.shape[1])).clip(0, len(live) - 1)]]
    image = operator.inverse(lines)
    assert image is not None
    guess = model.grid.values(image) if rough is None else model.grid.values(image) + rough
    guess = model.grid.local_mean(guess, _SMOOTHING)
    if rough is None:
        return GuessStart(guess, trusted=True)(model)
    scales, lower = scales_of(model.measurement), model.bounds[0]
    empty = rough < lower + _EMPTY * scales.grey
    np.copyto(guess, lower, where=empty)
    precision = empty * np.float32(_HOLD / scales.pixel_noise**2)
    return _held(GuessStart(guess, trusted=True)(model), guess, precision)


def _held(state: State, image: np.ndarray, precision: np.ndarray) -> State:
    """Return a state whose bounds already hold some pixels at their values."""
    rays, pixels, *others = state.terms
    precision = np.maximum(precision, pixels.site.precision)
    pixels = pixels._replace(site=Site(precision, precision * image))
    return replace(state, terms=(rays, pixels, *others))


@dataclass(frozen=True)
class CoarseStart:
    """Start from some ``iterations`` of a model on a grid half as fine."""

    coarse_model: Callable[[], Model | None]
    iterations: int

    def __call__(self, model: Model) -> State:
        if (coarse := self.coarse_model()) is None:
            return GuessStart()(model)
        rough = coarse.start(coarse)
        while rough.iteration < self.iterations and not rough.settled:
            rough = step(rough)
        assert rough.last is not None
        posterior = rough.last.posterior

        def refined(values: np.ndarray) -> np.ndarray:
            return model.grid.refined(values, coarse.grid)

        image = refined(rough.last.estimate.mean)
        informed = replace(model, measurement=model.measurement.informed(rough.measurement))
        state = replace(GuessStart(image, trusted=True)(informed), model=model)
        # Carry over the pixels held by a bound.
        held = refined(posterior.terms[PIXELS].site.precision * posterior.pixels.variance) > 0.5
        precision = refined(rough.terms[PIXELS].site.precision) / 2**model.grid.ndim * held
        return _held(state, image, precision)
