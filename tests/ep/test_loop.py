"""The loop against closed forms and enumeration, and its invariances."""

import itertools
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from core_tools import error, rms, scan
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

from astra_ep import random_ray_matrix, reconstruct
from astra_ep.ep.defaults import make_solver
from astra_ep.operators import StoredOperator
from astra_ep.options import ALGORITHMS, Options
from astra_ep.phantoms import binary_clusters, disc, shepp_logan
from astra_ep.priors import Levels, Prior, SpikeSlab, Tilted, Transform

ENGINES = ["dense", "exact", "scalable"]
SINOGRAM, MATRIX, TRUTH = scan(shepp_logan(48), 3, views=8, noise=0.01)
OPERATOR = StoredOperator.from_matrix(MATRIX, TRUTH.shape, SINOGRAM.shape)


@dataclass(frozen=True)
class Normal(Prior):
    """A user's own prior."""

    centre: float
    spread: float

    def tilt(self, cavity):
        precision = 1 / cavity.variance + 1 / self.spread**2
        mean = (cavity.mean / cavity.variance + self.centre / self.spread**2) / precision
        mass = stats.norm.logpdf(
            cavity.mean, self.centre, np.sqrt(cavity.variance + self.spread**2)
        )
        return Tilted(mass, mean, 1 / precision)


def gaussian_run(**keywords):
    settings = {"pair_prior": "none", "noise_std": 0.1, "robust": False, "tolerance": 1e-9}
    settings |= {"pixel_prior": Normal(0.2, 0.3), "damping": 0.0}
    return reconstruct(SINOGRAM, OPERATOR, **settings | keywords)


@pytest.mark.parametrize("engine", ["dense", "exact"])
def test_a_gaussian_prior_gives_the_closed_form(engine):
    result, a, data = gaussian_run(engine=engine), MATRIX.toarray(), SINOGRAM.ravel()
    covariance = np.linalg.inv(a.T @ a / 0.01 + np.eye(256) / 0.09)
    mean = covariance @ (a.T @ data / 0.01 + 0.2 / 0.09)
    np.testing.assert_allclose(result.mean.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(result.std.ravel() ** 2, covariance.diagonal(), rtol=1e-7)
    evidence = stats.multivariate_normal(0.2 * a.sum(1), 0.09 * a @ a.T + 0.01 * np.eye(len(a)))
    assert result.history[-1].free_energy == pytest.approx(-evidence.logpdf(data))

    region = disc(16).ravel() / disc(16).sum()
    expected = (region @ mean, np.sqrt(region @ covariance @ region))
    assert result.region(disc(16)) == pytest.approx(expected)
    samples = result.samples(2000)
    assert rms(samples.std(0) / result.std - 1) < 0.03
    assert rms((samples.mean(0) - result.mean) / result.std) < 0.04


def test_gaussian_priors_on_edges_and_on_a_transform_give_the_closed_form():
    bends = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (254, 256))
    step, same = sparse.diags([-1.0, 1.0], [0, 1], (15, 16)), sparse.identity(16)
    edges = sparse.vstack([sparse.kron(step, same), sparse.kron(same, step)])
    result = gaussian_run(pair_prior=Normal(0, 0.2), transforms=[Transform(bends, Normal(0, 0.5))])
    precision = MATRIX.T @ MATRIX / 0.01 + edges.T @ edges / 0.04 + bends.T @ bends / 0.25
    covariance = np.linalg.inv(precision.toarray() + np.eye(256) / 0.09)
    mean = covariance @ (MATRIX.T @ SINOGRAM.ravel() / 0.01 + 0.2 / 0.09)
    np.testing.assert_allclose(result.mean.ravel(), mean, atol=1e-7)
    np.testing.assert_allclose(result.std.ravel() ** 2, covariance.diagonal(), rtol=1e-6)


