"""The learned prior for volumes: its algebra, its kernels, and its training."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import astra
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from volume_tools import blobs, grid, parallel, scanned

from astra_ep.ep.defaults import make_solver
from astra_ep.ep.step import step
from astra_ep.gaussians import Site
from astra_ep.geometry import operator_for
from astra_ep.operators import Grid, Term
from astra_ep.options import Options
from astra_ep.priors.learned.volume import convolution, covariances, faces, fine, prior, tensors
from astra_ep.priors.learned.volume.coarse import coarse_features
from astra_ep.priors.learned.volume.fields import Fields, unmeasured_directions
from astra_ep.priors.learned.volume.network import (
    CUBE,
    LINE,
    PLANE,
    POINT,
    Network,
    packaged_weights,
)
from astra_ep.priors.terms import Context, Scales, Tuning
from astra_ep.runtime.threads import ThreadPool

ROOT = Path(__file__).parents[2]
SHAPE = 7, 21, 19
MASK = np.random.default_rng(0).random(SHAPE) < 0.97


def state_after(iterations, weights=None):
    options = Options(mask=MASK, pair_prior=prior.AdaptiveVolume(weights or packaged_weights()))
    model = make_solver(*scanned(blobs(SHAPE) * MASK), options=options).model
    state = model.start(model)
    for _ in range(iterations):
        state = step(state)
    return state


@given(st.integers(0, 2**16))
def test_the_triangles_are_inverse_roots(seed):
    for algebra, places in (
        (tensors, ((0, 1, 2, 1, 2, 2), (0, 1, 2, 0, 0, 1))),
        (faces, ((0, 1, 1), (0, 1, 0))),
    ):
        size = max(places[0]) + 1
        root = np.random.default_rng(seed).normal(size=(size, size + 2))
        covariance, triangle = root @ root.T, np.zeros((size, size))
        triangle[places] = found = algebra.inverse_root(covariance[places])
        np.testing.assert_allclose(triangle @ covariance @ triangle.T, np.eye(size), atol=1e-8)
        np.testing.assert_allclose(algebra.from_inverse_root(found), covariance[places], atol=1e-5)
        np.testing.assert_allclose(algebra.lower_product(found, root[:, 0]), triangle @ root[:, 0])
        np.testing.assert_allclose(algebra.upper_product(found, root[:, 0]), root[:, 0] @ triangle)


@pytest.mark.parametrize("size", [POINT, LINE, PLANE, CUBE])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_layer_is_scipys_correlation(size, threads):
    rng = np.random.default_rng(0)
    source, taps, bias = (
        rng.standard_normal(shape, "f4") for shape in ((4, 7, 5, 11), (4, 4, *size), 4)
    )
    expected = [
        sum(
            ndimage.correlate(x.clip(0), k, mode="constant")
            for x, k in zip(source, kernels, strict=True)
        )
        for kernels in taps
    ]
    expected = source + expected + bias[:, None, None, None]
    with ThreadPool(threads).active():
        found = convolution.convolve(source, taps.reshape(4, -1), bias, size, onto=source)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_any_weights_give_a_sum_of_squares_that_spares_a_constant():
    rng = np.random.default_rng(0)
    wild = {
        name: rng.normal(0, 0.15, each.shape).astype("f4")
        for name, each in packaged_weights().items()
    }
    squares = state_after(2, wild).terms[-1].operator
    matrix, x, y = squares.matrix(), rng.normal(size=MASK.sum()), rng.normal(size=squares.ray_count)
    scale = abs(matrix).max()
    assert np.isfinite(scale) and abs(matrix @ np.ones(MASK.sum())).max() < 1e-6 * scale
    np.testing.assert_allclose(squares.forward(x), matrix @ x, atol=1e-5 * scale)
    np.testing.assert_allclose(squares.adjoint(y), matrix.T @ y, atol=1e-5 * scale)
    (add_product, diagonal), out = squares.box_matrix(None), np.zeros(SHAPE, "f4")
    add_product(squares.grid.image(x.astype("f4")), out)
    np.testing.assert_allclose(
        out, squares.grid.image(matrix.T @ (matrix @ x)), atol=1e-5 * scale**2
    )
    assert diagonal.sum() == pytest.approx(matrix.power(2).sum(), rel=1e-4)


@pytest.mark.parametrize("columns", [64, 75])
def test_the_sweep_is_the_network_on_whole_arrays(columns):
    rng, shape = np.random.default_rng(0), (5, 18, columns)
    z, y, x = np.indices(shape)
    mask = (x > 4 * y - 10) & (x < 4 * y + 25) & (z != 3)  # some strips are empty, and some rows
    voxels, weights = Grid(mask), packaged_weights()
    fields = Fields(*(rng.uniform(0.1, 1, (5, *shape)).astype("f4") * mask), mask)
    scales, missing = Scales(1.0, 0.5, 0.01), (0.1, 0.2, 0.3, 0.0, 0.0, 0.1)
    context = Context(1, np.ones(voxels.size), None, 99, 9, None, scales, Tuning())

    def seen():
        blocks = coarse_features(fields, np.ones(shape, "f4"), missing, context)
        return prior.Seen(fields, blocks, missing, None, 0.0, context)

    squares, error_model = prior.AdaptiveVolume().respond(seen())

    blocks, network, width = seen().coarse, Network(weights), fields.width
    tile = fine.tile_of(fields, blocks, missing, slice(0, 5), slice(0, 18))
    rows = [np.empty((5, 18, n, width + 16), "f4") for n in (fine.FEATURES, fine.BASIS)]
    for z, y in np.ndindex(5, 18):
        fine.describe_row(tile, z, y, (0, width), rows[0][z, y], rows[1][z, y])
    features, basis = (np.moveaxis(each[..., :width], 2, 0) for each in rows)
    around = network.surroundings(
        network.embedded(blocks.features, blocks.overall), blocks.attention
    )
    outputs, basis = network.outputs(features, around)[..., :columns], basis[..., :columns]
    parts = tuple(outputs), tuple(basis), tuple(np.zeros((12, *shape), "f4"))
    expected = np.array(covariances.factors(*parts, missing, 0.0, 1.0)) / 0.5
    np.testing.assert_allclose(squares.factors(), expected, rtol=0.01, atol=1e-3)
    found = np.log(error_model.variance_scale)
    np.testing.assert_allclose(found, outputs[-2][mask].clip(-9, 9), atol=1e-3)


@given(st.tuples(*[st.integers(1, 7)] * 3), st.booleans())
def test_halving_is_the_mean_of_each_block(shape, rectify):
    values = np.random.default_rng(0).standard_normal((2, *shape), "f4")
    even = np.pad(values.clip(0) if rectify else values, [(0, 0), *((0, n % 2) for n in shape)])
    expected = np.mean([even[:, z::2, y::2, x::2] for z, y, x in np.ndindex(2, 2, 2)], 0)
    np.testing.assert_allclose(convolution.halved(values, rectify), expected, atol=1e-6)


def test_tiles_change_nothing(monkeypatch):
    whole = state_after(2).terms[-1].operator.factors()
    monkeypatch.setattr(
        prior,
        "_tiles",
        lambda shape: [
            (slice(z, min(z + 3, 7)), slice(y, y + 7)) for z in (0, 3, 6) for y in (0, 7, 14)
        ],
    )
    assert np.array_equal(state_after(2).terms[-1].operator.factors(), whole)


def test_a_missing_wedge_is_found():
    def missing(degrees):
        views = astra.create_proj_geom("parallel3d", 1, 1, 3, 48, np.radians(degrees))
        operator = operator_for(views, grid((3, 48, 48)))
        return unmeasured_directions(
            Term(operator, Site(np.ones(operator.ray_count), None)), Grid(np.ones((3, 48, 48)))
        )

    assert sum(missing(np.arange(0, 180, 5))[:3]) < 0.08
    # Rays near the angle 0 run along y, and graze no face whose normal is y.
    _, yy, xx, _, _, yx = missing(np.arange(-45, 46, 3))
    assert yy > 0.5 and xx < yy / 4 and abs(yx) < 0.02
    assert missing(np.arange(0, 91, 3))[5] < -0.2


@pytest.fixture
def training(monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.syspath_prepend(ROOT)
    import examples.training.volumes.train

    return examples.training.volumes


def episode_and_weights(training):
    import torch

    truth = blobs(SHAPE) * MASK
    case = training.scans.Case(truth, *scanned(truth, parallel(SHAPE, 6)), {"mask": MASK}, "")
    weights = {
        name: torch.tensor(each, requires_grad=True) for name, each in packaged_weights().items()
    }
    return training.episodes.Episode(case, 9, training.episodes.Effort(10, 0)), weights


def test_the_network_that_runs_is_the_one_that_is_trained(training):
    episode, weights = episode_and_weights(training)
    trace = episode._iterate(weights, None)[2]
    (seen,) = episode.prior.last
    # The second takes even the features from PyTorch, whose logarithm is the more exact.
    trained = [training.episodes.response(seen, weights, each)[0] for each in (None, trace)]
    run = prior.AdaptiveVolume().respond(replace_coarse(seen))[0].factors()
    for factors, tolerance in zip(trained, (0.005, 0.03), strict=True):
        found = np.array([each.detach().numpy()[..., : SHAPE[2]] for each in factors])
        assert np.linalg.norm(found - run) < tolerance * np.linalg.norm(run)


def replace_coarse(seen):
    return seen._replace(coarse=replace(seen.coarse))


def test_the_training_gradient_is_that_of_the_log_error(training, monkeypatch):
    import torch

    monkeypatch.setattr(training.episodes, "HONESTY", 0)
    episode, weights = episode_and_weights(training)
    slopes = torch.autograd.grad(episode.loss(weights, 1), list(weights.values()))
    squared, errors = sum(each.square().sum() for each in slopes), []
    for length in (-0.01, 0.01):
        episode = episode_and_weights(training)[0]
        episode.loss(
            {
                name: w + length * s / squared
                for (name, w), s in zip(weights.items(), slopes, strict=True)
            },
            1,
        )
        errors.append(np.log(np.square(episode.state.last.estimate.mean - episode.truth).sum()))
    assert np.diff(errors)[0] / 0.02 == pytest.approx(1, abs=0.25)


def test_a_stopped_training_run_gives_the_same_weights(training, tmp_path):
    def train(name, epochs):
        script = (
            "from examples.training.volumes import train as t\n"
            "small = t.ADVANCED._replace(shapes={(8, 24): 1})\n"
            "first, second = (each._replace(lessons=small) for each in (t.FIRST, t.SECOND))\n"
            "epochs = [t.Epoch(first, 2, 1, (1, 1))] * 2 + [t.Epoch(second, 2, 2, (1, 1))]\n"
            f"t.schedule = lambda length: epochs[:{epochs}]\n"
            "t.main()"
        )
        paths = [tmp_path / f"{name}.npz", "--checkpoint", tmp_path / f"{name}.pt"]
        subprocess.run([sys.executable, "-c", script, *paths], check=True, cwd=ROOT)
        return dict(np.load(paths[0]))

    early, resumed, whole = train("a", 1), train("a", 3), train("b", 3)
    assert whole.keys() == packaged_weights().keys()
    assert all(np.array_equal(resumed[name], whole[name]) for name in whole)
    assert not np.array_equal(early["exit"], whole["exit"])
    assert whole["half_residual"].any() and not early["half_residual"].any()
