"""The state that a run starts from."""

from dataclasses import replace

import numpy as np

from astra_ep.engines.base import Gaussian
from astra_ep.engines.scalable import LARGE_IMAGE
from astra_ep.gaussians import Marginal, Site
from astra_ep.loop.coarse import coarsen, refine
from astra_ep.loop.model import Model, make_model
from astra_ep.loop.step import State, make_scene, scales_of, step
from astra_ep.operators import StoredOperator
from astra_ep.options import Options
from astra_ep.priors import Adaptive

_COARSE_ITERATIONS = 4


def first_state(model: Model) -> State:
    """Return the state before the first iteration."""
    wanted = model.options.coarse_start
    if wanted is None:
        wanted = model.engine.name == "scalable" and model.problem.grid.size >= LARGE_IMAGE
        wanted &= isinstance(model.pair_prior, Adaptive) and model.problem.initial is None
    if wanted and isinstance(model.problem.operator, StoredOperator):
        return _from_coarse(model)
    return _from_guess(model, model.problem.initial)


def _from_coarse(model: Model) -> State:
    """Start from a few iterations of EP_DIFF on a grid half as fine."""
    problem, options = model.problem, model.options
    plain = Options(robust=options.robust, seed=options.seed, threads=options.threads)
    if options.noise_model == "multiplicative":
        plain = replace(plain, noise_model=options.noise_model)
    coarse = make_model(coarsen(problem, plain), "EP_DIFF", replace(plain, engine="scalable"))
    if not coarse.problem.signal:
        return _from_guess(model, None)
    rough = first_state(coarse)
    for _ in range(_COARSE_ITERATIONS):
        rough = step(coarse, rough)
    assert rough.solution is not None

    def refined(values: np.ndarray) -> np.ndarray:
        return refine(values, coarse.problem.grid, problem.grid)

    image, posterior = refined(rough.solution.estimate.mean), rough.solution.posterior
    state = _from_guess(model, image)
    if not isinstance(model.pair_prior, Adaptive):
        return state
    # Carry over the pixels held by a bound, and let the prior weigh the refined edges.
    pinned = refined(rough.solution.gaussian.pixels.precision * posterior.pixels.variance)
    precision = refined(rough.gaussian.pixels.precision) / 4 * (pinned > 0.5)
    precision = np.maximum(precision, state.gaussian.pixels.precision)
    spread = refined(posterior.edges.variance[:, :2].mean(1))[:, None] * problem.grid.has_edge / 2
    edges = Marginal(problem.grid.differences(image), spread)
    scene = make_scene(
        model, state.noise, edges, state.gaussian.edges, pinned, 2 * posterior.freedom
    )
    site = model.pair_prior.update(scene, options.strength, 0.0, model.held).site
    gaussian = replace(state.gaussian, pixels=Site(precision, precision * image), edges=site)
    return replace(state, gaussian=gaussian)


def _from_guess(model: Model, image: np.ndarray | None) -> State:
    """Start from wide sites and moderate smoothing, or from the edges of an image."""
    problem, grid = model.problem, model.problem.grid
    noise = model.noise.first()
    guess = np.zeros(grid.size) + problem.scale if image is None else image
    precision = np.full(grid.size, 0.1 / problem.scale**2)
    edges = model.pair_prior.first_precision(grid, guess, scales_of(model, noise))
    transforms = []
    for matrix in getattr(model.engine, "transforms", ()):
        spread = np.asarray(matrix.power(2).sum(1)).ravel() * problem.scale**2
        transforms.append(Site(1 / spread, np.zeros(len(spread))))
    gaussian = Gaussian(
        pixels=Site(precision, precision * guess),
        edges=Site(edges, np.zeros(edges.shape)),
        ray_precision=noise.precision,
        transforms=tuple(transforms),
    )
    priors = (model.pixel_prior, model.pair_prior, model.transform_priors)
    return State(gaussian, noise, *priors, warm=model.engine.warm_start(guess))
