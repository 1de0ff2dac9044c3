"""The parts of the adaptive prior, and its network against the one that is trained."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from core_tools import scan, started
from scipy import ndimage

from astra_ep import reconstruct
from astra_ep.ep.step import step
from astra_ep.phantoms import disc, shepp_logan
from astra_ep.priors import Adaptive
from astra_ep.priors.learned import cells, network
from astra_ep.priors.learned.convolution import convolve

SINOGRAM, MATRIX, TRUTH = scan(shepp_logan(72), 3, views=10, noise=0.01)


@pytest.mark.parametrize(("size", "dilation"), [(1, 1), (3, 1), (3, 2)])
def test_convolution_matches_scipy(size, dilation):
    rng = np.random.default_rng(0)
    source, bias = rng.normal(size=(25, 70, 3)).astype(np.float32), np.arange(8, dtype=np.float32)
    taps = rng.normal(size=(size, size, 3, 8)).astype(np.float32)
    spaced = np.zeros((dilation * (size - 1) + 1,) * 2 + (3, 8))
    spaced[::dilation, ::dilation] = taps
    out = convolve(source, taps, bias, dilation)
    for k in range(8):
        expected = ndimage.correlate(source, spaced[..., k], mode="constant")[..., 1] + bias[k]
        np.testing.assert_allclose(out[..., k], expected, atol=1e-4)


def test_any_gains_give_the_sum_of_squares_that_the_prior_hands_over():
    rng = np.random.default_rng(0)

    class Wild(Adaptive):
        def log_gains(self, seen, context):
            return rng.uniform(-6, 6, (cells.LOG_GAINS, *TRUTH.shape)).astype(np.float32)

    state = started(SINOGRAM, MATRIX, mask=rng.random(TRUTH.shape) < 0.8, pair_prior=Wild())
    edges, site, squares = step(step(state)).terms[-1]
    r, s = edges.matrix().toarray(), squares.matrix().toarray()
    precision, y = r.T @ (site.precision[:, None] * r), rng.normal(size=len(s))
    assert site.precision.min() < 0
    np.testing.assert_allclose(s.T @ s, precision, atol=1e-5 * precision.max())
    np.testing.assert_allclose(squares.adjoint(y), s.T @ y, atol=1e-9 * abs(s).max())
    np.testing.assert_allclose(squares.gram_diagonal(abs(y)), np.square(s).T @ abs(y))


@pytest.fixture
def training(monkeypatch):
    pytest.importorskip("torch", reason="training needs PyTorch, from the train extra")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # which the script sets
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "training")
    return importlib.import_module("train")


def test_the_network_that_runs_is_the_one_that_is_trained(training):
    weights = {k: training.torch.from_numpy(v) for k, v in network.packaged_weights().items()}
    assert {k: v.shape for k, v in weights.items()} == {
        k: v.shape for k, v in training.random_weights().items()
    }
    prior, common = training.TrainablePrior(weights=weights), {"shape": (24, 24), "mask": disc(24)}
    trained = reconstruct(SINOGRAM, MATRIX, pair_prior=prior, iterations=3, **common)
    runs = Adaptive().log_gains(prior.last["seen"], prior.last["context"])
    assert runs.std() > 0.5
    np.testing.assert_allclose(runs, prior.last["log_gains"], atol=1e-4)
    np.testing.assert_allclose(
        trained.mean, reconstruct(SINOGRAM, MATRIX, iterations=3, **common).mean, atol=1e-4
    )


def test_the_training_gradient_lowers_the_error(training):
    def error_and_gradient(weights):
        episode = training.Episode(np.random.default_rng(3), weights)
        gradient = training.torch.autograd.grad(episode.loss(), weights["exit_bias"])[0]
        return np.square(episode.state.last.estimate.mean - episode.truth).sum(), gradient

    weights = {k: v.requires_grad_() for k, v in training.random_weights().items()}
    before, gradient = error_and_gradient(weights)
    weights["exit_bias"].data -= 0.3 * gradient / gradient.norm()
    assert error_and_gradient(weights)[0] < before
