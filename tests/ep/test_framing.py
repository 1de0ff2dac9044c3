"""The user gets the grid that they asked for, whatever the rays cross and however fine they are."""

import astra
import numpy as np
import pytest
from flaw_tools import ANGLES, DISCS, chords, decibels, flat_operator, frames, noisy, picture, run

from astra_ep.ep.frame import Frame
from astra_ep.geometry import operator_for

WIDE = [(0, 0, 22, 0.5), *DISCS]


def test_a_grid_within_the_object_gives_that_part():
    seen, data = [], noisy(chords(WIDE))
    small, truth = flat_operator(grid=(20, 26)), picture(WIDE)[14:34, 11:37]
    result, said = run(data, small, callback=lambda _, mean: seen.append(mean.shape))
    confined = run(data, small, extend_grid=False)[0]
    assert decibels(result, truth) > 28 > decibels(confined, truth) + 12
    assert set(seen) == {truth.shape} and result.samples(2).shape == (2, *truth.shape)
    assert [text.split(":")[0] for text in said] == ["extend_grid"]
    average, std = result.region(truth > 1)
    assert abs(average - truth[truth > 1].mean()) < 3 * std < 0.1


def test_bounds_for_each_pixel_stay_in_place_on_the_wider_grid():
    top = np.full((20, 26), np.inf)
    top[3:6, 2:9] = 0.1
    result = run(noisy(chords(WIDE)), flat_operator(grid=(20, 26)), bounds=(0, top))[0]
    assert (result.mean <= top + 1e-6).all() and result.mean[8:].min() > 0.1


def test_a_mask_says_that_nothing_lies_outside():
    mask = np.pad(np.ones((18, 24)), 1)
    result = run(noisy(chords(WIDE)), flat_operator(grid=(20, 26)), mask=mask)[0]
    assert not any(note.startswith("extend_grid") for note in result.notes)


def test_the_offset_of_local_tomography_is_in_regions_and_samples():
    discs = [(2, 1, 33, 0.5), *DISCS]
    result, middle = run(noisy(chords(discs)))[0], picture([(0, 0, 18, 1)]) == 1
    average, std = result.region(middle)
    assert abs(average - picture(discs)[middle].mean()) < 2 * std < 0.15
    assert result.samples(60)[:, middle].mean(1).std() == pytest.approx(std, rel=0.35)


def test_voxels_that_are_coarser_than_the_pixels_lose_nothing_to_binned_data():
    def operator(k):
        views = astra.create_proj_geom("parallel3d", k, k, 32 // k, 32 // k, ANGLES)
        return operator_for(views, astra.create_vol_geom(16, 16, 16, *[-16, 16] * 3))

    data = noisy(frames(shifts=(0, 1.0)))
    fine = run(data, operator(1))[0]
    binned = run(data.reshape(16, 2, 30, 16, 2).mean((1, 4)), operator(2), couple_slices=True)[0]
    assert abs(fine.mean - binned.mean).mean() < 0.003
    assert fine.ray_weights.shape == data.shape
    assert fine.parameters["noise_std"] == pytest.approx(2 * binned.parameters["noise_std"], 0.05)
    assert fine.calibration["axis"] == pytest.approx(1.0, abs=0.15)
    again = run(data, operator(1), calibrate=fine.calibration)[0]
    assert abs(again.mean - fine.mean).mean() < 0.003


def test_every_row_that_crosses_a_thick_slice_counts():
    views = astra.create_proj_geom("parallel3d", 1, 1, 3, 48, ANGLES)
    operator = operator_for(views, astra.create_vol_geom(48, 48, 1, -24, 24, -24, 24, -1.5, 1.5))
    result = run(noisy(chords() * np.reshape([2, 1, 3], (3, 1, 1))), operator)[0]
    assert result.mean.sum() == pytest.approx(2 * picture().sum(), rel=0.02)


def test_a_roll_keeps_its_line_when_only_the_columns_were_binned():
    frame = Frame((8, 8, 8), (8, 20, 32), bins=(1, 4))
    found = frame.calibration({"roll": np.arctan(0.01), "axis": 0.5}, inward=False)
    assert (np.tan(found["roll"]), found["axis"]) == pytest.approx((0.04, 2))
