"""Every operator against a dense matrix that is built another way."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from astra_ep.operators import Differences, Grid, Operator, StoredOperator

SHAPES = st.lists(st.integers(1, 5), min_size=1, max_size=4).map(tuple)
SEEDS = st.integers(0, 999)


class Dense(Operator):
    def __init__(self, dense, shape):
        super().__init__(shape, dense.shape[:1])
        self.dense = dense

    def forward(self, x):
        return self.dense @ np.ravel(x)

    def adjoint(self, y):
        return y @ self.dense

    def gram_diagonal(self, weights):
        return weights @ self.dense**2


def ragged(shape, rng):
    mask = rng.random(shape) < 0.7
    mask.flat[0] = True
    return Grid(mask)


def assert_is(operator, dense, rng, count=3):
    x, y = rng.normal(size=(dense.shape[1], count)), rng.random((len(dense), count))
    np.testing.assert_allclose(operator.forward(x[:, 0]), dense @ x[:, 0], atol=1e-12)
    np.testing.assert_allclose(operator.adjoint(y[:, 0]), dense.T @ y[:, 0], atol=1e-12)
    np.testing.assert_allclose(operator.forward_block(x), dense @ x, atol=1e-12)
    np.testing.assert_allclose(operator.adjoint_block(np.float32(y)), dense.T @ y, atol=1e-4)
    normal = dense.T @ (y[:, 0] * (dense @ x[:, 0]))
    np.testing.assert_allclose(operator.normal(x[:, 0], y[:, 0]), normal, atol=1e-11)
    np.testing.assert_allclose(operator.matrix().toarray(), dense, atol=1e-12)


@settings(max_examples=40)
@given(SHAPES, SEEDS)
def test_differences_join_the_neighbours_inside_the_mask(shape, seed):
    rng = np.random.default_rng(seed)
    grid = ragged(shape, rng)
    steps = [step for step in itertools.product((-1, 0, 1), repeat=len(shape)) if any(step)]
    steps = [steps[k] for k in rng.permutation(len(steps))[:3]]
    places = {tuple(place): k for k, place in enumerate(np.argwhere(grid.mask))}
    units = np.eye(grid.size)
    rows = [
        units[places[far]] - units[k]
        for step in steps
        for place, k in places.items()
        if (far := tuple(np.add(place, step))) in places
    ]
    dense, operator = np.reshape(rows, (-1, grid.size)), Differences(grid, steps)
    assert_is(operator, dense, rng)
    weights = rng.random(len(dense))
    np.testing.assert_allclose(operator.gram_diagonal(weights), np.square(dense).T @ weights)


@settings(max_examples=30)
@given(SHAPES, SEEDS, st.integers(1, 9), st.booleans())
def test_a_restricted_operator_is_some_columns_of_the_whole(shape, seed, count, stored):
    rng = np.random.default_rng(seed)
    grid = ragged(shape, rng)
    dense = rng.random((7, grid.mask.size)) * (rng.random((7, grid.mask.size)) < 0.5)
    whole = Dense(dense, shape)
    if stored:
        whole = StoredOperator.from_matrix(sparse.csr_matrix(dense), shape)
        weights, part = rng.random(7), whole.restricted(grid.pixels)
        np.testing.assert_allclose(part.gram_diagonal(weights), (weights @ dense**2)[grid.pixels])
    assert_is(whole.restricted(grid.pixels), dense[:, grid.pixels], rng, count)
    assert_is(whole, dense, rng, count)


@settings(max_examples=20)
@given(SHAPES, SEEDS)
def test_a_binned_operator_projects_blocks_of_pixels_onto_pairs_of_columns(shape, seed):
    rng = np.random.default_rng(seed)
    grid = ragged(shape, rng)
    dense = rng.random((2 * 17, grid.mask.size))
    operator = StoredOperator.from_matrix(sparse.csr_matrix(dense), shape, (2, 17))
    operator.axes = "view", "column"
    coarse, members = grid.coarser()
    binned, _ = operator.restricted(grid.pixels).binned(members)
    values = rng.random(coarse.size)
    fine = np.kron(coarse.image(values), np.ones((2,) * len(shape)))[tuple(map(slice, shape))]
    expected = np.add.reduceat(
        (dense @ (fine * grid.mask).ravel()).reshape(2, 17), range(0, 17, 2), 1
    )
    np.testing.assert_allclose(binned.forward(values), expected.ravel(), rtol=1e-5)
    np.testing.assert_allclose(grid.refined(np.full(coarse.size, 3.0), coarse), 3)


def test_a_block_of_the_wrong_length_never_reaches_a_kernel():
    with pytest.raises(ValueError, match=r"\(4, count\), got \(3, 8\)"):
        StoredOperator.from_matrix(sparse.identity(4), (2, 2)).forward_block(np.ones((3, 8)))
