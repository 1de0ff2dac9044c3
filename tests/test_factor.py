"""The sparse factor against dense algebra."""

import numpy as np
import pytest

from astra_ep.engines.factor import GridFactor
from astra_ep.grid import Grid
from astra_ep.runtime.threads import ThreadPool


def random_system(shape, fill, seed=0):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < fill
    mask.flat[0] = True
    grid = Grid(mask)
    pixel, edge = rng.uniform(0.01, 1, grid.size), np.exp(rng.normal(0, 2, (grid.size, 4)))
    differences = grid.difference_matrix()
    matrix = np.diag(pixel) + (differences.T @ differences.multiply(edge.reshape(-1, 1))).toarray()
    return grid, pixel, edge, differences, matrix


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("shape", "fill"),
    [((1, 1), 1), ((1, 70), 1), ((5, 4), 1), ((23, 41), 0.3), ((37, 30), 0.8), ((45, 42), 1)],
)
def test_factor_matches_dense_algebra_on_ragged_masks(shape, fill, threads, monkeypatch):
    monkeypatch.setattr("astra_ep.engines.factor._PIXELS_A_THREAD", 1)
    grid, pixel, edge, differences, matrix = random_system(shape, fill)
    inverse, pool = np.linalg.inv(matrix), ThreadPool(threads)
    factor = GridFactor(grid, pool)
    factor.update(2 * pixel, edge / 3)  # a factor is reused, so leave stale numbers in it
    factor.variances()
    factor.update(pixel, edge)
    pixel_variance, edge_variance = factor.variances()
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(pixel_variance, inverse.diagonal(), rtol=1e-9)
    expected = np.asarray(differences.multiply(differences @ inverse).sum(1)).ravel()
    np.testing.assert_allclose(edge_variance.ravel(), expected, rtol=1e-8)
    block = np.random.default_rng(1).normal(size=(grid.size, 24))
    np.testing.assert_allclose(factor.solve(block, pool), inverse @ block, atol=1e-9)
    single = factor.solve(block.astype(np.float32), pool)
    np.testing.assert_allclose(single, inverse @ block, atol=1e-4)


def test_coloured_noise_has_the_inverse_as_its_covariance():
    grid, pixel, edge, _, matrix = random_system((13, 12), 0.9)
    white = np.eye(grid.size, -(-grid.size // 4) * 4)
    root = GridFactor(grid, ThreadPool(1)).update_and_colour(pixel, edge, white)
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(matrix), atol=1e-10)


def test_an_indefinite_matrix_is_refused():
    grid, pixel, edge, _, _ = random_system((9, 9), 1)
    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        GridFactor(grid, ThreadPool(1)).update(pixel, -edge)
