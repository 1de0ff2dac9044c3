"""A change of the model is kept where it is right, and costs nothing where it is not."""

from dataclasses import replace

import astra
import numpy as np
import pytest
from flaw_tools import DISCS, chords, decibels, flat_operator, noisy, picture, run
from scipy import ndimage
from volume_tools import grid

from astra_ep import phantoms, random_ray_matrix
from astra_ep.ep.defaults import make_solver, proposals
from astra_ep.geometry import operator_for
from astra_ep.measurement.calibration import hardening
from astra_ep.measurement.calibration.base import Residual
from astra_ep.measurement.calibration.motion import Axis
from astra_ep.measurement.calibration.rings import Rings
from astra_ep.measurement.calibration.watch import Watch
from astra_ep.operators import StoredOperator

ROD = [(1, -1, 19, 1.0), (6, 3, 3, -1.0), (-7, -5, 2.5, -1.0)]


def hardened(data, size=0.6):
    depth = 3 * size * data / data.max()
    bent = np.log(2) - np.logaddexp(-1.5 * depth, -0.5 * depth)
    return bent * (bent * data).sum() / (bent * bent).sum()


def test_hardening_on_a_round_sample_is_taken_off():
    data, truth = noisy(hardened(chords(ROD))), picture(ROD)
    (result, said), plain = run(data), run(data, calibrate="none")[0]
    assert list(result.calibration) == ["hardening"] and len(said) == 1
    assert decibels(result, truth) > decibels(plain, truth) + 3


@pytest.mark.parametrize("wall", [0.7, 1.5])
def test_a_thin_wall_that_fills_the_detector_keeps_its_rays_and_its_bound(wall):
    tube = [(0, 0, 24, 1.0), (0, 0, 24 - wall, -1.0), (3, 2, 12, 0.05)]
    result = run(noisy(chords(tube), 0.05))[0]
    assert result.ray_weights.min() > 0.5 and result.mean.min() >= 0
    assert abs(result.mean - picture(tube))[10:38, 10:38].mean() < 0.01


def test_the_error_bars_span_the_doubt_in_a_hardening_wherever_it_was_learned(monkeypatch):
    data, core = noisy(hardened(chords(ROD), 1.2), 0.03), np.hypot(*np.ogrid[-24:24, -24:24]) < 8
    learned = run(data)[0]
    given = run(data, calibrate=learned.calibration)[0]
    monkeypatch.setattr(hardening, "_MISSED", 0)
    plain = run(data)[0].region(core)[1]
    for result in (learned, given):
        assert any("widened for a flaw" in note for note in result.notes)
        assert result.region(core)[1] > 1.5 * plain


def test_the_error_bars_span_the_broad_part_of_rings(monkeypatch):
    data = noisy(chords()) + np.random.default_rng(1).normal(0, 0.5, 48)
    result = run(data)[0]
    monkeypatch.setattr(Rings, "doubt", lambda *_: None)
    plain = run(data)[0]
    assert "rings" in result.calibration and np.array_equal(result.mean, plain.mean)
    added, broad = result.std**2 - plain.std**2, ndimage.gaussian_filter(result.mean - picture(), 3)
    assert np.sqrt(added.mean()) == pytest.approx(broad.std(), rel=0.5)


@pytest.mark.parametrize(("offset", "sought"), [(0.01, False), (1.0, True)])
def test_a_motion_that_comes_to_nothing_leaves_a_coarse_grids_verdict(offset, sought, monkeypatch):
    calls, clean = [], chords()[None]
    monkeypatch.setattr(Watch, "_response", lambda *each: calls.append(each))
    watch = Watch(frozenset({"hardening"}), False, None).informed({}, {})[0]
    residual = Residual(0 * clean, 1 + 0 * clean, clean, 0.1, clean.max())
    replace(watch, refits=1).look({"axis": Axis(offset)}, residual, None)
    assert bool(calls) == sought


