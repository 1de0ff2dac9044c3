"""The preset's start and schedule, and the claims of the paper that they make hold."""

import numpy as np
import pytest
from core_tools import error, rms, solver, started

from astra_ep import random_ray_matrix
from astra_ep.loop.step import step
from astra_ep.phantoms import binary_clusters, disc, grey_clusters, shepp_logan

SETTING = {"preset": "paper", "bounds": (0, 1), "mask": disc(28)}
TRUTH, MATRIX = grey_clusters(28, 3, 1), random_ray_matrix(28, 200, seed=1)
NOISY = np.random.default_rng(1).normal(MATRIX @ TRUTH.ravel(), 0.4)
FLAT = rms((TRUTH - TRUTH[disc(28)].mean())[disc(28)])


def test_the_noise_starts_from_the_rays_below_zero_and_only_falls_at_first():
    state = started(NOISY, MATRIX, "EP_INT", **SETTING)
    stds = [state.measurement.noise_std]
    for _ in range(10):
        state = step(state)
        stds.append(state.measurement.noise_std)
    assert stds[0] == pytest.approx(rms(NOISY[NOISY < 0]))
    assert (np.diff(stds) <= 0).all() and state.measurement.noise_is_held and not state.settled


def test_a_ceiling_on_the_noise_keeps_a_flat_prior_from_sliding_and_says_so():
    result = solver(NOISY, MATRIX, "EP_INT", **SETTING).run()
    assert result.converged and error(result, TRUTH) < 0.6 * FLAT
    assert result.parameters["noise_std"] == pytest.approx(1.5 * rms(NOISY[NOISY < 0]))
    assert any(note.startswith("noise_std: it was kept at") for note in result.notes)


def test_the_coupling_doubles_at_most():
    arguments, keywords = (NOISY, MATRIX, "EP_INT"), {"noise_std": 2, **SETTING}
    first = step(started(*arguments, **keywords)).parameters()["coupling"]
    last = solver(*arguments, **keywords).run(20).parameters["coupling"]
    assert last == pytest.approx(2 * first)


def test_noisy_binary_data_give_the_image_and_the_noise():
    truth = binary_clusters(28, 3, 1)
    data = np.random.default_rng(1).normal(MATRIX @ truth.ravel(), 0.4)
    result = solver(data, MATRIX, "EP_BIN", grey_levels=[0, 1], **SETTING).run()
    assert result.converged and np.sum(result.labels != truth) <= 4
    assert result.parameters["noise_std"] == pytest.approx(0.4, rel=0.15)
    assert not any(note.startswith("noise_std") for note in result.notes)


def test_exact_data_give_the_phantom_with_rho_held_and_lambda_learned():
    truth, matrix = shepp_logan(28), random_ray_matrix(28, 290, seed=1)
    result = solver(matrix @ truth.ravel(), matrix, **SETTING).run()
    assert result.converged and error(result, truth) < 2e-3
    steps = np.concatenate([np.diff(truth, axis=axis).ravel() for axis in (0, 1)])
    assert result.parameters["flat_fraction"] == 0.45
    assert result.parameters["slab_precision"] == pytest.approx(rms(steps[steps != 0]) ** -2, 0.4)
