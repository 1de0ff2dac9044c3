"""The operators and engines against plain dense algebra."""

import numpy as np
import pytest

from astra_ep import parallel_matrix
from astra_ep.engines.base import Gaussian
from astra_ep.engines.choice import ENGINES, choose_engine
from astra_ep.gaussians import Site
from astra_ep.grid import Grid
from astra_ep.operators import FunctionOperator, StoredOperator
from astra_ep.runtime.threads import ThreadPool, blas_threads


class System:
    """Random sites on a ragged mask, and their posterior by NumPy."""

    def __init__(self, size=22, views=7):
        rng = np.random.default_rng(0)
        self.grid = grid = Grid(rng.random((size, size)) < 0.85)
        self.matrix = parallel_matrix(size, rng.uniform(0, np.pi, views))
        self.operator = StoredOperator.from_matrix(self.matrix, (size, size))
        a, r = self.matrix.toarray()[:, grid.columns], grid.difference_matrix().toarray()
        self.data = a @ rng.random(grid.size) + rng.normal(size=len(a))
        pixels = Site(rng.uniform(0.1, 2, grid.size), rng.normal(size=grid.size))
        edges = Site(rng.uniform(0.5, 9, (grid.size, 4)), rng.normal(size=(grid.size, 4)))
        rays = rng.uniform(0.5, 3, len(a)) * (rng.random(len(a)) > 0.1)
        self.gaussian = Gaussian(pixels, edges, rays)
        gram = a.T @ (rays[:, None] * a)
        precision = gram + np.diag(pixels.precision) + r.T @ (edges.precision.reshape(-1, 1) * r)
        self.covariance = np.linalg.inv(precision)
        shift = a.T @ (rays * self.data) + pixels.shift + r.T @ edges.shift.ravel()
        self.mean = self.covariance @ shift
        self.edge_variance = np.einsum("ei,ei->e", r @ self.covariance, r).reshape(-1, 4)
        self.residual, self.freedom = self.data - a @ self.mean, (gram * self.covariance).sum()
        self.log_determinant = np.linalg.slogdet(precision)[1]

    def infer(self, name, operator=None):
        engine, warm = (
            ENGINES[name](operator or self.operator, self.grid, self.data, ThreadPool(2)),
            None,
        )
        for _ in range(8 if name == "scalable" else 1):
            posterior = engine.infer(self.gaussian, warm)
            warm = posterior.warm
        return engine, posterior


@pytest.fixture(scope="module")
def system():
    return System()


@pytest.mark.parametrize("name", ["dense", "exact"])
def test_exact_engines_match_the_inverse(system, name):
    _, found = system.infer(name)
    np.testing.assert_allclose(found.pixels.mean, system.mean, atol=1e-9)
    np.testing.assert_allclose(found.pixels.variance, system.covariance.diagonal(), rtol=1e-9)
    np.testing.assert_allclose(found.edges.variance, system.edge_variance, atol=1e-10)
    np.testing.assert_allclose(found.residual, system.residual, atol=1e-8)
    assert found.freedom == pytest.approx(system.freedom)
    assert found.log_determinant == pytest.approx(system.log_determinant)


@pytest.mark.parametrize("stored", [True, False])
def test_the_scalable_engine_has_the_mean_and_nearly_the_variances(system, stored):
    matrix = system.matrix
    unstored = FunctionOperator(matrix.dot, matrix.T.dot, (22, 22), (matrix.shape[0],))
    engine, found = system.infer("scalable", None if stored else unstored)
    np.testing.assert_allclose(found.pixels.mean, system.mean, atol=1e-4)
    assert found.freedom == pytest.approx(system.freedom, rel=0.15)
    ratio = engine.final_variance(system.gaussian, found) / system.covariance.diagonal()
    assert np.quantile(abs(np.sqrt(ratio) - 1), 0.9) < 0.2


@pytest.mark.parametrize("name", ENGINES)
def test_samples_and_regions_follow_the_covariance(system, name):
    engine, posterior = system.infer(name)
    vector = (np.arange(system.grid.size) % 50 < 9) * 1.0
    expected = vector @ system.covariance @ vector
    assert engine.variance_along(system.gaussian, posterior, vector) == pytest.approx(
        expected, 1e-4
    )
    draws = engine.sample(system.gaussian, posterior, 1201, np.random.default_rng(1))
    whitened = np.linalg.solve(np.linalg.cholesky(system.covariance), draws)
    assert draws.shape == (system.grid.size, 1201)
    assert whitened.var() == pytest.approx(1, abs=0.01)
    assert (vector @ draws).var() == pytest.approx(expected, rel=0.15)


def test_products_match_scipy(system):
    rng = np.random.default_rng(2)
    x, y = rng.normal(size=22 * 22), rng.random(system.matrix.shape[0])
    np.testing.assert_allclose(system.operator.forward(x), system.matrix @ x, atol=1e-12)
    np.testing.assert_allclose(system.operator.adjoint(y), system.matrix.T @ y, atol=1e-12)
    diagonal = system.operator.gram_diagonal(y, system.grid.columns, ThreadPool(1))
    np.testing.assert_allclose(diagonal, (system.matrix.power(2).T @ y)[system.grid.columns])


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
    chosen = choose_engine(system.operator, pixels, rays, tuple(ENGINES), noiseless, 2**34)
    assert chosen.name == expected


def test_overlapping_blas_limits_are_undone():
    from threadpoolctl import threadpool_info

    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, first, second = counts(), blas_threads(1, 5000), blas_threads(2, 5000)
    first.__enter__()
    second.__enter__()
    assert min(counts()) == 1
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert counts() == before
