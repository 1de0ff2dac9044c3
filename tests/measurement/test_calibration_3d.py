"""Flaws in volumes: whole, in slabs, in a cone beam, and through the hosts and the command."""

import astra
import h5py
import numpy as np
import pytest
from flaw_tools import ANGLES, VIEWS, chords, frames, jitter, noisy, run, solid_operator
from scipy import ndimage
from volume_tools import ball_chords, blobs, grid, scanned

import astra_ep
from astra_ep.cli import main
from astra_ep.geometry import operator_for
from astra_ep.phantoms import disc
from astra_ep.scans.axis import Section

LIFTS = np.random.default_rng(4).normal(0, 1.5, VIEWS)
SHIFTS = np.c_[LIFTS - LIFTS.mean(), jitter(2)]
DRIFT = np.random.default_rng(5).normal(0.5, 0.4, VIEWS)


@pytest.fixture(scope="module")
def flawless():
    result, said = run(noisy(frames()), solid_operator())
    assert not result.calibration and not said
    return result.mean


def distance(volume, reference):
    return np.linalg.norm(volume - reference) / np.linalg.norm(reference)


def test_a_tilt_series_is_aligned_in_both_directions_and_its_axis_is_set_upright(flawless):
    result, _ = run(noisy(frames(SHIFTS, 0.06)) + 5, solid_operator(), couple_slices=True)
    found = result.calibration
    assert (found["shifts"] - SHIFTS).std() < 0.05 and abs(found["roll"] - 0.06) < 0.01
    assert abs(found["drift"] - 5).max() < 0.05 and distance(result.mean, flawless) < 0.08


@pytest.mark.parametrize(("lifted", "rings"), [(1, 0), (0, 0.5)], ids=["shifts", "rings"])
def test_slabs_share_one_calibration_and_one_warning(flawless, lifted, rings):
    shifts, rings = SHIFTS * [lifted, 0.5], np.random.default_rng(6).normal(0, rings, (32, 1, 32))
    data = noisy(frames(shifts)) + DRIFT[:, None] + rings
    result, said = run(data, solid_operator(), couple_slices=True, memory_budget=0.0135)
    assert any(note.startswith("slabs") for note in result.notes)
    assert sum("calibrate" in text for text in said) == 1
    found = result.calibration
    assert (found["shifts"] - shifts).std() < 0.1 and (found["drift"] - DRIFT).std() < 0.03
    assert (found.get("rings", 0) - rings[:, 0]).std() <= 0.5 * rings.std()
    assert distance(result.mean, flawless) < 0.2


def test_noise_that_grows_with_the_signal_is_weighed_as_if_it_were_known(flawless):
    clean = frames()
    variance = 0.1 * np.exp(3.5 * clean / clean.max())
    data = noisy(clean, np.sqrt(variance))
    assert run(noisy(clean, 0.5), solid_operator())[0].ray_weights.max() == 1
    learned, even, told = (
        run(data, solid_operator(), **options)[0]
        for options in ({}, {"noise_model": "gaussian"}, {"weights": 1 / variance})
    )
    assert [note for note in learned.notes if note.startswith("noise_model")]
    assert not [note for note in even.notes if note.startswith("noise_model")]
    stated = learned.parameters["noise_std"] ** 2 / learned.ray_weights
    assert np.quantile(abs(np.log(stated / variance)), 0.97) < np.log(2)  # of a range of 33
    errors = [distance(each.mean, flawless) for each in (learned, even, told)]
    assert errors[0] < 0.97 * errors[1] and errors[0] < 1.05 * errors[2]


@pytest.mark.parametrize("flicker", [0, 0.5])
def test_what_lies_beyond_the_detector_is_no_drift_but_flicker_is(flicker):
    views = astra.create_proj_geom("parallel3d", 1, 1, 6, 36, np.arange(24) * np.pi / 24)
    data, operator = scanned((0.3 + blobs((6, 56, 56), 2)) * disc(56), views)
    offsets = flicker * (-1.0) ** np.arange(24)
    found = run(data + offsets[:, None], operator)[0].calibration
    assert list(found) == ["drift"] * bool(flicker)
    assert (found.get("drift", 0) - offsets).std() < 0.15


