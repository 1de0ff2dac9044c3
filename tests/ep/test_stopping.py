"""When a run stops, and what it then says of itself."""

from dataclasses import dataclass

import numpy as np
import pytest
from core_tools import rms, scan, solver, started

from astra_ep import ConvergenceWarning, parallel_matrix, random_ray_matrix
from astra_ep.ep.step import step
from astra_ep.phantoms import disc, grey_clusters, shepp_logan
from astra_ep.priors import Adaptive, Interval, Laplacian

SINOGRAM, MATRIX, TRUTH = scan(shepp_logan(72), 3, views=8, noise=0.01)


def run(algorithm="EP_DIFF", iterations=0, **keywords):
    return solver(SINOGRAM, MATRIX, algorithm, **keywords).run(iterations)


@pytest.mark.filterwarnings("error")
def test_an_ordinary_run_converges_at_its_first_small_change():
    result = run()
    assert (result.status, result.converged) == ("converged", True)
    assert result.history[-1].change <= 0.15 < min(each.change for each in result.history[:-1])


def test_an_unconverged_run_says_so():
    with pytest.warns(ConvergenceWarning, match="not converged after 2 iterations"):
        result = run(max_iterations=2)
    assert (result.status, result.converged) == ("iteration limit", False)


def test_an_all_zero_sinogram_is_no_data():
    result = solver(0 * SINOGRAM, MATRIX, "EP_BIN", grey_levels=[0.5, 1], bounds=(0.4, 1)).run()
    assert (result.status, result.converged, result.iterations) == ("no data", True, 0)
    assert (result.mean == 0.4).all() and (result.probabilities[0] == 1).all()


@pytest.mark.parametrize("damping", [None, 0.9])
def test_a_prior_that_never_settles_never_converges(damping):
    rng = np.random.default_rng(0)

    class Restless(Adaptive):
        def respond(self, seen):
            squares, error_model = super().respond(seen)
            squares.set_factors(squares.factors() * rng.lognormal(0, 2, squares.shape))
            return squares, error_model

    assert not run(iterations=60, pair_prior=Restless(), damping=damping, warn=print).converged


def test_a_run_that_a_schedule_freezes_does_not_converge():
    class Freezing(Laplacian):
        def update(self, term, marginal, context):
            frozen = context.tuning._replace(damping=1 - 0.3**context.iteration)
            return super().update(term, marginal, context._replace(tuning=frozen))

    images = []
    keywords = {
        "noise_std": 0.1,
        "callback": lambda _, mean: images.append(mean),
        "tolerance": 0.01,
    }
    result = run("EP_INT", 16, pair_prior=Freezing(coupling=1e4), **keywords)
    assert rms(images[-1] - images[-2]) < 1e-3 * rms(result.std)
    assert result.status == "iteration limit"


@pytest.mark.parametrize(("iteration", "length"), [(3, 0.7), (7, 0.52), (10, 0.52)])
def test_the_change_is_the_movement_over_the_step_that_caused_it(iteration, length):
    state = started(SINOGRAM, MATRIX, noise_std=1.0, bounds=(-np.inf, np.inf), robust=False)
    for _ in range(iteration):
        before, state = state, step(state)
    moved = rms(state.last.estimate.mean - before.last.estimate.mean)
    assert state.change == pytest.approx(
        moved / length / np.sqrt(state.last.spread.variance.mean()), 0.01
    )


def test_the_adaptive_prior_keeps_its_step_however_long_it_runs():
    def site_after(age, damping):
        state = started(SINOGRAM, MATRIX, pair_prior=Adaptive(age=age), damping=damping)
        return step(state).terms[-1].site.precision - state.terms[-1].site.precision

    whole = site_after(0, 0.0)
    for age, share in ((0, 0.8), (6, 0.52), (1000, 0.52)):
        np.testing.assert_allclose(site_after(age, None), share * whole, atol=1e-9 * whole.max())


def test_a_run_goes_on_while_the_noise_is_on_its_way_down():
    result = run(
        "EP_INT", noise_std=1e-3, tolerance=0.5, bounds=(-9, 9), parameters={"coupling": 9.0}
    )
    assert result.converged and result.history[-1].noise_std < 2e-3


def test_a_run_goes_on_while_the_gaussian_disagrees_with_the_pixel_prior():
    @dataclass(frozen=True)
    class Stuck(Interval):
        def next_site(self, cavity, tilted, old, damping, scale):
            return old

    keywords = {"pixel_prior": Stuck(0.4, 0.6), "pair_prior": "none", "noise_std": 1.0}
    assert run(iterations=10, robust=False, **keywords).status == "iteration limit"


def test_a_run_does_not_stop_within_a_schedule():
    assert run("EP_BIN", grey_levels=[0, 1], tolerance=99).iterations == 14
    assert run("EP_BIN", grey_levels=[0, 1], tolerance=99, pair_prior="laplacian").iterations == 14


def test_an_image_that_contradicts_the_stated_noise_is_reported():
    with pytest.warns(UserWarning, match="far more than the noise of"):
        run("EP_INT", noise_std=0.01, bounds=(0, 0.05))


RAYS, VIEWS = random_ray_matrix(24, 140, seed=1), parallel_matrix(24, np.linspace(0.1, 3, 6))
GREY = grey_clusters(24, 4, seed=1)
STIFF = {"parameters": {"coupling": 1e6}, "bounds": (0, 1)}


@pytest.mark.parametrize(
    ("truth", "noise", "keywords"),
    [
        (GREY, 1.5, STIFF),
        (0.8 * disc(24) + 0.1 * GREY, 0.15, STIFF),
        (-GREY, 0.1, {"bounds": (0, None)}),
    ],
)
@pytest.mark.parametrize(("matrix", "shape"), [(RAYS, -1), (VIEWS, (6, 24))])
def test_a_run_that_takes_the_object_for_noise_has_collapsed(truth, noise, keywords, matrix, shape):
    data = np.random.default_rng(0).normal(matrix @ truth.ravel(), noise).reshape(shape)
    with pytest.warns(ConvergenceWarning, match="nearly flat") as said:
        result = solver(data, matrix, "EP_INT", mask=disc(24), **keywords).run()
    assert result.mean[disc(24)].std() < 0.1 * truth[disc(24)].std()
    assert (result.status, result.converged) == ("collapsed", False)
    assert str(said[-1].message) in result.notes and "collapsed" in repr(result)


@pytest.mark.parametrize("case", ["flat", "air", "air below zero, with rings"])
def test_a_flat_image_that_is_right_has_not_collapsed(case):
    rng, matrix = np.random.default_rng(0), parallel_matrix(24, np.linspace(0, 3.1, 40))
    data = rng.normal(size=(40, 24))
    if case == "flat":
        data += (matrix @ (0.5 * disc(24)).ravel()).reshape(data.shape)
    elif case != "air":
        data += rng.normal(-3, 1, 24)
    assert solver(data, matrix, "EP_INT", mask=disc(24)).run().status == "converged"


def test_a_run_that_blows_up_has_diverged():
    @dataclass(frozen=True)
    class Overshooting(Interval):
        def next_site(self, cavity, tilted, old, damping, scale):
            return type(old)(3 * old.precision, -9 * old.shift)

    with pytest.warns(ConvergenceWarning, match="EP diverged"):
        result = run("EP_INT", 12, pixel_prior=Overshooting(0, 1))
    assert (result.status, result.converged) == ("diverged", False)


def test_bounds_that_miss_the_data_are_no_divergence():
    assert run("EP_INT", 4, bounds=(5, 9)).status == "iteration limit"
