"""Paganin's filter, against waves that are propagated by Fresnel's integral."""

import numpy as np
import pytest
from scan_samples import half_turn, relative_error
from scipy import fft
from volume_tools import ball, ball_chords, count_budget_in_slices, parallel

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


def inclusion_scanned(ratio_inside):
    """A rod with a denser ball, whose fringes are those of another material, and much noise."""
    shape, length = (16, 64, 64), 3.0
    views, spread = parallel(shape, 60), (2 * np.sin(np.pi * np.arange(64) / 128)) ** 2
    rod, core = (ball_chords(views, (0, 0, 0), radius).swapaxes(0, 1) for radius in (26, 6))
    spread = length**2 * (spread + (2 * np.sin(np.pi * np.arange(16) / 32))[:, None] ** 2)
    rod, both = np.exp(-0.001 * rod), np.exp(-0.001 * (rod + core))
    waves = (fft.dctn(each, axes=(1, 2)) for each in (rod, both - rod))
    waves = next(waves) * (1 + spread) + next(waves) * (1 + ratio_inside * spread)
    passed = fft.idctn(waves, axes=(1, 2))
    np.save("rod.npy", np.random.default_rng(0).normal(passed, 0.008))
    ratio = (length * 2e-6) ** 2 * 4 * np.pi / (1.24e-9 / 20 * 0.02)
    given = GIVEN | {"angles": 0.1 + half_turn(60), "center": 32, "phase": ratio}
    truth = 0.0005 * (ball(shape, (0, 0, 0), 26) + ball(shape, (0, 0, 0), 6))
    return astra_ep.read_scan("rod.npy", **given, **BEAM), truth, ball(shape, (0, 0, 0), 9) > 0.5


def test_the_error_bars_span_what_the_filter_blurs_of_another_material():
    scan, truth, near = inclusion_scanned(0.1)
    told, untold = (astra_ep.reconstruct(scan, **each) for each in ({}, {"smoothing": 1e-3}))
    covered = [np.mean((abs(x.mean - truth) < 1.96 * x.std)[near]) for x in (told, untold)]
    assert covered[0] > 0.65 and covered[1] < 0.2


def test_noise_that_the_filter_has_smoothed_passes_for_no_flaw():
    scan, truth, _ = inclusion_scanned(1)
    result = astra_ep.reconstruct(scan)
    error, std = (result.mean - truth)[truth > 0], result.std[truth > 0]
    assert not result.calibration and np.mean(abs(error) < 1.96 * std) > 0.9
    assert np.linalg.norm(std) < 2.7 * np.linalg.norm(error)


@pytest.mark.parametrize("part", [{"box": (slice(26, 38),) * 2}, {"memory_budget": 12}])
def test_nor_does_it_in_the_rough_run_of_a_box_or_the_survey_of_slabs(part, monkeypatch):
    if "memory_budget" in part:
        count_budget_in_slices(monkeypatch)
    assert not astra_ep.reconstruct(inclusion_scanned(1)[0], **part).calibration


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
