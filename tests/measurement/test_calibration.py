"""Flaws of a slice's scan: each is found, measured and undone, and none is invented."""

import numpy as np
import pytest
from core_tools import solver
from flaw_tools import (
    NOISE,
    SIZE,
    VIEWS,
    chords,
    decibels,
    flat_operator,
    jitter,
    noisy,
    picture,
    run,
)
from hypothesis import given
from hypothesis import strategies as st

from astra_ep import random_ray_matrix
from astra_ep.measurement.calibration.absorber import Absorber, RingFilter
from astra_ep.measurement.calibration.air import find_air
from astra_ep.measurement.calibration.base import Pattern
from astra_ep.measurement.calibration.rings import Rings
from astra_ep.measurement.resampling import Warp
from astra_ep.phantoms import shepp_logan

CLEAN, FINE = chords(), np.radians(np.arange(0, 180, 2))
RINGS = np.random.default_rng(2).normal(0, 0.4, SIZE)
DRIFT = np.random.default_rng(3).normal(1.0, 0.6, VIEWS)


def hardened(data):
    bent = -np.log(np.exp(-data / 7) / 2 + np.exp(-data / 20) / 2)
    return bent * (bent * data).sum() / (bent * bent).sum()


@pytest.fixture(scope="module")
def flawless():
    result, said = run(noisy(CLEAN))
    assert not said and not result.calibration
    return decibels(result)


@pytest.mark.parametrize(
    ("name", "data", "true", "tolerance"),
    [
        ("rings", CLEAN + RINGS, RINGS, 0.15),
        ("rings", CLEAN + 4.0 * (np.arange(SIZE) == 2), 4.0 * (np.arange(SIZE) == 2), 0.02),
        ("drift", CLEAN + DRIFT[:, None], DRIFT, 0.04),
        ("drift", CLEAN + 9, 9, 0.04),
        ("axis", chords(shifts=-2.3), -2.3, 0.05),
        ("shifts", chords(shifts=jitter(1.5)), np.outer(jitter(1.5), [0, 1]), 0.04),
    ],
    ids=["rings", "a stripe", "drift", "a background", "axis", "shifts"],
)
def test_a_flaw_is_measured_undone_and_told_once(flawless, name, data, true, tolerance):
    result, said = run(noisy(data))
    assert list(result.calibration) == [name] and result.converged
    assert np.sqrt(np.mean((result.calibration[name] - true) ** 2)) < tolerance
    assert decibels(result) > flawless - 3.5
    assert len(said) == 1 and f"{name} (" in said[0] and said[0] in result.notes
    ignored, _ = run(noisy(data), calibrate="none", max_iterations=10, robust=False)
    assert not ignored.calibration and decibels(ignored) < decibels(result) - 2


def test_hardening_is_straightened_without_a_change_of_scale(flawless):
    result, _ = run(noisy(bent := hardened(CLEAN)))
    straight = np.polyval(result.calibration["hardening"][::-1], bent)
    assert (straight - CLEAN).std() < 0.25 * (bent - CLEAN).std()
    assert decibels(result) > flawless - 3


def test_flaws_together_are_told_apart_and_can_be_given_to_another_run(flawless):
    data = noisy(hardened(chords(shifts=1.4)) + RINGS + DRIFT[:, None])
    result, said = run(data)
    assert {"rings", "drift", "hardening", "axis"} == set(result.calibration) and len(said) == 1
    assert result.calibration["axis"] == pytest.approx(1.4, abs=0.08)
    assert decibels(result) > flawless - 6
    again, said = run(data, calibrate=result.calibration)
    assert abs(decibels(again) - decibels(result)) < 1 and not said
    np.testing.assert_allclose(again.calibration["hardening"], result.calibration["hardening"])
    titles = [axes.get_title() for axes in result.plot_calibration().axes]
    assert titles == ["rings", "drift", "hardening"]


def test_an_axis_that_pushes_the_object_off_the_detector_is_found():
    result, _ = run(noisy(chords([(0, 0, 23, 0.5), (8, 3, 6, 0.5)], shifts=3.5)))
    assert result.calibration["axis"] == pytest.approx(3.5, abs=0.1)


def test_an_interior_scan_is_not_straightened_unasked_and_says_what_drift_it_keeps():
    wide = hardened(chords([(0, 0, 31, 0.3), (6, 4, 7, 1.0), (-9, -3, 5, 0.8)]))
    result, said = run(noisy(wide + DRIFT[:, None] - 1), flat_operator(grid=72))
    assert set(result.calibration) == {"drift"}
    assert any("a slow one is left in" in text for text in said)