def plates_in_a_cone(source):
    """Level plates, whose edges lie within slices, and their exact paths or those of the voxels."""
    shape, angles = (24, 24, 24), np.arange(36) * np.pi / 18
    views = astra.create_proj_geom("cone", 2, 2, 34, 30, angles, 40, 40)
    z, y, x = (np.mgrid[:72, :72, :72] + 0.5) / 3 - 12
    fine = 1.0 * ((abs((z + 0.4) % 5 - 2.5) < 1.4) & (abs(z) < 9.5) & (np.hypot(x, y) < 9))
    truth = fine.reshape(24, 3, 24, 3, 24, 3).mean((1, 3, 5))
    operator = operator_for(views, grid(shape))
    if source == "voxels":
        return noisy(operator.forward(truth), 0.05), operator, truth
    finer = astra.create_proj_geom("cone", 2 / 3, 2 / 3, 102, 90, angles, 40, 40)
    paths = operator_for(finer, grid(fine.shape, (1 / 3,) * 3)).forward(fine)
    return noisy(paths.reshape(34, 3, 36, 30, 3).mean((1, 4)), 0.05), operator, truth


@pytest.mark.parametrize("source", ["paths", "voxels"])
def test_slices_are_sharpened_only_where_the_data_are_sharper(source, monkeypatch):
    data, operator, truth = plates_in_a_cone(source)
    result = run(data, operator)[0]
    monkeypatch.setattr(proposals, "_APART", np.inf)
    gain = decibels(result, truth) - decibels(run(data, operator)[0], truth)
    assert any("were sharpened" in note for note in result.notes) == (source == "paths")
    assert gain > (1.5 if source == "paths" else -0.1)


def test_thin_walls_about_the_axis_are_no_rings_but_an_odd_pixel_among_them_is():
    walls = [(0.1, 0.1, r + 1.3 * k, 2 * k - 1) for r in np.arange(2, 20, 3.1) for k in (0, 1)]
    assert not run(noisy(chords(walls), 0.03))[0].calibration
    data = noisy(chords([(0, 0, 22, 1), (0, 0, 9, -0.5)]), 0.03) + 4 * (np.arange(48) == 8)
    assert np.flatnonzero(run(data)[0].calibration["rings"]).tolist() == [8]


def test_a_round_sample_that_is_denser_to_one_side_is_left_alone():
    truth = picture(ROD) * np.linspace(0.8, 1.2, 48)
    result, said = run(noisy(flat_operator().forward(truth).reshape(30, 48)))
    assert not result.calibration and not said


@pytest.mark.parametrize("unit", [1, 20])
def test_scatter_is_taken_off_in_any_unit(unit):
    depth = 0.06 * chords(columns=64)
    halo = 0.2 * ndimage.gaussian_filter1d(depth * np.exp(-depth), 11, mode="constant")
    data = unit * noisy(-np.log(np.exp(-depth) + halo), 0.004)
    operator, truth = flat_operator(grid=64, columns=64), unit * 0.06 * picture(size=64)
    result, plain = (run(data, operator, calibrate=each)[0] for each in ("auto", "none"))
    solid = truth > 0.3 * truth.max()
    assert list(result.calibration) == ["scatter"]
    assert plain.mean[solid].mean() < 0.93 * truth[solid].mean()
    assert result.mean[solid].mean() == pytest.approx(truth[solid].mean(), rel=0.035)
    again = run(data, operator, calibrate=result.calibration)[0]
    assert abs(again.mean - result.mean).mean() < 0.01 * truth.max()


def test_blobs_at_the_rim_are_not_taken_for_a_background():
    operator, proposed = flat_operator(np.arange(20) * np.pi / 20), 0
    for seed in range(60, 140):
        truth = phantoms.grey_clusters(48, 6, seed=seed)
        data = noisy(operator.forward(truth).reshape(20, 48), 0.2)
        if "drift" in make_solver(data, operator).model.measurement.calibration():
            result, proposed = run(data, operator)[0], proposed + 1
            assert result.mean.sum() == pytest.approx(truth.sum(), rel=0.01)
    assert proposed


