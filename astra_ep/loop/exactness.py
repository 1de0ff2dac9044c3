"""Find out whether data whose noise was not stated are exact.

Noise learning cannot tell: the adaptive prior explains a pixel-sharp image as a smooth one plus
noise, and stays there. So where the data show no sign of noise and exact variances are cheap,
the noiseless model gets a trial. It is kept only if a few flat regions then reproduce the data,
which neither noise nor a model error allows.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from astra_ep.engines.choice import costs
from astra_ep.loop.model import Model, make_model
from astra_ep.loop.problem import Problem
from astra_ep.loop.start import first_state
from astra_ep.loop.step import State, step
from astra_ep.operators import StoredOperator
from astra_ep.priors import Adaptive

_MOST_OPERATIONS = 2e10  # in one iteration of the trial
_MOST_ITERATIONS = 60
_FLAT = 0.02  # of the grey scale: a smaller difference joins two pixels into a region
_MISFIT = 3e-3  # of the data's root mean square
_RAYS_A_REGION = 4


def noiseless_trial(model: Model, algorithm: str) -> tuple[Model, State] | None:
    """Return the noiseless model and a state near its solution, if the data prove exact."""
    if not _is_worth_trying(model):
        return None
    noiseless = make_model(model.problem, algorithm, replace(model.options, noise_std=0))
    state = first_state(noiseless)
    while len(state.history) < _MOST_ITERATIONS and not state.converged:
        state = step(noiseless, state)
        assert state.solution is not None
        if _flat_regions_suffice(model.problem, state.solution.estimate.mean):
            return noiseless, replace(state, history=(), solution=None, converged=False)
    return None


def _is_worth_trying(model: Model) -> bool:
    problem, operator = model.problem, model.problem.operator
    undecided = model.noise.fixed is None and model.options.engine != "scalable"
    if not (undecided and isinstance(model.pair_prior, Adaptive)):
        return False
    if not isinstance(operator, StoredOperator):
        return False
    data = problem.data[problem.weights > 0]
    cost = costs(problem.grid.size, problem.rays, len(operator.rays))["exact"]
    # Noise would scatter the rays through empty space to both sides of zero.
    return data.min() == 0 and cost.operations <= _MOST_OPERATIONS


def _flat_regions_suffice(problem: Problem, image: np.ndarray) -> bool:
    grid = problem.grid
    pixels, directions = np.nonzero(abs(grid.differences(image)) < _FLAT * problem.scale)
    joined = (np.ones(len(pixels)), (pixels, grid.neighbours[pixels, directions]))
    graph = sparse.coo_matrix(joined, shape=(grid.size, grid.size))
    count, region = csgraph.connected_components(graph, directed=False)
    flat = (np.bincount(region, image) / np.bincount(region))[region]
    misfit = problem.data - problem.operator.forward(grid.image(flat))
    error = np.sqrt((problem.weights * misfit**2).sum() / problem.rays)
    return count * _RAYS_A_REGION <= problem.rays and error <= _MISFIT * problem.signal
