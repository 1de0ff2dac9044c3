"""The three kinds of error bar, and the field of view."""

import numpy as np
import pytest
from core_tools import rms, scan, solver

from astra_ep import parallel_matrix
from astra_ep.phantoms import disc, grey_clusters, shepp_logan
from astra_ep.priors import Adaptive
from astra_ep.priors.learned import cells

SIZE = 48
SINOGRAM, MATRIX, TRUTH = scan(grey_clusters(3 * SIZE, 4), 3, views=16, noise=0.01)


def run(sinogram=SINOGRAM, matrix=MATRIX, iterations=0, **keywords):
    return solver(sinogram, matrix, **{"mask": disc(SIZE), "engine": "scalable"} | keywords).run(
        iterations
    )


@pytest.fixture(scope="module")
def default():
    return run()


def test_error_bars_cover_the_error(default):
    miss, std = (default.mean - TRUTH)[TRUTH > 0.02], default.std[TRUTH > 0.02]
    assert np.mean(abs(miss) < 1.96 * std) > 0.88
    assert 0.6 < rms(std) / rms(miss) < 1.6


def test_calibration_scales_the_posterior_and_adds_to_it_as_documented():
    seen = {}

    class Watched(Adaptive):
        def log_gains(self, features, context):
            seen.update(gains=super().log_gains(features, context), unit=context.scales.pixel_noise)
            return seen["gains"]

    calibrated, posterior = (
        run(iterations=4, engine="exact", pair_prior=Watched(), error_bars=kind)
        for kind in ("calibrated", "posterior")
    )
    factor, unresolved = cells.calibration(seen["gains"][-2:, disc(SIZE)], seen["unit"])
    scaled = 0.35 * factor * posterior.std[disc(SIZE)] ** 2
    floor = 0.5 * np.average(scaled, weights=np.sqrt(posterior.mean[disc(SIZE)]))
    np.testing.assert_allclose(calibrated.std[disc(SIZE)] ** 2, scaled + unresolved + floor, 0.01)


def test_samples_and_regions_carry_the_reported_error(default):
    samples, patch = default.samples(160), np.pad(np.ones((6, 6), bool), 21)
    assert rms(samples.std(0)) == pytest.approx(rms(default.std), rel=0.08)
    assert samples[:, patch].mean(1).std() == pytest.approx(default.region(patch)[1], rel=0.2)


def test_no_error_bars_leave_the_image_as_it_is(default):
    result = run(error_bars="none")
    assert np.array_equal(result.mean, default.mean) and np.isnan(result.std).all()
    for ask in (result.samples, lambda: result.region(disc(SIZE))):
        with pytest.raises(ValueError, match=r"error_bars.*'none'"):
            ask()


def test_error_bars_grow_at_the_edges_that_a_wedge_hides():
    round_object = np.pad(disc(96), 24) * 1.0
    result = run(*scan(round_object, 3, views=20, noise=0.01, arc=np.pi / 2)[:2])
    rows, columns = np.mgrid[:SIZE, :SIZE] - (SIZE - 1) / 2
    rim = abs(np.hypot(rows, columns) - 16) < 1.5
    # Views from 0 to 90 degrees graze the rim at the upper right and the lower left.
    hidden, grazed = rim & (rows * columns > 60), rim & (rows * columns < -60)
    assert rms(result.std[hidden]) > 1.1 * rms(result.std[grazed])


ANGLES = np.arange(8) * np.pi / 8
NARROW = parallel_matrix(SIZE, ANGLES, 28)
CUT_OFF = (NARROW @ shepp_logan(SIZE).ravel()).reshape(8, 28)


def test_a_grid_as_narrow_as_the_detector_is_warned_of():
    with pytest.warns(UserWarning, match="wider than the detector.*1.5 times as wide") as said:
        result = solver(CUT_OFF, parallel_matrix(28, ANGLES), error_bars="posterior").run(2)
    assert str(said[0].message) in result.notes


def test_error_bars_widen_outside_the_field_of_view_and_say_so():
    with pytest.warns(UserWarning, match="Error bars are widened") as said:
        cut_off = run(CUT_OFF, NARROW, 8)
    unchecked = run(CUT_OFF.ravel(), NARROW, 8)
    assert len(said) == 1 and "1.5 times" not in str(said[0].message)
    assert any("not checked" in note for note in unchecked.notes)
    outside, middle = disc(SIZE) & ~np.pad(disc(32), 8), np.pad(disc(16), 16)
    assert rms(cut_off.std[outside]) > 1.2 * rms(unchecked.std[outside])
    assert rms(cut_off.std[middle]) == pytest.approx(rms(unchecked.std[middle]), rel=0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keywords", [{"error_bars": "posterior"}, {"preset": "paper"}])
def test_posterior_error_bars_get_nothing_added(keywords):
    keywords = keywords | {"algorithm": "EP_INT", "engine": "exact", "noise_std": 9.0}
    shaped, flat = (run(data, NARROW, 2, **keywords) for data in (CUT_OFF, CUT_OFF.ravel()))
    np.testing.assert_allclose(shaped.std, flat.std)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("columns", "wide"), [(48, False), (36, True)])
def test_an_object_that_only_touches_the_edge_of_the_field_fits(seed, columns, wide):
    fine = disc(144) * 1.0 if seed == 5 else grey_clusters(144, 4, seed)
    sinogram = scan(fine, 3, views=16, noise=0.01, seed=seed)[0][:, (48 - columns) // 2 :][
        :, :columns
    ]
    said = []
    solver(
        sinogram,
        parallel_matrix(SIZE, np.arange(16) * np.pi / 16 + 0.05, columns),
        warn=said.append,
    )
    assert bool(said) == wide
