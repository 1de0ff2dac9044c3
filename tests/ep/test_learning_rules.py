"""Each learning rule against its formula, worked out with dense algebra or by differences."""

import numpy as np
import pytest
from core_tools import scan, started
from scipy import special, stats

from astra_ep.ep.defaults import paper
from astra_ep.ep.step import step
from astra_ep.measurement import noise
from astra_ep.phantoms import grey_clusters
from astra_ep.priors import Levels, Marginal, SpikeSlab
from astra_ep.priors.rules import GradientSteps

SINOGRAM, MATRIX, TRUTH = scan(grey_clusters(36, 3), 3, views=7, noise=0.02)
A, DATA = MATRIX.toarray(), SINOGRAM.ravel()


def third_iteration(algorithm, **keywords):
    """Return the states around it, its mean, and the degrees of freedom of each term."""
    before = step(step(started(SINOGRAM, MATRIX, algorithm, robust=False, **keywords)))
    rows = [(term.operator.matrix().toarray(), term.site) for term in before.terms]
    grams = [b.T @ (site.precision[:, None] * b) for b, site in rows]
    covariance = np.linalg.inv(sum(grams))
    mean = covariance @ sum(b.T @ site.shift for b, site in rows)
    return before, step(before), mean, [(gram * covariance).sum() for gram in grams]


def roughness(mean):
    return sum(np.square(np.diff(mean.reshape(TRUTH.shape), axis=axis)).sum() for axis in (0, 1))


@pytest.mark.parametrize("preset", [None, "paper"])
def test_the_noise_is_the_residual_over_its_degrees_of_freedom(preset, monkeypatch):
    monkeypatch.setattr(paper, "_PATIENCE", 0)
    monkeypatch.setattr(noise.ResidualNoise, "ceiling", lambda *_: np.inf)
    monkeypatch.setattr(noise, "_RISE", 1.5)
    before, after, mean, dof = third_iteration("EP_INT", preset=preset)
    count, mean = (len(DATA), after.last.estimate.mean) if preset else (len(DATA) - dof[0], mean)
    seen, old = np.sqrt(np.square(DATA - A @ mean).sum() / count), before.measurement.noise_std
    assert old / 2 < after.measurement.noise_std == pytest.approx(seen**0.7 * old**0.3)


@pytest.mark.parametrize("case", ["data", "priors", "paper"])
def test_the_coupling_is_a_count_over_the_roughness(case):
    keywords = {
        "data": {},
        "priors": {"pixel_prior": "binary", "pair_prior": "laplacian"},
        "paper": {"preset": "paper"},
    }[case]
    before, after, mean, dof = third_iteration("EP_INT", strength=3, **keywords)
    count = {"data": dof[0], "priors": dof[0] + dof[1], "paper": TRUTH.size}[case]
    mean = after.last.estimate.mean if case == "paper" else mean
    expected = np.sqrt(before.parameters()["coupling"] * count / roughness(mean))
    assert after.parameters()["coupling"] == pytest.approx(expected, 1e-5)
    np.testing.assert_allclose(after.terms[-1].site.precision, 3 * expected, 1e-5)


def test_the_noise_falls_by_half_at_most_and_stops_at_the_floor():
    matrix = scan(grey_clusters(36, 3), 3, views=30, noise=0)[1]
    data, stds = matrix @ TRUTH.ravel(), []
    state = started(data, matrix, "EP_INT", pair_prior="none", bounds=(-9, 9), robust=False)
    for _ in range(16):
        stds.append(state.measurement.noise_std)
        state = step(state)
    assert np.min(np.divide(stds[1:], stds[:-1])) == pytest.approx(0.5)
    assert stds[-1] == pytest.approx(1e-4 * np.sqrt(np.mean(data**2)))


CAVITY = Marginal(np.random.default_rng(0).laplace(0.3, 0.4, 300), np.full(300, 0.05))


def test_gradient_steps_descend_the_free_energy():
    def evidence(rho, log_lambda):
        return SpikeSlab(rho, np.exp(log_lambda)).tilt(CAVITY).log_mass.mean()

    point, h = np.array([0.4, np.log(3)]), 1e-6
    slope = [(evidence(*point + d) - evidence(*point - d)) / (2 * h) for d in h * np.eye(2)]
    moved = SpikeSlab(0.4, 3, GradientSteps()).learn(CAVITY)
    assert moved.flat_fraction - 0.4 == pytest.approx(0.01 * slope[0], 1e-5)
    assert np.log(moved.slab_precision / 3) == pytest.approx(0.2 * slope[1], 1e-5)


def test_em_goes_to_the_posterior_averages():
    spike, slab = (stats.norm.logpdf(CAVITY.mean, 0, np.sqrt(0.05 + v)) for v in (0, 1 / 3))
    in_slab = special.expit(slab - spike + np.log(0.6 / 0.4))
    variance = 1 / (3 + 1 / 0.05)
    moments = variance + (variance * CAVITY.mean / 0.05) ** 2
    moved = SpikeSlab(0.4, 3).learn(CAVITY)
    assert moved.flat_fraction == pytest.approx(1 - in_slab.mean())
    assert 1 / moved.slab_precision == pytest.approx(np.average(moments, weights=in_slab), 0.002)


def test_a_level_that_the_data_reject_can_come_back():
    assert Levels((0, 1, 50), (0.4, 0.4, 0.2)).learn(CAVITY).level_weights[2] == pytest.approx(
        1e-4, 0.01
    )


@pytest.mark.parametrize(
    ("algorithm", "name"),
    [("EP_SPARSE", "sparsity"), ("EP_BIN", "level_weights")],
)
def test_the_preset_takes_small_steps_in_its_weights(algorithm, name):
    moved = step(started(SINOGRAM, MATRIX, algorithm, preset="paper")).parameters()[name]
    assert 0 < abs(np.ravel(moved)[0] - 0.5) <= 0.02


def test_the_noiseless_rule_is_sparse_bayesian_learning():
    state = started((MATRIX @ TRUTH.ravel()), MATRIX, noise_std=0, damping=0.0)
    after = step(state)
    site, seen = after.terms[-1].site, after.last.posterior.marginals[-1]
    expected = 1.25 * 144 / 264 / (seen.mean**2 + seen.variance)
    np.testing.assert_allclose(site.precision, expected, rtol=1e-5)