def test_a_slab_wider_than_the_detector_is_aligned_view_by_view():
    tilts, shape = np.radians(np.arange(-45, 46, 3)), (40, 10, 96)
    shifts = np.random.default_rng(7).normal(0, 2, (31, 2))
    moves = np.c_[np.cos(tilts), np.sin(tilts)]
    shifts[:, 0] -= shifts[:, 0].mean()
    shifts[:, 1] -= moves @ np.linalg.lstsq(moves, shifts[:, 1], rcond=None)[0]
    views = astra.geom_2vec(astra.create_proj_geom("parallel3d", 1, 1, 24, 40, tilts))
    vectors = views["Vectors"].copy()
    vectors[:, 3:6] -= shifts[:, 1:] * vectors[:, 6:9] + shifts[:, :1] * vectors[:, 9:]
    specks = ndimage.gaussian_filter(np.random.default_rng(8).normal(size=shape), 1.5) > 0.07
    slab = 0.5 + ndimage.gaussian_filter(1.0 * specks, 0.7)
    data = operator_for(views | {"Vectors": vectors}, grid(shape)).forward(slab)
    options = {"calibrate": "shifts", "couple_slices": True, "max_iterations": 8}
    result, _ = run(noisy(data), operator_for(views, grid((24, 10, 96))), **options)
    assert (result.calibration["shifts"] - shifts).std() < 0.2


def test_a_cone_beam_s_axis_and_drift_are_found_through_astra():
    views = astra.create_proj_geom("cone", 2, 2, 16, 32, np.arange(20) * np.pi / 10, 70, 70)
    moved = astra.geom_postalignment(views, (-1.5, 0))  # the detector, so the shadow goes up
    data = ball_chords(moved, (4, -3, 1), 4.5) + ball_chords(moved, (-5, 2, -1), 3.5)
    volume = grid((12, 28, 28))
    ids = {
        "ProjectionDataId": astra.data3d.create("-sino", views, noisy(data) + DRIFT[:20, None]),
        "ReconstructionDataId": astra.data3d.create("-vol", volume),
    }
    config = astra.astra_dict("EP_DIFF") | ids | {"option": {"Calibrate": "axis+drift"}}
    algorithm = astra.algorithm.create(config)
    astra.algorithm.run(algorithm, 20)
    found = astra.algorithm.get_plugin_object(algorithm).result.calibration
    assert found["axis"] == pytest.approx(1.5, abs=0.06)
    assert abs(found["drift"] - DRIFT[:20]).max() < 0.06


def test_tomopy_s_arguments_take_calibrate():
    tomo = noisy(chords(shifts=1.2))[:, None]
    right = astra_ep.recon(tomo, ANGLES, center=25.2, calibrate="none")
    volume = astra_ep.recon(tomo, ANGLES, calibrate="axis", calibration=(found := {}))
    assert distance(volume, right) < 0.04 and found == {"axis": pytest.approx(1.2, abs=0.05)}


@pytest.mark.parametrize("flaw", ["dark view", "blank view", "background", "drift"])
def test_no_flaw_misleads_the_axis_finder(flaw):
    data = noisy(chords(shifts=2.0))
    data[4] = {"dark view": 70, "blank view": 0}.get(flaw, data[4])
    data += {"background": 6, "drift": 3 * DRIFT[:, None]}.get(flaw, 0)
    assert Section.of(data[None]).axis(ANGLES) == pytest.approx(26, abs=0.06)


def test_the_command_makes_a_slab_and_stores_what_it_learned(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tilts, rng = np.radians(np.arange(-50, 51, 4)), np.random.default_rng(0)
    slab = 0.5 + np.kron(rng.random((3, 40)) < 0.25, np.ones((3, 3)))
    views = astra.create_proj_geom("parallel", 1, 40, tilts)
    data = operator_for(views, astra.create_vol_geom(9, 120), "strip").forward(slab)
    data = noisy(data.reshape(26, 1, 40), 0.03)
    data[9] = 0
    np.save("slab.npy", data)
    flags = "slab.npy --input attenuation --angles=-50:54 --thickness 9 -o out.h5"
    assert main(["recon", *flags.split()]) == 0
    with h5py.File("out.h5") as file:
        assert distance(file["mean"][0], slab[:, 40:80]) < 0.2
        assert [name for name in file if "calibration" in name] == ["calibration_bad_views"]
        assert list(file["calibration_bad_views"]) == [9]
    assert main(["recon", *flags.replace("-50:54", "0:180").split(), "--overwrite"]) != 0
    assert "--thickness needs" in capsys.readouterr().err
