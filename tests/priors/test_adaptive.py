"""The adaptive prior: its algebra, its kernels, and its training."""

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

from astra_ep.engines import ENGINES
from astra_ep.ep.defaults import make_solver
from astra_ep.ep.step import step
from astra_ep.gaussians import Site
from astra_ep.geometry import operator_for
from astra_ep.operators import Grid, StoredOperator, Term
from astra_ep.operators.projection import Projection
from astra_ep.operators.response import PointResponse
from astra_ep.options import Options
from astra_ep.priors.learned import adaptive as prior
from astra_ep.priors.learned import convolution, covariances, faces, fine, tensors
from astra_ep.priors.learned.coarse import coarse_features
from astra_ep.priors.learned.fields import Fields, unmeasured_directions
from astra_ep.priors.learned.network import (
    CUBE,
    LINE,
    PLANE,
    POINT,
    Network,
    adapted,
    packaged_weights,
)
from astra_ep.priors.terms import Context, Scales, Tuning
from astra_ep.runtime.threads import ThreadPool

ROOT = Path(__file__).parents[2]
SHAPE = 7, 21, 19
MASK = np.random.default_rng(0).random(SHAPE) < 0.97
BOTH = pytest.mark.parametrize("thin", [False, True])


def problem(thin=False, views=6):
    """Return the truth, the mask, the data and the operator of a volume or of its middle slice."""
    own = slice(3, 4) if thin else slice(None)
    truth, mask = (blobs(SHAPE) * MASK)[own], MASK[own]
    data, operator = scanned(truth, parallel(truth.shape, views))
    if thin:
        return truth[0], mask[0], data[0], Projection(operator.views, ndim=2)
    return truth, mask, data, operator