def test_gaussian_priors_give_the_closed_form_on_a_volume():
    rng, shape = np.random.default_rng(0), (3, 4, 5)
    a, mask = rng.random((30, 60)), rng.random(shape) < 0.9
    data, units = a @ rng.random(60), np.eye(60).reshape(60, *shape) * mask
    edges = np.hstack([
        np.diff(units, axis=axis + 1)[:, np.diff(mask, axis=axis) < np.delete(mask, 0, axis)]
        for axis in range(3)
    ])[mask.ravel()].T  # fmt: skip
    inside = a[:, mask.ravel()]
    precision = inside.T @ inside / 0.01 + edges.T @ edges / 0.04 + np.eye(mask.sum()) / 0.09
    settings = {"pixel_prior": Normal(0.2, 0.3), "pair_prior": Normal(0, 0.2), "noise_std": 0.1}
    settings |= {"mask": mask, "robust": False, "tolerance": 1e-9, "damping": 0.0}
    result = reconstruct(data, sparse.csr_matrix(a), shape=shape, **settings)
    mean = np.linalg.solve(precision, inside.T @ data / 0.01 + 0.2 / 0.09)
    np.testing.assert_allclose(result.mean[mask], mean, atol=1e-7)
    np.testing.assert_allclose(
        result.std[mask] ** 2, np.linalg.inv(precision).diagonal(), rtol=1e-6
    )
    assert result.samples(2).shape == (2, *shape) and result.plot().axes


def test_a_sparse_prior_on_a_transform_recovers_what_it_describes():
    ramp = np.tile(np.r_[np.linspace(0, 1, 8), np.linspace(1, 0.3, 5)[1:]], (12, 1))
    bend, same = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (10, 12)), sparse.identity(12)
    bends = sparse.vstack([sparse.kron(bend, same), sparse.kron(same, bend)])
    matrix = random_ray_matrix(12, 45, seed=1)
    common = {"shape": (12, 12), "noise_std": 0, "pair_prior": "none", "iterations": 80}
    plain = reconstruct(matrix @ ramp.ravel(), matrix, **common)
    found = reconstruct(
        matrix @ ramp.ravel(), matrix, transforms=[Transform(bends, SpikeSlab())], **common
    )
    assert rms(found.mean - ramp) < rms(plain.mean - ramp) / 3


@pytest.mark.parametrize("seed", range(3))
def test_binary_marginals_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    matrix = random_ray_matrix(4, 9, seed=seed)
    data = matrix @ (rng.random(16) < 0.4) + rng.normal(size=9)
    images = np.array(list(itertools.product([0.0, 1.0], repeat=16)))
    log_weight = -np.square(images @ matrix.T - data).sum(1) / 2 + images.sum(1) * np.log(0.4 / 0.6)
    exact = np.average(images, axis=0, weights=np.exp(log_weight - log_weight.max()))
    result = reconstruct(
        data,
        matrix,
        shape=(4, 4),
        pixel_prior=Levels(),
        pair_prior="none",
        parameters={"level_weights": [0.6, 0.4], "noise_std": 1.0},
        robust=False,
        tolerance=1e-5,
    )
    np.testing.assert_allclose(result.probabilities[1].ravel(), exact, atol=0.03)
    np.testing.assert_allclose(result.mean, result.probabilities[1])


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("preset", [None, "paper"])
def test_dense_and_exact_agree(algorithm, preset):
    dense, exact = (
        reconstruct(SINOGRAM, OPERATOR, algorithm, iterations=6, engine=engine, preset=preset)
        for engine in ("dense", "exact")
    )
    np.testing.assert_allclose(exact.mean, dense.mean, atol=1e-6)
    np.testing.assert_allclose(exact.std, dense.std, atol=1e-6)


@settings(max_examples=24)
@given(
    st.sampled_from(list(ALGORITHMS)),
    st.sampled_from(ENGINES),
    st.floats(1e-6, 1e6),
    st.floats(1e-6, 1e3),
)
def test_results_scale_with_the_units(algorithm, engine, data_unit, length_unit):
    if engine == "scalable" or algorithm != "EP_INT":
        # Inexact solves and the network's short factors magnify rounding; powers of two have none.
        data_unit, length_unit = 2.0 ** np.round(np.log2([data_unit, length_unit]))

    def run(data_unit, length_unit):
        keywords = {"shape": TRUTH.shape, "engine": engine, "iterations": 4}
        return reconstruct(data_unit * SINOGRAM, length_unit * MATRIX, algorithm, **keywords)

    plain, scaled, unit = run(1, 1), run(data_unit, length_unit), data_unit / length_unit
    close = 1e-5
    np.testing.assert_allclose(scaled.mean / unit, plain.mean, atol=close)
    np.testing.assert_allclose(scaled.std / unit, plain.std, atol=close)
    noise = scaled.parameters["noise_std"] / data_unit
    assert noise == pytest.approx(plain.parameters["noise_std"], rel=close)


