"""The preset's start and schedule, and the claims of the paper that they make hold."""

import numpy as np
import pytest
from core_tools import error, rms, solver, started
from scipy import ndimage

from astra_ep import random_ray_matrix
from astra_ep.ep.step import step
from astra_ep.gaussians import Marginal, Site
from astra_ep.phantoms import binary_clusters, disc, grey_clusters, shepp_logan
from astra_ep.priors.steadied import BoundedSpikeSlab

SETTING = {"preset": "paper", "bounds": (0, 1), "mask": disc(28)}
TRUTH, MATRIX = grey_clusters(28, 3, 1), random_ray_matrix(28, 200, seed=1)
NOISY = np.random.default_rng(1).normal(MATRIX @ TRUTH.ravel(), 0.4)
FLAT = rms((TRUTH - TRUTH[disc(28)].mean())[disc(28)])


def noise_history(*arguments):
    start = started(*arguments, **SETTING).measurement.noise_std
    history = solver(*arguments, **SETTING).run().history
    return np.array([start, *(record.noise_std for record in history)])


def test_the_noise_starts_from_the_rays_below_zero_is_held_and_then_rises_gently():
    stds = noise_history(NOISY, MATRIX, "EP_INT")
    assert stds[0] == pytest.approx(rms(NOISY[NOISY < 0]))
    assert stds[:81].max() == stds[0] and stds[81] == pytest.approx(1.2 * stds[0])


def test_the_noise_does_not_dip_far_below_its_start_while_loose_sites_fit_it():
    matrix = random_ray_matrix(28, 150, seed=4)
    data = np.random.default_rng(4).normal(matrix @ TRUTH.ravel(), 0.02)
    stds = noise_history(data, matrix)
    assert stds[:81].min() == pytest.approx(0.6 * min(stds[0], rms(data[data < 0])))


def test_clean_air_keeps_the_noise_from_sliding():
    clean = MATRIX @ shepp_logan(28).ravel()
    assert noise_history(clean, MATRIX, "EP_INT")[-1] <= 1.001e-3 * rms(clean)


def test_clean_air_does_not_hide_the_error_of_the_model():
    matrix = random_ray_matrix(12, 600, seed=1)
    clean = matrix @ grey_clusters(12, 2, 1).ravel()
    data = clean * np.random.default_rng(0).normal(1, 0.03, 600)
    assert np.sum(data == 0) > 6
    result = solver(data, matrix, "EP_INT", **SETTING | {"mask": disc(12)}).run()
    assert result.parameters["noise_std"] == pytest.approx(rms(data - clean), rel=0.3)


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
    assert result.parameters["spike_width"] == 0 and "spike_width" not in "".join(result.notes)


@pytest.mark.parametrize("sharp", [False, True])
def test_texture_stays_whole_and_settles_once_the_spike_is_widened(sharp):
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(28, 28)), 1.5)
    truth = (ndimage.gaussian_filter(shepp_logan(28), 0.7) * (1 + texture) + 0.01) * disc(28)
    errors, fixed = [], {"spike_width": 0} if sharp else {}
    keywords = {"callback": lambda _, image: errors.append(rms(image - truth)), **SETTING}
    result = solver(MATRIX @ truth.ravel(), MATRIX, parameters=fixed, **keywords).run(200)
    assert max(errors[20:]) < 2 * errors[20]
    assert result.parameters["spike_width"] == (0 if sharp else 0.015)
    assert result.converged == ("spike_width" in "".join(result.notes)) == (not sharp)


def test_an_undecided_edge_gets_a_site_within_reach_that_still_matches_its_mean():
    prior, cavity = BoundedSpikeSlab(), Marginal(np.array([3.4e-3]), np.array([1e-6]))
    tilted = prior.tilt(cavity)
    assert tilted.variance > cavity.variance
    precision, shift = prior.next_site(cavity, tilted, Site(np.ones(1), np.zeros(1)), 0.0, 0.2)
    mean = (shift + cavity.mean / cavity.variance) / (precision + 1 / cavity.variance)
    assert mean == pytest.approx(tilted.mean)
    assert abs(shift / precision - mean) == pytest.approx(5 * 0.2)