@pytest.mark.parametrize("seed", range(4))
def test_the_flanks_of_a_plain_object_that_overfills_the_detector_are_no_background(seed):
    data = chords([(0, 0, 40, 0.6)], np.arange(6) * np.pi / 6)
    assert not find_air(np.random.default_rng(seed).normal(data, 0.7)[None]).evident


def test_only_what_is_asked_for_is_learned_and_no_warning_is_given():
    result, said = run(noisy(chords(shifts=0.7) + 0.2 * DRIFT[:, None]), calibrate="Axis + rings")
    assert set(result.calibration) == {"axis", "rings"} and not said


@pytest.mark.parametrize(
    "discs",
    [
        [(0, 0, 20, 1), (0, 0, 17, -1)],
        [(0, 0, radius, (-1) ** radius) for radius in range(2, 21)],
        [(0, 0, 20, 0.3), (0, 0, 0.7, 5)],
    ],
    ids=["pipe", "rolled layers", "wire on the axis"],
)
def test_what_is_round_about_the_axis_is_not_taken_for_a_flaw(discs):
    result, said = run(noisy(chords(discs)))
    assert not said and not result.calibration


def test_views_whose_sums_differ_have_not_drifted_if_their_air_is_level():
    tilts = np.radians(np.arange(-70, 71, 14))
    gains = np.linspace(0.9, 1.1, 11)[:, None]
    data = noisy(gains * chords([(0, 0, 11, 1), (3, 2, 3, 0.5)], tilts), 0.01)
    assert "drift" not in run(data, flat_operator(tilts))[0].calibration


def test_a_pipe_keeps_its_wall_under_true_rings():
    pipe = [(0, 0, 18, 1), (0, 0, 14, -1)]
    result, _ = run(noisy(chords(pipe) + RINGS))
    wall = picture(pipe) == 1
    assert "rings" in result.calibration and result.mean[wall].mean() == pytest.approx(1, abs=0.06)


def test_rings_that_are_learned_cost_a_round_rim_less_than_rings_that_are_left_in():
    tube = [(0, 0, 21, 1), (0, 0, 18.5, -0.6), (5, -4, 6, 0.4)]
    data = noisy(chords(tube) + RINGS)
    learned, left = (run(data, calibrate=wish)[0] for wish in ("rings", "none"))
    assert decibels(learned, picture(tube)) > decibels(left, picture(tube)) + 0.5


@pytest.mark.parametrize(
    ("views", "values"),
    [([0, 1, 2], 60.0), ([7, 19], 0.0), ([11], CLEAN[26])],
    ids=["dark from the start", "blank", "of another angle"],
)
def test_bad_views_are_left_out(flawless, views, values):
    data = CLEAN.copy()
    data[views] = values
    result, said = run(noisy(data))
    assert {name: list(value) for name, value in result.calibration.items()} == {"bad_views": views}
    assert np.flatnonzero(~result.ray_weights.any(1)).tolist() == views
    assert len(said) == 1 and decibels(result) > flawless - 1.5
    assert run(noisy(data), robust=False, calibrate="none", iterations=2)[0].ray_weights.all()


def test_a_dead_column_keeps_its_place_in_the_weights_of_shifted_views():
    data = noisy(chords(shifts=3.0))
    data[:, 20] = np.nan
    weights = run(data)[0].ray_weights[:, 5:-5].mean(0)
    assert weights.argmin() == 15 and weights[15] < 0.05


def test_counts_are_weighed_as_counts():
    spots = [(-8, 2, 4, 1.0), (7, -6, 3, 0.7)]
    data = np.random.default_rng(0).poisson(2 * chords(spots)) / 2
    (found, said), (plain, _) = run(data), run(data, noise_model="gaussian", noiseless_trial=False)
    assert len(said) == 1 and "'emission'" in said[0]
    assert np.array_equal(found.mean, run(data, noise_model="emission")[0].mean)
    assert decibels(found, picture(spots)) > decibels(plain, picture(spots)) + 0.3
    bright = chords(spots) > 5  # where the variance is half the signal
    variance = found.parameters["noise_std"] ** 2 / found.ray_weights[bright]
    assert variance.mean() == pytest.approx(chords(spots)[bright].mean() / 2, rel=0.35)
    assert not run(chords(spots), iterations=2)[1]


