"""Dense scans settle in a few iterations, also where the model cannot hold all that they show."""

from dataclasses import replace

import astra
import numpy as np
import pytest
from flaw_tools import DISCS, chords, flat_operator, noisy, picture, run
from scipy import ndimage
from volume_tools import cone, grid, parallel, rays_of

from astra_ep.ep import model, stopping
from astra_ep.ep.defaults import make_solver, sizes
from astra_ep.ep.step import step
from astra_ep.geometry import operator_for
from astra_ep.options import Options
from astra_ep.phantoms import disc

SHAPE, RADIUS = (12, 48, 48), 20
ANGLES = np.arange(80) * np.pi / 80


def endless_rod(views):
    point, ray, _ = rays_of(views)
    flat = np.hypot(ray[..., 0], ray[..., 1])
    apart = (point[..., 0] * ray[..., 1] - point[..., 1] * ray[..., 0]) / flat
    return 2 * np.sqrt((RADIUS**2 - apart**2).clip(0)) * np.linalg.norm(ray, axis=-1) / flat


def test_fdk_carries_a_tall_object_on_beyond_the_outermost_rows():
    views = cone(SHAPE, 90)
    image = operator_for(views, grid((22, 48, 48))).inverse(endless_rod(views))
    np.testing.assert_allclose(image[:, 14:34, 14:34].mean((1, 2)), 1, atol=0.03)


def test_a_tall_object_in_a_dense_cone_is_right_up_to_its_last_slices():
    views = cone(SHAPE, 90)
    result = run(noisy(endless_rod(views), 0.4), operator_for(views, grid(SHAPE)))[0]
    assert result.converged and result.iterations <= 8
    assert abs(result.mean[:, 12:36, 12:36] - 1).mean((1, 2)).max() < 0.02


def test_some_of_a_cones_views_stand_for_all_in_its_diagonal():
    operator = operator_for(cone((4, 12, 12), 300), grid((4, 12, 12)))
    weights = np.random.default_rng(0).uniform(0.5, 1.5, operator.ray_count)
    for voxel in (0, 222, 333):
        column = operator.forward(np.eye(1, operator.pixel_count, voxel)[0])
        found = np.ravel(operator.gram_diagonal(weights))[voxel]
        assert found == pytest.approx(weights @ column**2, rel=0.1)


def state_after(data, iterations):
    options = Options(calibrate="none", threads=1)
    model = make_solver(data, flat_operator(ANGLES), options=options).model
    state = model.start(model)
    for _ in range(iterations):
        state = step(state)
    return state


def test_grey_levels_settle_soon_from_dense_views():
    discs = [(-6, 3, 11, 1.0), (-8, 4, 3, -1.0), (11, -7, 5, 1.0)]
    result = run(noisy(chords(discs, ANGLES), 0.5), flat_operator(ANGLES), algorithm="EP_BIN")[0]
    clear = abs(picture(discs) - 0.5) > 0.3
    assert result.converged and result.iterations < 12
    assert np.array_equal(result.labels[clear], picture(discs)[clear].round())


def test_only_a_smooth_misfit_loosens_the_stopping_test():
    still = chords(DISCS, ANGLES)
    swelling = still * np.linspace(0.9, 1.1, len(ANGLES))[:, None]
    states = (state_after(noisy(each, 0.3), 6) for each in (still, swelling))
    plain, misfit = (stopping._excess_misfit(each.last, each.measurement) for each in states)
    assert plain < 1.1 and misfit > 1.4


def test_a_pixel_that_still_moves_has_that_in_its_error_bar():
    solver = make_solver(noisy(chords(DISCS, ANGLES)), flat_operator(ANGLES))
    first, state = solver.run(), solver.state
    trail = state.trail._replace(mean=state.trail.mean + 0.3 * (np.arange(48 * 48) == 1000))
    solver._contest = replace(solver._contest, state=replace(state, trail=trail, settled=False))
    again = solver.run()
    assert again.converged and again.std.flat[1000] > 0.3 > 3 * first.std.flat[1000]


def test_a_volume_that_the_plan_fits_into_the_budget_is_not_refused():
    shape, rays = (300, 350, 350), 3 * 10**7
    budget = 1.01 * sizes.volume_bytes("EP_DIFF", Options(), shape, rays) / 2**30
    sizes.check_size("EP_DIFF", Options(memory_budget=budget), shape, rays)
    with pytest.raises(ValueError, match="memory_budget"):
        sizes.check_size("EP_DIFF", Options(memory_budget=0.9 * budget), shape, rays)


def test_a_thin_disc_in_a_dense_cone_does_not_wind_up():
    shape, errors = (6, 128, 128), []
    angles = np.arange(100) * np.pi / 50
    views = astra.create_proj_geom("cone", 2, 2, 8, 132, angles, 384, 384)
    operator = operator_for(views, grid(shape))
    truth = np.float32(np.broadcast_to(np.pad(disc(116), 6), shape))

    def score(record, mean):
        errors.append(np.sqrt(np.mean(np.square(mean - truth))))

    result = run(noisy(operator.forward(truth), 0.5), operator, callback=score, extend_grid=True)[0]
    assert result.converged and max(errors) < 0.06 and errors[-1] < 0.03


def test_the_prior_is_eased_for_a_texture_that_dense_views_resolve(monkeypatch):
    fine = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(8, 48, 48)), 0.7)
    truth = (1 + 0.2 * fine / fine.std()).clip(0) * disc(48)
    operator = operator_for(parallel(truth.shape, 80), grid(truth.shape))
    data = noisy(operator.forward(truth), 0.1)
    eased = np.linalg.norm(run(data, operator)[0].mean - truth)
    monkeypatch.setattr(model, "_STRENGTHS", (1,) * 4)
    assert eased < 0.97 * np.linalg.norm(run(data, operator)[0].mean - truth)