@settings(max_examples=16)
@given(
    st.sampled_from(list(ALGORITHMS)),
    st.sampled_from(ENGINES),
    st.lists(st.integers(2, 5), min_size=2, max_size=3),
)
def test_short_runs_equal_one_long_one(algorithm, engine, counts):
    whole = make_solver(SINOGRAM, OPERATOR, algorithm, Options(engine=engine)).run(sum(counts))
    solver = make_solver(SINOGRAM, OPERATOR, algorithm, Options(engine=engine))
    for count in counts:
        last = solver.run(count)
        last.samples(1)  # shares the engine, and must leave no trace in it
    np.testing.assert_array_equal(last.mean, whole.mean)
    np.testing.assert_array_equal(last.std, whole.std)
    assert last.history == whole.history


def test_the_thread_count_does_not_change_a_scalable_result():
    sinogram, matrix, truth = scan(shepp_logan(96), 1, views=20, noise=0.01)
    one, three = (
        reconstruct(sinogram, matrix, shape=truth.shape, iterations=3, threads=threads)
        for threads in (1, 3)
    )
    assert one.engine == "scalable"
    np.testing.assert_array_equal(one.mean, three.mean)


def test_noiseless_rays_recover_a_phantom_exactly():
    truth, matrix = shepp_logan(40), random_ray_matrix(40, 520)
    result = reconstruct(matrix @ truth.ravel(), matrix, shape=(40, 40), mask=disc(40), noise_std=0)
    assert result.converged
    assert error(result, truth) < 2e-3


@pytest.mark.parametrize("keywords", [{"noise_std": 0}, {}, {"preset": "paper"}])
def test_noiseless_rays_recover_a_binary_image(keywords):
    truth, matrix = binary_clusters(32, 3), random_ray_matrix(32, 170)
    keywords = keywords | {"shape": (32, 32), "mask": disc(32), "grey_levels": [0, 1]}
    result = reconstruct(matrix @ truth.ravel(), matrix, "EP_BIN", iterations=60, **keywords)
    np.testing.assert_array_equal(result.labels, truth)


def test_held_parameters_stay_and_the_callback_sees_each_iteration():
    seen, held = [], {"noise_std": 0.2, "coupling": 7.0}
    result = reconstruct(
        SINOGRAM, OPERATOR, "EP_INT", parameters=held, callback=lambda *both: seen.append(both)
    )
    assert result.parameters == held
    assert tuple(record for record, _ in seen) == result.history
    np.testing.assert_array_equal(seen[-1][1], result.mean)


def test_bounds_hold_pixel_by_pixel():
    upper = np.full(TRUTH.shape, 1.0)
    upper[:, :3], upper[8] = 0, 0.15
    result = reconstruct(SINOGRAM, OPERATOR, bounds=(0, upper))
    assert ((result.mean >= 0) & (result.mean <= upper)).all()
    assert result.mean[8].max() == pytest.approx(0.15, abs=0.01)


def test_a_result_pickles_and_plots():
    result = reconstruct(SINOGRAM, OPERATOR, iterations=3)
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.plot().axes[0].images[0].get_array(), result.mean)
    with pytest.raises(ValueError, match="pickled"):
        copy.samples()


@pytest.mark.parametrize("engine", ["dense", "exact"])
def test_a_problem_too_big_for_its_engine_is_refused_with_an_estimate(engine):
    matrix = sparse.identity(400**2)
    with pytest.raises(ValueError, match=r"needs about \d+ GiB.*engine to its default"):
        reconstruct(np.ones(400**2), matrix, shape=(400, 400), engine=engine, memory_budget=8)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 2)])
def test_degenerate_grids_and_flat_images(algorithm, engine, shape):
    matrix = sparse.vstack([sparse.identity(np.prod(shape))] * 2)
    data = np.full(matrix.shape[0], 3.0)
    result = reconstruct(data, matrix, algorithm, shape=shape, engine=engine, iterations=40)
    np.testing.assert_allclose(result.mean, 3, rtol=0.01)
    assert np.isfinite(result.std).all()