@pytest.mark.parametrize(
    ("data", "operator", "cause"),
    [
        (noisy(np.exp(-CLEAN / 20), NOISE / 20), flat_operator(), "-log"),
        (noisy(chords(angles=FINE)), flat_operator(np.degrees(FINE)), "degrees"),
        (noisy(CLEAN).reshape(VIEWS, 12, 4).mean(2), flat_operator(columns=12, pitch=4), "'strip'"),
    ],
    ids=["no logarithm", "degrees", "wide cells"],
)
def test_one_warning_names_the_mistake_and_nothing_is_corrected(data, operator, cause):
    result, said = run(data, operator)
    assert sum(cause in text for text in said) == 1 and not result.calibration
    assert all(cause in text or text.startswith(("robust", "EP collapsed")) for text in said)


def test_error_bars_show_what_lies_outside_the_grid():
    wide = [(0, 0, 34, 0.5), (6, 4, 6, 0.5)]
    result, _ = run(noisy(chords(wide)))
    assert np.mean(abs(result.mean - picture(wide)) < 1.96 * result.std) > 0.85


@pytest.mark.parametrize(
    ("data", "wish", "words"),
    [
        (CLEAN, "rings+wobble", "some of 'rings'.*joined by '\\+'"),
        (CLEAN, "none+axis", "'none'"),
        (CLEAN, {"drift": np.zeros(5)}, r"calibrate\['drift'\].*\(30,\)"),
        (CLEAN, {"axis": np.nan}, "'axis' is finite"),
        (CLEAN, {"bad_views": [30]}, "views below 30"),
    ],
)
def test_a_wrong_wish_is_refused(data, wish, words):
    with pytest.raises(ValueError, match=words):
        run(data, calibrate=wish)


def test_flat_data_cannot_be_calibrated():
    with pytest.raises(ValueError, match=r"calibrate: it needs data of \(views, columns\)"):
        run(CLEAN.ravel(), flat_operator().matrix(), shape=(SIZE, SIZE), calibrate="axis")


@given(st.integers(0, 2**16), st.floats(-0.2, 0.2), st.sampled_from([1, 5]))
def test_a_warp_has_its_transpose(seed, roll, views):
    rng = np.random.default_rng(seed)
    warp, (a, b) = Warp(rng.normal(0, 6, (views, 2)), roll), rng.normal(size=(2, 7, 5, 9))
    assert np.vdot(warp.apply(a), b) == pytest.approx(np.vdot(a, warp.transposed(b)), abs=1e-9)


def test_a_warp_reads_a_smooth_frame_where_it_has_gone():
    rows, _, columns = np.ogrid[-19.5:20, :1, -19.5:20]
    z, u = rows * np.cos(0.2) + columns * np.sin(0.2), columns * np.cos(0.2) - rows * np.sin(0.2)

    def blob(z, u):
        return np.exp(-((z - 3) ** 2) / 20 - u**2 / 8)

    moved = Warp(np.array([[1.3, -2.6]]), 0.2).apply(blob(z - 1.3, u + 2.6))
    np.testing.assert_allclose(moved, blob(rows, columns), atol=2e-3)


def test_the_absorber_is_least_squares_within_the_gauge_and_has_its_transpose():
    rng, shape = np.random.default_rng(0), (2, 6, 9)
    (weights, own, common), gauge = rng.uniform(0.5, 2, (3, *shape)), rng.normal(size=(6, 2))
    patterns, (a, b) = [[Pattern(own, gauge)], [Pattern(common)]], rng.normal(size=(2, 1, 108))
    free = np.linalg.svd(gauge)[0][:, 2:]
    basis = np.c_[np.einsum("rvc,vk->rvck", own, free).reshape(108, 4), common.ravel()]
    roots = np.sqrt(weights).reshape(-1, 1)
    left = a - (basis @ np.linalg.lstsq(roots * basis, roots * a.T, rcond=None)[0]).T
    np.testing.assert_allclose(Absorber(patterns, weights, 1, None).apply(a), left, atol=1e-3)
    rings = Rings(np.zeros((2, 9)), rng.random((2, 9)) < 0.2, 0.8)
    warp = Warp(rng.normal(size=(6, 2)), 0.1)
    both = Absorber(patterns, weights, 1, RingFilter(rings, weights, warp, common))
    assert np.vdot(both.apply(a), b) == pytest.approx(np.vdot(a, both.transposed(b)))


def test_views_of_one_ray_are_not_blamed_for_gaps():
    matrix = random_ray_matrix(32, 150)
    data = np.random.default_rng(0).normal(matrix @ shepp_logan(32).ravel(), 0.1)
    notes = solver(data[:, None], matrix).run().notes
    assert not any(note.startswith("projector") for note in notes)