def test_the_default_bound_gives_way_to_negative_values_but_a_stated_one_does_not():
    discs = [(0, 0, 20, 0.5), (4, -3, 8, -1.2)]
    (free, said), held = run(noisy(chords(discs))), run(noisy(chords(discs)), bounds=(0, None))[0]
    assert decibels(free, picture(discs)) > 30 and held.mean.min() >= 0
    assert [text.split(":")[0] for text in said] == ["bounds"]


def test_a_large_scan_finds_an_axis_that_is_too_near_for_the_coarse_grid(monkeypatch):
    for name in ("LARGE", "_GLANCED"):
        monkeypatch.setattr(proposals, name, 2**12)
    discs, angles = np.multiply(DISCS, [4, 4, 4, 1]), np.arange(120) * np.pi / 120
    result = run(noisy(chords(discs, angles, 0.25, 192)), flat_operator(angles, 192, 192))[0]
    assert result.calibration["axis"] == pytest.approx(0.25, abs=0.05)


def test_a_large_scan_has_its_flaws_fitted_on_a_coarse_grid(monkeypatch):
    monkeypatch.setattr(proposals, "LARGE", 2**12)
    monkeypatch.setattr(proposals, "_GLANCED", 2**12)
    discs, angles = np.multiply(DISCS, [2, 2, 2, 1]), np.arange(90) * np.pi / 90
    data = noisy(hardened(chords(discs, angles, 1.5, 96)))
    operator, truth = flat_operator(angles, 96, 96), picture(discs, 96)
    result, plain = (run(data, operator, calibrate=each)[0] for each in ("auto", "axis"))
    assert result.calibration["axis"] == pytest.approx(1.5, abs=0.1)
    assert not any(record.trial for record in result.history)
    assert decibels(result, truth) > decibels(plain, truth) + 3


@pytest.mark.parametrize("views", [14, 20])
def test_a_phantom_without_partial_pixels_comes_out_flat_with_error_bars_that_hold(views):
    operator = flat_operator(np.arange(views) * np.pi / views)
    truth = phantoms.grey_clusters(48, 6, seed=3)
    data = noisy(operator.forward(truth).reshape(views, 48), 0.1)
    flat, smooth = (run(data, operator, pair_prior=each)[0] for each in (None, "adaptive"))
    assert decibels(flat, truth) > decibels(smooth, truth) + 6 and flat.converged
    assert np.mean((abs(flat.mean - truth) < 1.96 * flat.std)[truth > 0.02]) > 0.85
    assert np.mean(flat.std**2) < np.mean(smooth.std**2)


@pytest.mark.parametrize("seed", [13, 72])
def test_a_false_background_neither_lifts_the_bound_nor_outlives_flat_regions(seed):
    operator = flat_operator(np.arange(20) * np.pi / 20 + 0.1, 50, 50)
    clean = operator.forward(phantoms.grey_clusters(50, 6, seed=seed)).reshape(20, 50)
    data = np.random.default_rng(seed).normal(clean, 0.01 * clean.max())
    assert "drift" in make_solver(data, operator).model.measurement.calibration()
    result = run(data, operator)[0]
    assert not result.calibration and result.mean.min() >= 0


def test_discs_with_partial_pixels_are_not_tried_as_flat_regions():
    assert not any(record.trial for record in run(noisy(chords()))[0].history)


def test_random_rays_in_the_shape_of_a_sinogram_are_no_views():
    matrix = random_ray_matrix(24, 320, seed=4)
    assert not StoredOperator.from_matrix(matrix, (24, 24), (16, 20)).has_views
    assert StoredOperator.from_matrix(flat_operator().matrix(), (48, 48), (30, 48)).has_views


def test_noise_on_the_object_alone_is_not_tried_as_exact():
    clean = flat_operator().forward(picture()).reshape(30, 48)
    result = run(np.where(clean > 0, noisy(clean), 0))[0]
    assert not any(note.startswith("noiseless_trial") for note in result.notes)
