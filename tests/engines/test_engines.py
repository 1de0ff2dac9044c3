"""The engines against plain dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from astra_ep import parallel_matrix
from astra_ep.engines import ENGINES, choose_engine
from astra_ep.engines.cholesky import STEPS
from astra_ep.gaussians import Site
from astra_ep.operators import Differences, Grid, Identity, StoredOperator, Term
from astra_ep.runtime.threads import ThreadPool, blas_threads


class System:
    """Random sites on a ragged mask, and their posterior by NumPy."""

    def __init__(self, matrix, shape, steps=None):
        rng = np.random.default_rng(0)
        self.grid = grid = Grid(rng.random(shape) < 0.85)
        self.operator = StoredOperator.from_matrix(matrix, shape).restricted(grid.pixels)
        edges = Differences(grid, steps)
        self.rows = [matrix.toarray()[:, grid.pixels], np.eye(grid.size), edges.matrix().toarray()]
        a = self.rows[0]
        rays = rng.uniform(0.5, 3, len(a)) * (rng.random(len(a)) > 0.1)
        sites = [
            Site(rays, rays * (a @ rng.random(grid.size) + rng.normal(size=len(a)))),
            Site(rng.uniform(0.1, 2, grid.size), rng.normal(size=grid.size)),
            Site(rng.uniform(0.5, 9, edges.ray_count), rng.normal(size=edges.ray_count)),
        ]
        self.terms = list(map(Term, [self.operator, Identity(grid.size), edges], sites))
        pairs = list(zip(self.rows, sites, strict=True))
        grams = [b.T @ (site.precision[:, None] * b) for b, site in pairs]
        self.covariance = np.linalg.inv(sum(grams))
        self.mean = self.covariance @ sum(b.T @ site.shift for b, site in pairs)
        self.data_dof = (grams[0] * self.covariance).sum()
        self.log_determinant = np.linalg.slogdet(sum(grams))[1]

    def infer(self, name):
        engine, warm = ENGINES[name](self.grid), None
        with ThreadPool(2).active():
            for _ in range(8 if name == "scalable" else 1):
                posterior = engine.infer(self.terms, warm)
                warm = posterior.warm
        return engine, posterior


@pytest.fixture(scope="module")
def system():
    return System(
        parallel_matrix(22, np.random.default_rng(0).uniform(0, np.pi, 7)), (22, 22), STEPS
    )


def assert_exact(system, name):
    _, found = system.infer(name)
    np.testing.assert_allclose(found.pixels.variance, system.covariance.diagonal(), rtol=1e-9)
    for b, term, marginal in zip(system.rows, system.terms, found.marginals, strict=True):
        used = term.site.precision > 0
        np.testing.assert_allclose(marginal.mean, b @ system.mean, atol=1e-8)
        expected = ((b @ system.covariance) * b).sum(1)
        np.testing.assert_allclose(marginal.variance[used], expected[used], atol=1e-10)
    assert found.dof(0) == pytest.approx(system.data_dof)
    assert sum(map(found.dof, range(3))) == pytest.approx(system.grid.size)
    assert found.log_determinant == pytest.approx(system.log_determinant)


@pytest.mark.parametrize("name", ["dense", "exact"])
def test_exact_engines_match_the_inverse(system, name):
    assert_exact(system, name)


@pytest.mark.parametrize("shape", [(30,), (4, 5, 6), (2, 3, 4, 3)])
def test_the_dense_engine_takes_any_dimension(shape):
    assert_exact(System(sparse.random(40, np.prod(shape), 0.4, random_state=0), shape), "dense")


@pytest.mark.parametrize("name", ENGINES)
def test_samples_and_solves_follow_the_covariance(system, name):
    engine, posterior = system.infer(name)
    vector = (np.arange(system.grid.size) % 50 < 9) * 1.0
    expected = vector @ system.covariance @ vector
    assert vector @ engine.solve(posterior, vector[:, None])[:, 0] == pytest.approx(expected, 1e-4)
    draws = engine.sample(posterior, 601, np.random.default_rng(1))
    whitened = np.linalg.solve(np.linalg.cholesky(system.covariance), draws)
    assert draws.shape == (system.grid.size, 601)
    assert whitened.var() == pytest.approx(1, abs=0.01)
    assert (vector @ draws).var() == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("pixels", "rays", "noiseless", "expected"),
    [
        (400, 4000, False, "dense"),
        (3000, 300, False, "exact"),
        (8000, 2000, True, "exact"),
        (8000, 2000, False, "scalable"),
        (60000, 20000, True, "scalable"),
    ],
)
def test_the_default_engine_follows_the_cost(system, pixels, rays, noiseless, expected):
    chosen = choose_engine(
        system.operator, Grid(np.ones((pixels // 100, 100))), rays, tuple(ENGINES), noiseless, 2**34
    )
    assert chosen.name == expected


def test_overlapping_blas_limits_are_undone():
    from threadpoolctl import threadpool_info

    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, first, second = counts(), blas_threads(), blas_threads(5000)
    first.__enter__()
    with ThreadPool(2).active():
        second.__enter__()
    assert min(counts()) == 1
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert counts() == before
