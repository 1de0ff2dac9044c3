"""Paganin's filter, against waves that are propagated by Fresnel's integral."""

import numpy as np
import pytest
from scan_samples import half_turn, relative_error
from volume_tools import ball, ball_chords, parallel

import astra_ep
from astra_ep.scans import sinograms

SHAPE, VIEWS, RATIO, MU = (24, 48, 48), 30, 60, 0.002  # the last for each pixel
BEAM = {"energy": 20, "detector_distance": "20mm", "pixel_size": "2um"}
GIVEN = {"angles": 0.1 + half_turn(VIEWS), "center": 24, "input": "transmission"}
CLEAN = MU * ball_chords(parallel(SHAPE, VIEWS), (3, 0, 0), 8).swapaxes(0, 1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    down, across = np.ix_(*(np.fft.fftfreq(n, 2e-6) for n in CLEAN.shape[1:]))
    propagator = np.exp(-1j * np.pi * 1.24e-9 / 20 * 0.02 * (down**2 + across**2))
    wave = np.fft.ifft2(np.fft.fft2(np.exp(-CLEAN / 2 * (1 + 1j * RATIO))) * propagator)
    noise = np.random.default_rng(0).normal(0, 0.002, CLEAN.shape)
    np.save("fringed.npy", abs(wave) ** 2 + noise), np.save("plain.npy", np.exp(-CLEAN) + noise)


def test_the_filter_gives_the_attenuation_whatever_rows_are_read(monkeypatch):
    raw = astra_ep.read_scan("fringed.npy", **GIVEN)
    scan = astra_ep.read_scan("fringed.npy", **GIVEN, **BEAM, phase=RATIO)
    errors = [relative_error(each[:].swapaxes(0, 1), CLEAN) for each in (scan, raw)]
    assert errors[0] < 0.12 < 0.5 < errors[1] and not scan.geometry.divergent
    monkeypatch.setattr(sinograms, "_BLOCK_BYTES", 2**17)
    assert scan[13:15] == pytest.approx(scan[:][13:15], abs=1e-4)
    result, truth = astra_ep.reconstruct(scan), MU / 2 * ball(SHAPE, (3, 0, 0), 8)
    assert np.mean((abs(result.mean - truth) < 1.96 * result.std)[truth > 0]) > 0.85
    assert any("Paganin" in note for note in result.notes)


def test_a_cone_filters_as_a_shorter_parallel_beam():
    cone = {"source_distance": "30mm", "detector_distance": "60mm", "pixel_size": "6um"}
    scans = (
        astra_ep.read_scan("fringed.npy", **GIVEN, **BEAM | each, phase=RATIO)
        for each in ({}, cone)
    )
    assert next(scans)[0:24] == pytest.approx(next(scans)[0:24], abs=1e-5)


@pytest.mark.parametrize(("name", "named"), [("fringed.npy", True), ("plain.npy", False)])
def test_fringes_that_are_left_in_are_named(name, named):
    assert ("--phase" in " ".join(astra_ep.read_scan(name, **GIVEN).notes)) == named


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"phase": 9}, "--energy and --detector-distance and --pixel-size"),
        ({**BEAM, "phase": 9, "pixel_size": 2}, "needs --pixel-size"),
        ({"energy": 20}, "Give --phase"),
        ({**BEAM, "phase": -1}, "above 0"),
    ],
)
def test_what_the_filter_lacks_is_named(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        astra_ep.read_scan("fringed.npy", **GIVEN, **keywords)