def state_after(iterations, weights=None, thin=False):
    _, mask, data, operator = problem(thin)
    options = Options(mask=mask, pair_prior=prior.Adaptive(weights or packaged_weights()))
    model = make_solver(data, operator, options=options).model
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
@pytest.mark.parametrize("plane", [(5, 11), (70, 130)])
def test_a_layer_is_scipys_correlation(size, threads, plane):
    rng = np.random.default_rng(0)
    source, taps, bias = (
        rng.standard_normal(shape, "f4") for shape in ((4, 7, *plane), (4, 4, *size), 4)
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


@BOTH
def test_any_weights_give_a_sum_of_squares_that_spares_a_constant(thin, monkeypatch):
    monkeypatch.setattr("astra_ep.priors.learned.squares._LEAST_ROWS", 6)
    monkeypatch.setattr("astra_ep.priors.learned.squares._BAND", 0)
    rng = np.random.default_rng(0)
    wild = {
        name: rng.normal(0, 0.1, each.shape).astype("f4")
        for name, each in packaged_weights().items()
    }
    squares = state_after(2, wild, thin).terms[-1].operator
    voxels, matrix = squares.grid, squares.matrix()
    x, y = rng.normal(size=voxels.size), rng.normal(size=squares.ray_count)
    scale = abs(matrix).max()
    assert np.isfinite(scale) and abs(matrix @ np.ones(voxels.size)).max() < 1e-6 * scale
    np.testing.assert_allclose(squares.forward(x), matrix @ x, atol=1e-5 * scale)
    np.testing.assert_allclose(squares.adjoint(y), matrix.T @ y, atol=1e-4 * scale)
    (add_product, diagonal), out = squares.box_matrix(None), np.zeros(voxels.shape, "f4")
    add_product(voxels.image(x.astype("f4")), out)
    np.testing.assert_allclose(out, voxels.image(matrix.T @ (matrix @ x)), atol=1e-5 * scale**2)
    assert diagonal.sum() == pytest.approx(matrix.power(2).sum(), rel=1e-4)


def test_the_exact_engine_takes_its_squares_as_edges():
    state = state_after(2, thin=True)
    voxels, rays = state.model.grid, state.terms[0]
    stored = StoredOperator.from_matrix(rays.operator.matrix(), (voxels.size,))
    terms = [rays._replace(operator=stored), *state.terms[1:]]
    terms = [t._replace(site=Site(*np.array(t.site, float))) for t in terms]
    exact, dense = (ENGINES[name](voxels).infer(terms).pixels for name in ("exact", "dense"))
    np.testing.assert_allclose(exact, dense, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("slices", "columns"), [(5, 64), (5, 75), (1, 75)])
def test_the_sweep_is_the_network_on_whole_arrays(slices, columns):
    rng, shape = np.random.default_rng(0), (slices, 18, columns)
    z, y, x = np.indices(shape)
    mask = (x > 4 * y - 10) & (x < 4 * y + 25) & (z != 3)  # some strips are empty, and some rows
    voxels, weights = Grid(mask), adapted(packaged_weights(), slices == 1)
    fields = Fields(*(rng.uniform(0.1, 1, (5, *shape)).astype("f4") * mask), mask)
    scales, missing = Scales(1.0, 0.5, 0.01), (0.1, 0.2, 0.3, 0.0, 0.0, 0.1)
    context = Context(1, np.ones(voxels.size), None, 99, 9, None, scales, Tuning())

    def seen():
        blocks = coarse_features(fields, np.ones(shape, "f4"), missing, context)
        return prior.Seen(voxels, fields, blocks, missing, None, 0.0, context)

    squares, error_model = prior.Adaptive().respond(seen())

    blocks, network, width = seen().coarse, Network(weights), fields.width
    tile = fine.tile_of(fields, blocks, missing, slice(0, slices), slice(0, 18))
    rows = [np.empty((slices, 18, n, width + 16), "f4") for n in (fine.FEATURES, fine.BASIS)]
    for z, y in np.ndindex(slices, 18):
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
    even = even[:, [0, 0]] if shape[0] == 1 else even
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
        rays = Term(operator, Site(np.ones(operator.ray_count), None))
        return unmeasured_directions(PointResponse(rays, Grid(np.ones((3, 48, 48)))))

    assert sum(missing(np.arange(0, 180, 5))[:3]) < 0.08
    # Rays near the angle 0 run along y, and graze no face whose normal is y.
    _, yy, xx, _, _, yx = missing(np.arange(-45, 46, 3))
    assert yy > 0.5 and xx < yy / 4 and abs(yx) < 0.02
    assert missing(np.arange(0, 91, 3))[5] < -0.2


@pytest.fixture
def training(monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.syspath_prepend(ROOT)
    import examples.training.prior.train

    return examples.training.prior


def episode_and_weights(training, thin, views=6):
    import torch

    truth, mask, data, operator = problem(thin, views)
    case = training.episodes.Case(truth, data, operator, {"mask": mask}, "")
    weights = {
        name: torch.tensor(each, requires_grad=True) for name, each in packaged_weights().items()
    }
    return training.episodes.Episode(case, 9, prior.Adaptive(), False), weights


@BOTH
def test_the_network_that_runs_is_the_one_that_is_trained(training, thin):
    episode, weights = episode_and_weights(training, thin)
    trace = episode._iterate(weights, None)[2]
    (seen,) = episode.prior.last
    # The second takes even the features from PyTorch, whose logarithm is the more exact.
    trained = [training.episodes.response(seen, weights, each)[0] for each in (None, trace)]
    run = prior.Adaptive().respond(seen._replace(coarse=replace(seen.coarse)))[0].factors()
    for factors, tolerance in zip(trained, (0.005, 0.03), strict=True):
        found = np.array([each.detach().numpy()[..., : SHAPE[2]] for each in factors])
        assert np.linalg.norm(found - run) < tolerance * np.linalg.norm(run)


@pytest.mark.parametrize(("thin", "views"), [(False, 6), (True, 6), (False, 70)])
def test_the_training_gradient_is_that_of_the_log_error(training, monkeypatch, thin, views):
    import torch

    monkeypatch.setattr(training.episodes, "HONESTY", 0)
    monkeypatch.setattr("astra_ep.engines.iterative.descent.Effort.spent", spent_by_count)
    episode, weights = episode_and_weights(training, thin, views)
    loss = episode.loss(weights, 1)
    slopes = torch.autograd.grad(loss, list(weights.values()), materialize_grads=True)
    squared, errors = sum(each.square().sum() for each in slopes), []
    for length in (-0.01, 0.01):
        episode = episode_and_weights(training, thin, views)[0]
        pairs = zip(weights.items(), slopes, strict=True)
        episode.loss({name: w + length * s / squared for (name, w), s in pairs}, 1)
        error = episode.state.model.grid.image(episode.state.last.estimate.mean - episode.truth)
        both = np.square([error, ndimage.gaussian_filter(error, training.episodes.BROAD)])
        share = training.episodes.AVERAGES
        errors.append(np.log(both.reshape(2, -1).sum(1)) @ [1 - share, share])
    assert np.diff(errors)[0] / 0.02 == pytest.approx(1, abs=0.25)


def spent_by_count(effort, strides, length):
    """A step more or less would be a jump in the error."""
    return len(strides) >= min(effort.steps, effort.trusted, 10)


def test_a_stopped_training_run_gives_the_same_weights(training, tmp_path):
    def train(name, epochs):
        script = (
            "from examples.training.prior import train as t\n"
            "t.STREAMS, t.KINDS = 1, ({(32, 32): 1}, {(8, 24, 24): 1})\n"
            f"t.schedule = lambda *_, afresh: [t.Epoch(2, 2, (0.1, 0.1))] * {epochs}\n"
            "t.main()"
        )
        paths = [tmp_path / f"{name}.npz", "--checkpoint", tmp_path / f"{name}.pt"]
        subprocess.run([sys.executable, "-c", script, *paths], check=True, cwd=ROOT)
        return dict(np.load(paths[0]))

    early, resumed, whole = train("a", 1), train("a", 2), train("b", 2)
    assert whole.keys() == packaged_weights().keys()
    assert all(np.array_equal(resumed[name], whole[name]) for name in whole)
    assert not np.array_equal(early["exit"], whole["exit"])
