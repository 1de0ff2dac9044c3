"""The guesses that are tried before they are kept: noiseless data, and a round outline."""

import astra
import numpy as np
import pytest
from core_tools import error, scan, solver

from astra_ep import random_ray_matrix
from astra_ep.ep import contest
from astra_ep.ep.step import step
from astra_ep.geometry import operator_for
from astra_ep.phantoms import disc, shepp_logan

TRUTH, MATRIX = shepp_logan(32), random_ray_matrix(32, 400)
EXACT = MATRIX @ TRUTH.ravel()


def trial_iterations(result):
    return sum(bool(record.trial) for record in result.history)


@pytest.mark.parametrize("offset", [0, 1e-9, -1e-9])
def test_exact_data_are_recognised_and_every_iteration_is_counted(offset):
    seen, said = [], []
    result = solver(
        EXACT + offset, MATRIX, warn=said.append, callback=lambda *both: seen.append(both)
    ).run()
    assert result.converged and error(result, TRUTH) < 2e-3
    assert [record.iteration for record, _ in seen] == list(range(1, result.iterations + 1))
    assert np.array_equal(seen[-1][1], result.mean)
    assert [str(each) in result.notes for each in said] == [True]
    assert f"noiseless for {trial_iterations(result)} iterations" in str(said[0])


def test_a_trial_obeys_the_count_of_iterations_and_resumes():
    whole, parts = solver(EXACT, MATRIX, warn=print).run(), solver(EXACT, MATRIX, warn=print)
    plain = solver(EXACT, MATRIX, noiseless_trial=False).run()
    assert plain.converged and not trial_iterations(plain) and error(plain, TRUTH) > 0.01
    halted = parts.run(plain.iterations + 1)
    assert (halted.status, halted.iterations) == ("iteration limit", plain.iterations + 1)
    assert np.array_equal(halted.mean, plain.mean) and "during this trial" in halted.notes[-1]
    assert parts.run().history == whole.history


def test_a_rival_that_diverges_loses_its_trial_and_not_the_run(monkeypatch):
    def failing(state):
        if state.model.engine.exact:
            raise FloatingPointError
        return step(state)

    plain = solver(EXACT, MATRIX, noiseless_trial=False).run()
    monkeypatch.setattr(contest, "step", failing)
    result = solver(EXACT, MATRIX, warn=print).run()
    assert result.converged and any("diverged" in note for note in result.notes)
    assert error(result, TRUTH) < 1.1 * error(plain, TRUTH)


@pytest.mark.parametrize("clipped", [False, True])
def test_noisy_data_get_no_trial(clipped):
    noisy = np.random.default_rng(0).normal(EXACT, 0.1)
    assert not trial_iterations(solver(noisy.clip(0) if clipped else noisy, MATRIX).run())


@pytest.mark.filterwarnings("error")
def test_quiet_data_that_no_flat_regions_explain_keep_their_model():
    sinogram, matrix, _ = scan(shepp_logan(72), 3, views=10, noise=0)
    sinogram = sinogram.ravel()  # as views, they would show their disagreement without a trial
    tried, plain = (solver(sinogram, matrix, noiseless_trial=each).run() for each in (True, False))
    assert tried.converged and trial_iterations(tried) and "in vain" in tried.notes[-1]
    assert tried.parameters["noise_std"] == pytest.approx(plain.parameters["noise_std"], rel=0.1)
    assert tried.history[-1].noise_std == tried.parameters["noise_std"]


ROWS, COLUMNS = np.mgrid[:120, :120] - 58.0
HOLES = (np.hypot(ROWS - 13, COLUMNS + 17) < 12) | (np.hypot(ROWS + 8, COLUMNS - 21) < 8)
CYLINDER = (np.hypot(ROWS, COLUMNS) < 48) & ~HOLES
VIEWS = astra.create_proj_geom("parallel", 1, 40, np.arange(15) * np.radians(40) / 15 + 0.05)
STRIPS = operator_for(VIEWS, astra.create_vol_geom(40, 40), "strip").matrix()


def limited_arc(fine, gain=1.0, iterations=0, **keywords):
    """Return the result, its wrong pixels and its warnings. No ray grazes the top or the bottom."""
    sinogram, _, truth = scan(fine * 1.0, 3, views=15, noise=0.005, arc=np.radians(40))
    said, keywords = [], {"grey_levels": [0, 1], "mask": disc(40), "engine": "scalable"} | keywords
    result = solver(gain * sinogram, STRIPS, "EP_BIN", said.append, **keywords).run(iterations)
    return result, np.sum(abs(result.labels - truth) == 1), [str(each) for each in said]


def test_a_cylinder_gets_its_outline_and_no_gain():
    result, wrong, said = limited_arc(CYLINDER)
    circle = {"row": 19, "column": 19, "radius": 16, "density": 1}
    assert result.calibration == {"outline": pytest.approx(circle, abs=0.3)}
    assert result.converged and trial_iterations(result) and wrong <= 2
    assert len(said) == 1 and "taken for a cylinder" in said[0] and said[0] in result.notes
    depth = 16 - np.hypot(ROWS, COLUMNS)[1::3, 1::3] / 3
    assert result.mean[depth < -1.5].max() == 0
    assert result.mean[(depth > 1.5) & (depth < 2.5)].min() >= 0.9


def test_a_denser_cylinder_gets_a_gain_that_is_reported_and_can_be_turned_off():
    scaled, wrong, said = limited_arc(CYLINDER, 1.07, 30, outline=True)
    assert scaled.calibration["gain"] == pytest.approx(1.07, abs=0.012)
    assert f"divided by {scaled.calibration['gain']:.3f}" in said[0] and not trial_iterations(
        scaled
    )
    unscaled, more_wrong, _ = limited_arc(CYLINDER, 1.07, 30, outline=True, calibrate="none")
    assert "gain" not in unscaled.calibration and wrong <= 2 < 10 < more_wrong


UNSEEN = (COLUMNS + 1j * ROWS) * np.exp(1j * np.radians(22))  # imaginary along the middle ray


@pytest.mark.parametrize(
    ("fine", "objection"),
    [
        (CYLINDER & (UNSEEN.imag > -37), "a gap of"),
        (CYLINDER & ((UNSEEN.imag > -35) | (abs(UNSEEN.real) > 9)), "a cylinder fits"),
        (CYLINDER | ((abs(UNSEEN.imag + 48) < 9) & (abs(UNSEEN.real) < 12)), "less well"),
    ],
    ids=["flat", "notch", "bump"],
)
def test_an_outline_hides_nothing_on_an_unseen_side(fine, objection):
    result, wrong, said = limited_arc(fine)
    assert objection in result.notes[-1] and not said and not result.calibration
    assert wrong < limited_arc(fine, iterations=25, outline=True)[1] / 2


@pytest.mark.parametrize(
    ("fine", "outline"), [(np.hypot(ROWS / 0.75, COLUMNS) < 48, None), (CYLINDER, False)]
)
def test_no_outline_is_tried_on_an_ellipse_or_against_the_option(fine, outline):
    result = limited_arc(fine, outline=outline, tolerance=9)[0]
    assert result.converged and not trial_iterations(result)
