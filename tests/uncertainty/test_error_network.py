"""The network that predicts the error, its bands of correlations, and its training."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from flaw_tools import chords, flat_operator, frames, noisy, solid_operator
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from astra_ep.ep.defaults import make_solver
from astra_ep.options import Options
from astra_ep.uncertainty.error_bars import Report
from astra_ep.uncertainty.learned import bands, prediction
from astra_ep.uncertainty.learned.evidence import Evidence
from astra_ep.uncertainty.learned.features import LOCAL, STEPS, Scene
from astra_ep.uncertainty.learned.network import packaged_weights

ROOT = Path(__file__).parents[2]
EVEN = np.ones((1, 1), np.float32)  # a point response that favours no direction


def evidence_of(data, operator):
    solver, kept = make_solver(data, operator, options=Options(threads=1)), []

    class Keeper:
        def report(self, ending, corrects):
            kept.append(Evidence.of(ending))
            return Report(ending.estimate.mean)

    solver.error_bars = Keeper()
    solver.run(3)
    return kept[0]


@pytest.fixture(scope="module")
def evidence():
    return {
        2: evidence_of(noisy(chords()), flat_operator(grid=(45, 47))),
        3: evidence_of(noisy(frames(size=27)), solid_operator(size=27)),
    }


def random_bands(shape, seed=0, near=EVEN):
    rng = np.random.default_rng(seed)
    shares = rng.integers(-60, 60, (bands.BANDS, *shape), np.int8)
    std = np.float32(rng.uniform(0.5, 2, shape))
    return bands.Bands(std, shares, rng.uniform(-0.4, 0.95, bands.BANDS), near)


def covariance(errors):
    """Build the matrix from its definition, with no transform."""
    shape, total = errors.std.shape, 0
    z, y, x = (np.subtract.outer(each, each) for each in np.indices(shape).reshape(3, -1))
    loadings = errors.shares / np.linalg.norm(errors.shares * 1.0, axis=0) * errors.std

    def bell(width):
        if width in (0, np.inf):
            return (width == 0) * ((y == 0) & (x == 0))
        mass = np.exp(-(np.arange(-99, 100) ** 2) / width**2 / 2).sum() ** 2
        return np.exp(-(y * y + x * x) / width**2 / 2) / mass

    parts = zip(loadings, bands.band_edges(shape), errors.persistence, strict=True)
    for loading, (fine, broad), following in parts:
        kernel = bell(fine) - bell(broad)
        total += np.outer(loading, loading) * kernel / kernel[0, 0] * following ** abs(z)
    return total


@settings(max_examples=12, deadline=None)
@given(st.tuples(st.integers(1, 4), st.integers(1, 9), st.integers(1, 9)), st.integers(0, 99))
def test_the_bands_have_the_covariance_of_their_definition(shape, seed):
    errors, weights = random_bands(shape, seed), np.random.default_rng(seed).normal(size=shape)
    expected = (covariance(errors) @ weights.ravel()).reshape(shape)
    found = errors.covariance_with(np.float32(weights))
    assert np.linalg.norm(found - expected) < 0.06 * np.linalg.norm(expected) + 0.02


def test_draws_and_sums_agree_with_a_gaussian_that_is_told_its_total():
    errors, rng = random_bands((3, 5, 6)), np.random.default_rng(0)
    seen, matrix = rng.random((3, 5, 6)) < 0.8, covariance(errors)
    along = matrix @ seen.ravel()
    total = along @ seen.ravel()
    matrix -= np.outer(along, along) / total * (1 - 0.5**2 / total)
    sampler = bands.BandSampler((3, 5, 6), errors, seen, 0.5, 2.0)
    draws = sampler.draw(1500, rng).reshape(1500, -1) / 2
    assert abs(np.cov(draws.T) - matrix).mean() < 0.045
    for weights in (seen, rng.normal(size=seen.shape), np.indices(seen.shape)[0] == 1):
        expected = weights.ravel() @ matrix @ weights.ravel()
        assert sampler.variance_along(weights) == pytest.approx(4 * expected, rel=0.06)
        assert (draws @ weights.ravel()).var() == pytest.approx(expected, rel=0.13)


def test_errors_cancel_along_the_rays_that_were_measured():
    upright = np.zeros((15, 15), np.float32)
    upright[:, 7] = np.exp(-((np.arange(15) - 7) ** 2) / 18)
    shares = np.full((bands.BANDS, 1, 32, 32), 40, np.int8)
    errors = bands.Bands(np.ones((1, 32, 32), np.float32), shares, np.zeros(6), upright)
    draws = errors.draw(100, np.random.default_rng(0))[:, 0]
    assert draws.std() == pytest.approx(1, rel=0.1)
    assert draws.sum(1).std() < 0.88 * draws.sum(2).std()


@pytest.mark.parametrize("ndim", [2, 3])
def test_windows_give_what_the_whole_does(evidence, ndim, monkeypatch):
    scene = Scene.of(evidence[ndim], 0)
    monkeypatch.setattr(prediction, "_WINDOW", 1)
    parts = prediction.predict(scene, packaged_weights())
    monkeypatch.setattr(prediction, "_windows", lambda shape: [scene.whole])
    whole = prediction.predict(scene, packaged_weights())
    np.testing.assert_allclose(parts.std, whole.std, rtol=1e-4)
    assert abs(parts.shift - whole.shift).max() < 0.05 * abs(whole.shift).max()


@settings(max_examples=20, deadline=None)
@given(st.tuples(st.integers(1, 4), st.integers(1, 6), st.integers(1, 6)), st.integers(0, 99))
def test_whatever_their_gains_the_faces_only_move_matter_within_the_mask(shape, seed):
    rng = np.random.default_rng(seed)
    base = rng.uniform(0.5, 1, shape) * (rng.random(shape) < 0.8)
    shift = prediction.shift_of([0, *rng.uniform(-1, 1, (3, *shape))], base)
    pieces, count = ndimage.label(base)
    assert ndimage.sum_labels(shift, pieces, range(count + 1)) == pytest.approx(0, abs=1e-12)
    assert not shift[base == 0].any() and abs(shift).max() <= 12


@pytest.mark.parametrize("ndim", [2, 3])
def test_noise_at_its_ceiling_raises_the_labels_doubt(evidence, ndim):
    scenes = (Scene.of(evidence[ndim]._replace(noise_is_capped=each), 0) for each in (False, True))
    free, capped = (prediction.predict(scene, packaged_weights()).doubt for scene in scenes)
    assert np.median(capped / free) > 1.03


def test_added_variance_is_the_least_that_a_pixel_gets_and_is_broad(evidence):
    found = evidence[2]
    added = np.where(np.arange(len(found.mean)) < 470, 25.0, 0)
    std, _, sampler, _ = prediction.predict(Scene.of(found, added), packaged_weights())
    assert std[:470].min() > 5 - 1e-5 and np.median(std[470:]) < 0.5
    patch = np.zeros((45, 47))
    patch[2:6, 20:24] = 1 / 16
    assert sampler.variance_along(patch) > 15


@pytest.mark.parametrize(("ndim", "capped"), [(2, False), (3, False), (3, True)])
def test_training_scores_the_network_that_runs(evidence, ndim, capped, monkeypatch):
    torch = pytest.importorskip("torch", reason="training needs PyTorch, from the train extra")
    monkeypatch.syspath_prepend(ROOT)
    from examples.training.errors import gather, trainable

    found, rng = evidence[ndim]._replace(noise_is_capped=capped), np.random.default_rng(0)
    truth = np.float32(found.mean + 0.05 + rng.normal(0, 0.01, found.mean.shape))
    lesson = gather.Lesson.of(found, 0, truth.reshape(found.mask.shape))
    lesson = gather.Lesson(*(torch.from_numpy(each).float() for each in lesson))
    weights = {name: torch.from_numpy(each) for name, each in packaged_weights().items()}
    std, _, _, shift = prediction.predict(Scene.of(found, 0), packaged_weights())
    inside = truth > 0.02
    ratio = np.linalg.norm(std[inside]) / np.linalg.norm((found.mean + shift - truth)[inside])
    scored = trainable.scores(weights, lesson, rng).ratio
    assert float(scored) == pytest.approx(np.log(ratio), abs=0.005)


def test_a_mirrored_lesson_has_the_steps_of_the_mirrored_image(evidence, monkeypatch):
    torch = pytest.importorskip("torch", reason="training needs PyTorch, from the train extra")
    monkeypatch.syspath_prepend(ROOT)
    from examples.training.errors import gather, trainable

    found = evidence[3]
    boxes = torch.from_numpy(gather.Lesson.of(found, 0, 0 * found.mask).boxes).float()
    for seed in range(6):
        turned = trainable.mirrored(boxes[None].clone(), np.random.default_rng(seed))[0].numpy()
        for axis, steps in enumerate(turned[STEPS : STEPS + 3]):
            clear = abs(steps) > 0.2
            rises = np.roll(turned[LOCAL], -1, axis) > turned[LOCAL]
            assert clear.any() and np.array_equal(steps[clear] > 0, rises[clear])


def test_the_training_command_writes_weights_that_run_and_resumes(evidence, tmp_path):
    pytest.importorskip("torch", reason="training needs PyTorch, from the train extra")
    output = tmp_path / "weights.npz"
    flags = "--scans", tmp_path, "--count", "3", "--slices", "2", "--updates"
    command = [sys.executable, "-m", "examples.training.errors.train", output, *flags]
    for updates, first in (("2", "1 "), ("3", "3 ")):
        done = subprocess.run([*command, updates], cwd=ROOT, capture_output=True, text=True)
        assert done.stdout.startswith(first), done.stderr
    weights = {name: np.float32(each) for name, each in np.load(output).items()}
    assert weights["exit"].any() and weights.keys() == packaged_weights().keys()
    assert np.isfinite(prediction.predict(Scene.of(evidence[2], 0), weights).std).all()
