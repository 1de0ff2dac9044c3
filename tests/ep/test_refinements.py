"""The last steps on exact data: fine detail, and the labels of pixels that no ray crosses."""

import numpy as np
import pytest
from core_tools import error, rms, scan, solver, started
from scipy import ndimage, sparse

from astra_ep import random_ray_matrix
from astra_ep.ep.defaults import detail, flattening
from astra_ep.phantoms import binary_clusters, disc, shepp_logan

FINE = ndimage.gaussian_filter(shepp_logan(120), 1.5)
FINE *= 1 + 0.5 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=FINE.shape), 1.5)
MISMATCHED, VIEWS, TRUTH = scan(FINE, 3, views=16, noise=0)
EXACT = (VIEWS @ TRUTH.ravel()).reshape(MISMATCHED.shape)
SHARP = scan(shepp_logan(120), 3, views=16, noise=0)[2]


def with_and_without(data, views=VIEWS, **keywords):
    said, keywords = [], {"engine": "scalable"} | keywords
    tried = solver(data, views, warn=said.append, **keywords).run()
    plain = solver(data, views, noiseless_trial=False, **keywords).run()
    return tried, plain, [str(each) for each in said]


@pytest.mark.parametrize("count", [14, 16, 20])
def test_exact_data_get_their_detail_and_a_warning(count):
    views = scan(FINE, 3, views=count, noise=0)[1]
    exact = views @ TRUTH.ravel()
    tried, plain, said = with_and_without(exact.reshape(count, -1), views)
    misfits = [rms(views @ each.mean.ravel() - exact) for each in (tried, plain)]
    assert error(tried, TRUTH) < 0.8 * error(plain, TRUTH) and misfits[0] < 0.04 * misfits[1]
    assert len(said) == 1 and "that detail is added" in said[0] and said[0] in tried.notes
    assert tried.mean.min() >= 0 and np.array_equal(tried.std, plain.std)


@pytest.mark.parametrize(
    ("data", "keywords"),
    [
        (MISMATCHED, {}),
        (np.random.default_rng(0).normal(EXACT, 0.05), {}),
        (EXACT * np.random.default_rng(0).normal(1, 0.01, EXACT.shape), {}),
        (EXACT * np.random.default_rng(0).normal(1, 0.004, EXACT.shape), {}),
        (EXACT, {"noise_std": 0.05}),
    ],
    ids=["model error", "noise", "noise on the object alone", "a little of it", "stated noise"],
)
def test_other_data_do_not(data, keywords):
    tried, plain, said = with_and_without(data, **keywords)
    assert np.array_equal(tried.mean, plain.mean) and not said


@pytest.mark.parametrize(("steps", "left"), [(flattening._STEPS, 0.2), (10_000, 0.02)])
def test_flattening_approaches_cvxpys_minimum(steps, left, monkeypatch):
    monkeypatch.setattr(flattening, "_STEPS", steps)
    cp = pytest.importorskip("cvxpy")
    rng, matrix, scale = np.random.default_rng(0), random_ray_matrix(16, 90), 0.03
    truth = shepp_logan(64).reshape(16, 4, 16, 4).mean((1, 3)).ravel()
    image, variance = rng.normal(truth, scale).clip(0), rng.uniform(0.5, 2, 256)
    state = started(matrix @ truth, matrix, mask=np.ones((16, 16), bool))
    sinogram, grid = state.measurement.sinogram, state.model.grid
    found = flattening.flattened(image, variance, scale, sinogram, grid, (np.zeros(256), None))

    line = np.diff(np.eye(16), axis=0)
    edges = np.vstack([np.kron(line, np.eye(16)), np.kron(np.eye(16), line)])
    x, knee = cp.Variable(256, nonneg=True), 0.2 * scale
    variation = cp.huber(edges @ x, knee) @ (1 / (1 + abs(edges @ image) / (2 * scale))) / knee
    distance = cp.square(x - image) @ (variance.mean() / variance) / (5 * scale)
    problem = cp.Problem(cp.Minimize(variation + distance), [matrix @ x == matrix @ truth])
    problem.solve(cp.CLARABEL)
    assert rms(found - x.value) < left * rms(image - x.value)


def test_flattening_improves_on_gaussian_detail(monkeypatch):
    data = (VIEWS @ SHARP.ravel()).reshape(EXACT.shape)
    flat = with_and_without(data)[0]
    monkeypatch.setattr(detail, "flattened", lambda image, *_: image)
    assert error(flat, SHARP) < 0.9 * error(with_and_without(data)[0], SHARP)


def test_wide_first_variances_do_not_pass_for_convergence():
    truth, matrix = shepp_logan(32), random_ray_matrix(32, 400)
    result = solver(matrix @ truth.ravel(), matrix, noise_std=0, tolerance=9).run()
    assert result.converged and result.iterations > 10


def test_unseen_pixels_on_contours_get_better_labels_than_four_neighbours_give():
    truth = binary_clusters(32, 3, 0)
    contour = ndimage.maximum_filter(truth, 3) != ndimage.minimum_filter(truth, 3)
    unseen = contour & disc(32) & (np.indices(truth.shape) % 3 == 0).all(0)
    matrix = random_ray_matrix(32, 500, seed=0) @ sparse.diags(1.0 * ~unseen.ravel())
    keywords = {"grey_levels": [0, 1], "noise_std": 0, "mask": disc(32)}
    wide, four = (
        solver(matrix @ truth.ravel(), matrix, "EP_BIN", pair_prior=prior, **keywords).run()
        for prior in (None, "laplacian")
    )
    scores = [np.square(each.probabilities[1] - truth)[unseen].mean() for each in (wide, four)]
    assert scores[0] < 0.8 * scores[1]
    assert np.array_equal(wide.labels[~unseen], truth[~unseen])
    chance = wide.probabilities[1][unseen]
    np.testing.assert_allclose(wide.mean[unseen], chance)
    np.testing.assert_allclose(wide.std[unseen], np.sqrt(chance * (1 - chance)), 1e-5)
    assert f"no ray crosses {unseen.sum()} pixels" in " ".join(wide.notes)
