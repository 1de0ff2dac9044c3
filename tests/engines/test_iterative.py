"""The iterative engine against the dense one, on grids of two, three and four dimensions."""

import numpy as np
import pytest
from scipy import sparse
from volume_tools import cone, parallel
from volume_tools import grid as vol_geom

from astra_ep.engines.dense import DenseEngine
from astra_ep.engines.iterative import IterativeEngine
from astra_ep.gaussians import Site
from astra_ep.geometry import operator_for, parallel_matrix
from astra_ep.operators import Differences, Grid, Identity, StoredOperator, Term
from astra_ep.operators.local import term_of
from astra_ep.phantoms import disc
from astra_ep.priors.learned.squares import VoxelSquares
from astra_ep.runtime.threads import ThreadPool


def rays_for(shape):
    if len(shape) == 3:
        return operator_for(parallel(shape, 5), vol_geom(shape))
    plane = parallel_matrix(shape[-1], np.arange(5) * 0.6)
    return StoredOperator.from_matrix(
        sparse.kron(sparse.identity(np.prod(shape[:-2], dtype=int)), plane), shape
    )


def random_squares(grid, rng):
    squares, inside = VoxelSquares(grid), np.pad(grid.mask, (0, 1))
    whole = np.all(
        [inside[z:, y:, x:][tuple(map(slice, grid.shape))] for z, y, x in np.ndindex(2, 2, 2)], 0
    )
    squares.set_factors(whole * rng.uniform(-1, 2, (12, *grid.shape)))
    return term_of(squares)


def problem(shape, learned=False):
    rng = np.random.default_rng(0)
    grid = Grid(rng.random(shape) < 0.95)
    operators = rays_for(shape).restricted(grid.pixels), Identity(grid.size), Differences(grid)
    terms = []
    for operator, typical in zip(operators, (4, 0.2, 3), strict=True):
        precision = typical * rng.lognormal(0, 0.7, operator.ray_count)
        terms.append(Term(operator, Site(precision, precision * rng.normal(size=len(precision)))))
    return grid, [*terms[:2], random_squares(grid, rng) if learned else terms[2]]


@pytest.fixture(
    scope="module",
    params=[((14, 14), 0), ((6, 9, 10), 0), ((6, 9, 10), 1), ((3, 3, 7, 7), 0)],
    ids=str,
)
def pair(request):
    grid, terms = problem(*request.param)
    engine, warm = IterativeEngine(grid), None
    for _ in range(8):
        found = engine.infer(terms, warm)
        warm = found.warm
    dense = DenseEngine(grid)
    return engine, found, dense, dense.infer(terms)


def test_repeated_iterations_reach_the_exact_mean(pair):
    _, found, _, exact = pair
    np.testing.assert_allclose(found.pixels.mean, exact.pixels.mean, atol=1e-4)
    np.testing.assert_allclose(found.marginals[0].mean, exact.marginals[0].mean, atol=1e-3)


def test_variances_and_degrees_of_freedom_are_close(pair):
    engine, found, _, exact = pair
    assert found.dof(0) == pytest.approx(exact.dof(0), rel=0.2)
    estimates = [
        (found.pixels.variance, exact.pixels.variance),
        (engine.final_variance(found), exact.pixels.variance),
    ]
    if found.marginals[2].mean.size:
        estimates.append((found.marginals[2].variance, exact.marginals[2].variance))
    for estimate, truth in estimates:
        errors = np.log(estimate / truth)
        assert abs(errors.mean()) < 0.3 and errors.std() < 0.4


def test_solves_and_samples_have_the_exact_covariance(pair):
    engine, found, dense, exact = pair
    vectors = np.random.default_rng(1).normal(size=(engine.grid.size, 2))
    np.testing.assert_allclose(engine.solve(found, vectors), dense.solve(exact, vectors), atol=5e-3)
    root = np.linalg.cholesky(dense.solve(exact, np.eye(engine.grid.size)))
    whitened = np.linalg.solve(root, engine.sample(found, 12, np.random.default_rng(2)))
    assert whitened.var() == pytest.approx(1, abs=0.08)


def test_samples_correct_the_variances_where_the_rays_see_nothing():
    shape = 6, 12, 12
    grid, views = Grid(np.ones(shape)), parallel(shape, 12)
    views["ProjectionAngles"] /= 5
    operators = operator_for(views, vol_geom(shape)), Identity(grid.size), Differences(grid)
    terms = [
        Term(each, Site(np.full(each.ray_count, p), np.zeros(each.ray_count)))
        for each, p in zip(operators, (100.0, 1e-3, 0.1), strict=True)
    ]
    engine, exact = IterativeEngine(grid), DenseEngine(grid).infer(terms).pixels.variance.mean()
    found = engine.infer(terms)
    assert found.pixels.variance.mean() < exact / 10
    assert engine.final_variance(found).mean() == pytest.approx(exact, rel=0.4)


@pytest.mark.parametrize("orbit", [parallel, cone])
def test_from_many_views_one_true_step_nearly_solves(orbit):
    shape, rng = (6, 40, 40), np.random.default_rng(0)
    grid = Grid(np.broadcast_to(disc(40), shape))
    whole = operator_for(orbit(shape, 70), vol_geom(shape))
    operators = whole.restricted(grid.pixels), Identity(grid.size), Differences(grid)
    terms = []
    for operator, typical in zip(operators, (1, 1, 30), strict=True):
        precision = typical * rng.lognormal(0, 0.3, operator.ray_count)
        targets = rng.normal(0, 0.1, len(precision))  # which the rays' noise allows for
        terms.append(Term(operator, Site(precision, precision * targets)))
    engine, calls, forward = IterativeEngine(grid), [], operators[0].whole.forward
    found = engine.infer(terms)
    exact = engine.solve(found, sum(term.shift() for term in terms)[:, None])[:, 0]
    gradient = sum(t.shift() - t.operator.normal(exact, t.site.precision) for t in terms)
    assert np.linalg.norm(gradient) < 0.01 * np.linalg.norm(terms[0].shift())
    operators[0].whole.forward = lambda x: calls.append(x) or forward(x)
    errors = [np.linalg.norm(exact), np.linalg.norm(found.pixels.mean - exact)]
    errors.append(np.linalg.norm(engine.infer(terms, found.warm).pixels.mean - exact))
    assert len(calls) == 1 and errors[1] < 0.45 * errors[0] and errors[2] < 0.6 * errors[1]


def test_threads_change_no_bit():
    grid, terms = problem((12, 150, 160), learned=True)
    means = []
    for threads in (1, 3):
        with ThreadPool(threads).active():
            means.append(IterativeEngine(grid).infer(terms).pixels)
    assert np.array_equal(*means)
