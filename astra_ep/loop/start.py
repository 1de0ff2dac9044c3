"""The state that a run starts from."""

import numpy as np

from astra_ep.engines.base import Gaussian
from astra_ep.gaussians import Site
from astra_ep.loop.model import Model
from astra_ep.loop.step import State, pixel_noise


def first_state(model: Model) -> State:
    """Start from wide sites and moderate smoothing, or from the edges of an initial image."""
    problem, grid = model.problem, model.problem.grid
    noise = model.noise.first()
    guess = np.zeros(grid.size) + problem.scale if problem.initial is None else problem.initial
    precision = np.full(grid.size, 0.1 / problem.scale**2)
    # The weights of a total variation penalty, for steps of a tenth of the grey scale at least.
    steps = 0.1 * problem.scale + abs(grid.differences(guess))
    edges = model.pair_prior.first_precision(grid, 0.3 / (pixel_noise(model, noise) * steps))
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
    return State(gaussian, noise, model.pixel_prior, model.pair_prior, model.transform_priors)
