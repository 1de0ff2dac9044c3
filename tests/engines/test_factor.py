"""The sparse factor against dense algebra."""

import numpy as np
import pytest

from astra_ep.engines.cholesky import STEPS, GridFactor, GridMatrix, Stencil
from astra_ep.gaussians import Site
from astra_ep.operators import Differences, Grid, Identity, Term


def random_system(shape, fill, seed=0):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < fill
    mask.flat[0] = True
    grid = Grid(mask)
    stencil, edges = Stencil(grid), Differences(grid, STEPS)
    pixel, edge = rng.uniform(0.01, 1, grid.size), np.exp(rng.normal(0, 2, edges.ray_count))
    terms = [Term(Identity(grid.size), Site(pixel, 0 * pixel)), Term(edges, Site(edge, 0 * edge))]
    r = edges.matrix().toarray()
    return (
        stencil,
        stencil.split([*terms, Term(None, None)])[0],
        edges,
        np.diag(pixel) + r.T @ (edge[:, None] * r),
    )


@pytest.mark.parametrize(
    ("shape", "fill"),
    [((1, 1), 1), ((1, 70), 1), ((5, 4), 1), ((23, 41), 0.3), ((37, 30), 0.8), ((45, 42), 1)],
)
def test_factor_matches_dense_algebra_on_ragged_masks(shape, fill):
    stencil, weights, edges, matrix = random_system(shape, fill)
    inverse, block = np.linalg.inv(matrix), np.random.default_rng(1).normal(size=(len(matrix), 24))
    factor = GridFactor(stencil)
    factor.update(GridMatrix(2 * weights.pixel, weights.edge / 3))  # leave stale numbers in it
    factor.variances()
    factor.update(weights)
    pixel_variance, edge_variance = factor.variances()
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(pixel_variance, inverse.diagonal(), rtol=1e-9)
    r = edges.matrix().toarray()
    expected = edges.images(((r @ inverse) * r).sum(1))[:, stencil.grid.mask]
    np.testing.assert_allclose(edge_variance.T, expected, rtol=1e-8)
    np.testing.assert_allclose(factor.solve(block), inverse @ block, atol=1e-9)


def test_an_indefinite_matrix_is_refused():
    stencil, weights, _, _ = random_system((9, 9), 1)
    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        GridFactor(stencil).update(GridMatrix(weights.pixel, -weights.edge))
