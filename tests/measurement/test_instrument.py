"""A detector's blur, and what a laboratory's cone beam sees beside the object."""

import astra
import numpy as np
import pytest
from flaw_tools import chords, decibels, flat_operator, noisy, picture, run
from scipy import ndimage
from volume_tools import ball, ball_chords, grid, psnr

import astra_ep
from astra_ep.ep.defaults import make_solver, proposals
from astra_ep.geometry import operator_for
from astra_ep.operators.projection import Projection
from astra_ep.volumes.projections import Projections

SHAPE, BALL = (32, 40, 40), ((1, -2, 1), 12)


def orbit(views, rows=32, pitch=1.5):
    angles = np.arange(views) * 2 * np.pi / views
    return astra.create_proj_geom("cone", pitch, pitch, rows, 40, angles, 120, 60)


def test_a_stated_blur_is_undone_in_a_slice_and_its_error_bars_hold():
    data = noisy(ndimage.gaussian_filter1d(chords(), 1.2))
    sharp, soft = (run(data, **each)[0] for each in ({"blur": 1.2}, {}))
    assert decibels(sharp) > decibels(soft) + 4 and not sharp.calibration
    assert np.mean((abs(sharp.mean - picture()) < 1.96 * sharp.std)[picture() > 0.02]) > 0.85


def test_a_blurred_cone_beam_is_the_blur_of_its_frames_and_has_an_exact_adjoint():
    views, rng = orbit(5, 48, 1.2), np.random.default_rng(0)
    plain = operator_for(views, grid(SHAPE))
    blurred, volume = Projection(plain.views.blurred(2.0)), ball(SHAPE, (1, -2, 1), 7)
    expected = ndimage.gaussian_filter(plain.forward(volume), (2, 0, 2))
    assert abs(blurred.forward(volume) - expected).max() < 0.015 * expected.max()
    x, y = rng.random(SHAPE), rng.normal(size=plain.data_shape)
    assert np.vdot(blurred.adjoint(y), x) == pytest.approx(np.vdot(y, blurred.forward(x)), rel=1e-3)
    point = np.zeros(SHAPE)
    point[16, 20, 20] = 1
    diagonal = blurred.gram_diagonal(np.ones(plain.data_shape))[16, 20, 20]
    assert diagonal == pytest.approx(np.square(blurred.forward(point)).sum(), rel=0.4)


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"engine": "dense"}])
def test_a_blur_is_refused_where_it_cannot_be_undone(options):
    with pytest.raises(ValueError, match="blur: it needs the engine"):
        run(chords(), blur=1, **options)
    with pytest.raises(ValueError, match="blur: it needs an ASTRA geometry"):
        astra_ep.reconstruct(chords(), flat_operator().matrix(), shape=(48, 48), blur=1)


def staged(views, density):
    """A ball above a plate with bars, which is twice as wide as the grid."""
    z, y, x = np.ogrid[-21.5:22, -59.5:60, -59.5:60]
    plate = density * (z < -18) * (abs(x) < 40) * (abs(y) < 25) * (1 + np.sin(x / 1.5))
    return noisy(ball_chords(views, *BALL) + operator_for(views, grid(plate.shape)).forward(plate))


@pytest.mark.parametrize("large", [False, True])
def test_rows_that_see_a_stage_do_not_pass_for_noise_in_the_others(monkeypatch, large):
    for name in ("LARGE", "_GLANCED") * large:
        monkeypatch.setattr(proposals, name, 2**13)
    monkeypatch.setattr(proposals, "_NARROWEST", 32)
    operator, truth = operator_for(views := orbit(70), grid(SHAPE)), ball(SHAPE, *BALL)
    (result, said), (kept, _) = (run(staged(views, 0.4), operator, robust=x) for x in (True, False))
    weights = result.ray_weights.mean((1, 2))
    assert weights[:2].max() < 0.01 * weights[8:].min() and "end rows" in str(said)
    assert psnr(result.mean[:8], truth[:8]) > psnr(kept.mean[:8], truth[:8]) + 1
    assert result.parameters["noise_std"] < 0.8 * kept.parameters["noise_std"]
    assert not (result.calibration or kept.calibration)  # the stage must not feign hardening


def test_a_rod_that_runs_past_the_detector_keeps_its_end_rows():
    views, tall = orbit(70), (64, 40, 40)
    rod = np.broadcast_to(ball(tall, (0, 0, 0), 15)[32], tall)
    result, said = run(
        noisy(operator_for(views, grid(tall)).forward(rod)), operator_for(views, grid(SHAPE))
    )
    assert "end rows" not in str(said) and psnr(result.mean, rod[:32]) > 30


def test_the_surrogate_is_stiffer_where_the_rays_that_graze_the_object_weigh_the_most():
    data = ball_chords(views := orbit(90), *BALL)
    options = astra_ep.options.Options(weights=np.exp(-data / 6), threads=1)
    solver = make_solver(noisy(data), operator_for(views, grid(SHAPE)), options=options)
    solver.run(1)
    uneven = solver.state.warm.gram.uneven
    assert uneven[17, 18, 21] < 1.1 < 1.4 < uneven[17, 18, 32]  # its middle, and its surface


def test_a_slim_rod_gets_only_the_hidden_slices_that_its_own_rays_cross():
    views, tall, hidden = orbit(70), (64, 40, 40), []
    for radius in (6, 19):
        rod = np.broadcast_to(ball(tall, (0, 0, 0), radius)[32], tall)
        data, operator = (
            noisy(operator_for(views, grid(tall)).forward(rod)),
            operator_for(views, grid(SHAPE)),
        )
        hidden.append(Projections(data, operator.views, astra_ep.options.Options()).beyond[0])
        assert psnr(run(data, operator)[0].mean[:2], rod[:2]) > 28
    assert 0 < hidden[0] < hidden[1]


def test_a_wire_that_the_coarse_run_takes_for_air_is_not_lost(monkeypatch):
    for name, value in {"LARGE": 2**13, "_GLANCED": 2**13, "_NARROWEST": 32}.items():
        monkeypatch.setattr(proposals, name, value)
    truth = ball(SHAPE, (0, 0, 0), 9)
    truth[10:22, 6, 20] = 0.15
    operator = operator_for(orbit(70), grid(SHAPE))
    found = run(noisy(operator.forward(truth), 0.05), operator)[0].mean
    assert found[10:22, 5:8, 19:22].sum() == pytest.approx(12 * 0.15, rel=0.15)
