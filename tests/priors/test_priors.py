"""Tilted moments against quadrature and high-precision arithmetic."""

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

from astra_ep.operators import Grid
from astra_ep.priors import FittedPrior, Interval, Levels, Marginal, Sparse, SpikeSlab
from astra_ep.priors.rules import EM, GradientSteps


def tilt(prior, mean, variance):
    return [float(v[0]) for v in prior.tilt(Marginal(np.array([mean]), np.array([variance])))]


def normal(x, variance):
    return stats.norm.pdf(x, scale=np.sqrt(variance))


# prior, its spikes as (place, weight), its density, and that density's support
CASES = [
    (Interval(-0.5, 2.0), [], lambda x: 0.4, (-0.5, 2)),
    (Interval(0.0, np.inf), [], lambda x: 1.0, (0, 40)),
    (Sparse(0.0, 2.0, sparsity=0.3), [(0, 0.3)], lambda x: 0.35, (0, 2)),
    (Levels((0, 0.4, 1), (0.2, 0.3, 0.5)), [(0, 0.2), (0.4, 0.3), (1, 0.5)], lambda x: 0, (0, 1)),
    (SpikeSlab(0.7, 4.0), [(0, 0.7)], lambda x: 0.3 * normal(x, 0.25), (-9, 9)),
    (
        FittedPrior(np.array([0.1, 1.0]), np.array([0.8, 0.2])),
        [],
        lambda x: 0.8 * normal(x, 0.01) + 0.2 * normal(x, 1),
        (-12, 12),
    ),
]


@pytest.mark.parametrize(("prior", "spikes", "density", "support"), CASES)
@pytest.mark.parametrize(("mean", "variance"), [(0.3, 0.2), (-1.0, 0.1), (2.5, 4.0), (0.1, 0.01)])
def test_moments_match_quadrature(prior, spikes, density, support, mean, variance):
    def moment(k):
        def integrand(x):
            return x**k * density(x) * normal(x - mean, variance)

        smooth = integrate.quad(integrand, *support, points=[0.1, 0.5], epsabs=0, epsrel=1e-9)[0]
        return smooth + sum(w * x**k * normal(x - mean, variance) for x, w in spikes)

    mass, first, second = map(moment, range(3))
    expected = [np.log(mass), first / mass, second / mass - (first / mass) ** 2]
    assert tilt(prior, mean, variance) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("start", [-9, -3, -0.4, -1e-5, 0, 1, 4.9, 5.1, 12, 300, 1e4, 1e6])
@pytest.mark.parametrize("span", [1e-7, 1e-3, 0.3, 1.3, 8, 50])
@pytest.mark.parametrize("side", [1, -1])
def test_an_interval_stays_accurate_far_into_the_tails(start, span, side):
    with mpmath.workdps(90):
        a, b = mpmath.mpf(start), mpmath.mpf(start) + span
        mass = mpmath.ncdf(-a) - mpmath.ncdf(-b)
        first = (mpmath.npdf(a) - mpmath.npdf(b)) / mass
        variance = 1 + (a * mpmath.npdf(a) - b * mpmath.npdf(b)) / mass - first**2
        expected = [float(v) for v in (mpmath.log(mass / span), side * (first - a), variance)]
    found = tilt(Interval(*sorted([0, side * span])), -side * float(start), 1.0)
    assert found == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("mean", [-1e4, 1e4])
def test_mixtures_stay_accurate_far_into_the_tails(mean):
    assert tilt(Levels(), mean, 1.0)[1:] == [float(mean > 0), 0]
    assert tilt(SpikeSlab(0.9, 1.0), mean, 1.0)[1:] == pytest.approx([mean / 2, 0.5])
    # Below zero the slab is an exponential of rate 1e4, with 1e-4 of the spike's mass.
    expected = [1 - 1e-4, 1e-8] if mean > 0 else [1e-8, 2e-12]
    assert tilt(Sparse(), mean, 1.0)[1:] == pytest.approx(expected, rel=1e-3, abs=0)


def test_bounds_that_meet_fix_the_pixel():
    _, mean, variance = tilt(Interval(0.7, 0.7), 5.0, 2.0)
    assert mean == 0.7
    assert 0 < variance < 1e-15


@pytest.mark.parametrize("rule", [EM, GradientSteps()])
def test_learning_finds_the_parameters_that_made_the_data(rule):
    rng = np.random.default_rng(0)
    slab = rng.random(4000) > 0.8

    def learned(prior, values):
        cavity = Marginal(values + 0.02 * rng.normal(size=4000), np.full(4000, 0.02**2))
        for _ in range(300):
            prior = prior.learn(cavity)
        return prior

    edges = learned(SpikeSlab(learning_rule=rule), slab * rng.normal(0, 0.5, 4000))
    assert (edges.flat_fraction, edges.slab_precision) == pytest.approx((0.8, 4), rel=0.1)
    sparse = learned(Sparse(learning_rule=rule), slab * rng.random(4000))
    assert sparse.sparsity == pytest.approx(0.8, abs=0.02)
    levels = learned(Levels(learning_rule=rule), slab * 1.0)
    assert levels.level_weights == pytest.approx((0.8, 0.2), abs=0.02)


def examples():
    images = np.zeros((6, 12, 14))
    images[:, :, 7:] = np.random.default_rng(0).uniform(0.5, 1, (6, 1, 1))
    return images


def test_a_fitted_prior_expects_edges_where_the_examples_have_them():
    prior = FittedPrior.fit(examples(), smoothing=0.5)
    spread = np.einsum("k,krcd->rcd", prior.scales**2, prior.weights)
    assert spread[:, 6, 0].min() > 20 * max(spread[:, :4, 0].max(), spread[..., 1].max())
    with pytest.raises(ValueError, match=r"fitted on \(12, 14\) images, but the grid is \(9, 9\)"):
        prior.on(Grid(np.ones((9, 9))))


def test_a_fitted_prior_survives_its_file(tmp_path):
    prior = FittedPrior.fit(examples(), smoothing=1)
    prior.save(tmp_path / "prior.npz")
    loaded = FittedPrior.load(tmp_path / "prior.npz")
    np.testing.assert_array_equal(loaded.weights, prior.weights)
    np.testing.assert_array_equal(loaded.scales, prior.scales)


def test_format_version_one_opens(tmp_path):
    weights = np.full((2, 1, 1, 2), 0.5)
    np.savez(tmp_path / "v1.npz", format_version=1, scales=[0.1, 1], weights=weights)
    assert FittedPrior.load(tmp_path / "v1.npz").scales.tolist() == [0.1, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"other": 1}, "not a prior"),
        ({"format_version": 1, "scales": np.array([{}]), "weights": 1}, "not a prior"),
        ({"format_version": 1, "scales": [-1.0], "weights": np.ones((1, 1, 1, 2))}, "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, content, message):
    np.savez(tmp_path / "bad.npz", **content)
    with pytest.raises(ValueError, match=message):
        FittedPrior.load(tmp_path / "bad.npz")
