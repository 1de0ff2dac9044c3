"""Intervals for what people look for: small features, shares, and errors that slabs share."""

import astra
import numpy as np
import pytest
from flaw_tools import chords, flat_operator, noisy, picture, run
from scipy import ndimage, special

import astra_ep
from astra_ep.geometry import operator_for
from astra_ep.parts import Joined, Part
from astra_ep.uncertainty.labels import share_terms
from astra_ep.uncertainty.sampler import Errors

PLACES = [(x, y) for x in (-11, 0, 11) for y in (-11, 0, 11)]
SPOTS = [(x, y, 1.3, -0.3) if k % 2 else (x, y, 3, -0.06) for k, (x, y) in enumerate(PLACES)]
DISCS = [(0, 0, 21, 1.0), *SPOTS]
MASKS = [picture([(*spot[:3], 1)]) > 0.4 for spot in SPOTS]


def test_features_that_the_image_has_faded_are_within_their_intervals(tmp_path):
    result, truth = run(noisy(chords(DISCS), 0.5))[0], picture(DISCS)
    true, (found, std) = (
        [truth[m].mean() for m in MASKS],
        np.transpose([result.region(m) for m in MASKS]),
    )
    faded = np.subtract([result.mean[m].mean() for m in MASKS], true)
    assert np.mean(abs(found - true) < 1.96 * std) > 0.85
    assert abs(np.mean(found - true)) < 0.4 * faded.mean() and std.mean() < 1.5 * faded.mean()
    result.save(tmp_path / "r.h5")
    again = astra_ep.load(tmp_path / "r.h5")
    assert again.region(MASKS[1]) == pytest.approx((found[1], std[1]), rel=1e-4)


def test_the_detection_limit_is_near_that_of_a_matched_filter():
    operator, mask = flat_operator(), MASKS[1]
    result = run(noisy(chords(DISCS), 0.5))[0]
    best = 3.29 * 0.5 / np.linalg.norm(operator.forward(1.0 * mask))
    assert best < result.detection_limit(mask) < 1.6 * best
    with pytest.raises(ValueError, match="default priors"):
        run(noisy(chords(DISCS)), error_bars="posterior")[0].detection_limit(mask)


def test_the_first_term_of_a_share_and_its_rest_hold_the_variance_of_simulated_ones():
    rng = np.random.default_rng(0)
    high = rng.random(300)
    slopes, rest = share_terms(0 * high, high)
    errors = 0.6 * rng.normal(size=(4000, 1)) + 0.8 * rng.normal(size=(4000, 300))
    predicted = 0.36 * slopes.sum() ** 2 + 0.64 * slopes @ slopes + rest
    assert (errors < special.ndtri(high)).mean(1).var() == pytest.approx(predicted, rel=0.1)


class White:
    def draw(self, count, rng):
        return rng.standard_normal((count, 1, 4, 4))

    def variance_along(self, image):
        return float(np.square(image).sum())


def test_slabs_share_their_shared_error_and_no_other():
    parts = (
        Part(Errors(White(), np.full((1, 4, 4), 0.5)), (1, 4, 4), (-k, 0, 0), (k,))
        for k in range(3)
    )
    joined = Joined((3, 4, 4), tuple(parts))
    assert joined.variance_along(np.ones((3, 4, 4))) == pytest.approx(48 + 24**2)
    sums = joined.draw(2000, np.random.default_rng(0)).sum((1, 2, 3))
    assert sums.var() == pytest.approx(48 + 24**2, rel=0.1)


def test_the_error_bars_reach_to_sharp_edges_if_all_are_blurred():
    discs = [(0, 0, 18, 0.6), (4, 3, 8, 0.6)]
    data, truth = noisy(ndimage.gaussian_filter1d(chords(discs), 1.4)), picture(discs)

    def covered(result):
        return np.mean((abs(result.mean - truth) < 1.96 * result.std)[truth > 0.02])

    assert covered(run(data)[0]) > 0.85 > covered(run(data, calibrate="none")[0]) + 0.1
    assert not any(note.startswith("blur") for note in run(noisy(chords(discs)))[0].notes)


def test_held_out_views_leave_no_trace_in_their_prediction():
    data, operator = noisy(chords() + np.random.default_rng(3).normal(0, 0.5, 48)), flat_operator()
    other = data.copy()
    other[[4, 15]] += np.random.default_rng(4).normal(0, 0.15, (2, 48))
    first, second = (
        astra_ep.check_error_bars(each, operator, views=[4, 15]) for each in (data, other)
    )
    both = np.isfinite(first.std * second.std)
    assert np.allclose(first.std[both], second.std[both], rtol=1e-5)


def test_tomosynthesis_doubts_the_depth_of_a_whole_body():
    swing, vectors = np.radians(np.linspace(-20, 20, 11)), np.zeros((11, 12))
    vectors[:, [0, 2]], vectors[:, [6, 10]] = np.c_[np.sin(swing), np.cos(swing)], 1
    views = astra.create_proj_geom("parallel3d_vec", 28, 36, vectors)
    operator = operator_for(views, astra.create_vol_geom(28, 28, 12))
    z, y, x = np.ogrid[-5.5:6, -13.5:14, -13.5:14]
    body = np.float32((z / 4) ** 2 + (y / 11) ** 2 + (x / 10) ** 2 < 1)
    result = run(noisy(operator.forward(body), 0.03), operator)[0]
    assert np.mean((abs(result.mean - body) < 1.96 * result.std)[body > 0]) > 0.8
    assert np.all(result.std[body > 0] > 0.05)
    assert any(note.startswith("depth:") for note in result.notes)
