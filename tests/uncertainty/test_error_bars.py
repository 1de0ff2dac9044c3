"""The three kinds of error bar, and the field of view."""

import numpy as np
import pytest
from core_tools import rms, scan, solver
from flaw_tools import flat_operator
from scipy import ndimage

from astra_ep import parallel_matrix, reconstruct
from astra_ep.phantoms import binary_clusters, disc, grey_clusters, shepp_logan
from astra_ep.uncertainty.labels import filled_share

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


def dense_scan(seed):
    """Return a scan of even materials whose operator knows that its views are dense."""
    sinogram, _, truth = scan(grey_clusters(3 * SIZE, 4, seed), 3, views=70, noise=0.02)
    return sinogram, flat_operator(np.arange(70) * np.pi / 70 + 0.05, SIZE, SIZE), truth


def test_a_dense_scan_is_corrected_under_any_error_bars_within_its_bounds():
    gains = []
    for seed in range(4):
        (sinogram, operator, truth), seen = dense_scan(seed), []
        given = {"bounds": (0, 0.9), "callback": lambda _, image, to=seen: to.append(image)}
        found, bare = (
            reconstruct(sinogram, operator, **given, error_bars=x) for x in (None, "none")
        )
        gains.append(rms(seen[-1] - truth) / rms(found.mean - truth))
        assert found.mean.sum() == pytest.approx(seen[-1].sum(), rel=0.01)
        assert found.mean.min() >= 0 and float(found.mean.max()) <= 0.9
        assert np.array_equal(found.mean, bare.mean)
        assert all("correction: " in " ".join(each.notes) for each in (found, bare))
    assert np.mean(gains) > 1.01


@pytest.mark.parametrize("keywords", [{"pair_prior": "laplacian"}, {"algorithm": "EP_BIN"}, None])
def test_other_priors_and_few_views_are_not_corrected(keywords):
    seen, given = [], dense_scan(0)[:2] if keywords else (SINOGRAM, MATRIX)
    shown = {"shape": TRUTH.shape, "callback": lambda _, image: seen.append(image)}
    assert np.array_equal(reconstruct(*given, **shown, **keywords or {}).mean, seen[-1])


def shapes(seed):
    return grey_clusters(144, 4, seed)


def texture(seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(144, 144)), 2.5)
    return (0.6 + 0.2 * field / field.std()).clip(0) * disc(144)


@pytest.mark.parametrize(
    ("picture", "views", "arc", "least"),
    [(shapes, 16, np.pi / 3, 0.92), (shapes, 3, np.pi, 0.78), (texture, 14, np.pi, 0.88)],
    ids=["a wedge", "three views", "texture"],
)
def test_error_bars_hold_where_the_posteriors_fail(picture, views, arc, least):
    pixels, own, blocks = [], [], []
    for seed in range(24 if views == 3 else 3):  # scans from three views differ the most
        sinogram, matrix, truth = scan(picture(seed), 3, views, 0.005, arc)
        found, plain = (run(sinogram, matrix, error_bars=kind) for kind in (None, "posterior"))
        miss, inside = found.mean - truth, truth > 0.02
        assert np.array_equal(found.mean, plain.mean)
        pixels.append((miss[inside], found.std[inside]))
        own.append(abs(miss[inside]) < 1.96 * plain.std[inside])
        for row, column in np.ndindex(4, 4):
            block = np.zeros((SIZE, SIZE), bool)
            block[8 + 8 * row :, 8 + 8 * column :][:8, :8] = True
            blocks.append(miss[block].mean() / found.region(block)[1])
    miss, std = np.concatenate(pixels, 1)
    assert np.mean(abs(miss) < 1.96 * std) > least > np.concatenate(own).mean() + 0.09
    assert 0.7 < rms(std) / rms(miss) < 1.8
    assert 0.4 < rms(blocks) < (2.3 if views == 3 else 2)  # three views misplace whole shapes


def test_the_whole_objects_mean_holds_and_is_known_far_better_than_a_pixel(default):
    average, std = default.region(disc(SIZE))
    true = TRUTH.sum() / disc(SIZE).sum()  # the mask cuts a few pixels of the rim off
    assert abs(average - true) < 2 * std < 0.06 * rms(default.std[disc(SIZE)])


def test_labels_are_wrong_as_often_as_they_say_and_fractions_hold():
    wrong, expected, misses = 0, 0, []
    for seed in range(5):
        sinogram, matrix, truth = scan(binary_clusters(144, 5, seed), 3, 6, 0.02, 2.2)
        found = run(sinogram, matrix, algorithm="EP_BIN", grey_levels=[0, 1], outline=False)
        np.testing.assert_allclose(found.probabilities.sum(0), 1, atol=1e-6)
        wrong += np.sum(found.labels != (truth > 0.5))
        expected += np.sum(1 - found.probabilities.max(0))
        share, std = found.fraction(1)
        assert share + found.fraction(0)[0] == pytest.approx(1) and std < 0.04
        misses.append((share - (truth[disc(SIZE)] > 0.5).mean()) / std)
    assert 0.6 < expected / wrong < 1.7 and rms(misses) < 1.6
    assert found.fraction(0, ~disc(SIZE)) == (1, 0)
    with pytest.raises(ValueError, match=r"label: .*from 0 to 1, got 2"):
        found.fraction(2)


def spots(seed, levels, top_cut=1):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(144, 144)), 6)
    cuts = field.std() * np.linspace(top_cut, 0, len(levels) - 1)[::-1]
    return np.array(levels, float)[np.digitize(field, cuts)] * disc(144)


@pytest.mark.parametrize(("levels", "views"), [([0, 1], 3), ([0, 0.5, 1], 4)])
def test_a_porosity_holds_where_few_views_leave_broad_areas_grey(levels, views):
    errors, stds, of_labels = [], [], []
    for seed in range(5):
        sinogram, matrix, truth = scan(spots(seed, levels), 3, views, 0.005)
        found = run(sinogram, matrix, algorithm="EP_BIN", grey_levels=levels)
        (share, std), true = found.fraction(0), (truth[disc(SIZE)] < levels[1] / 2).mean()
        errors.append(share - true)
        of_labels.append(found.probabilities[0][disc(SIZE)].mean() - true)
        stds.append(std)
    assert (0.2 if len(levels) == 2 else 0.1) < max(abs(np.divide(errors, stds))) < 1.96
    assert len(levels) > 2 or rms(errors) < 0.7 * rms(of_labels)


def test_labels_that_hold_the_noise_at_its_ceiling_are_wrong_as_often_as_they_say():
    wrong, expected = 0, 0
    for seed in (0, 2, 3, 5):  # on the others the noise stays below it
        sinogram, matrix, truth = scan(spots(seed, [0, 1], seed % 2), 3, 3, 0.005)
        found = run(sinogram, matrix, algorithm="EP_BIN", grey_levels=[0, 1])
        assert any(note.startswith("noise_std: it was kept at") for note in found.notes)
        wrong += np.sum(found.labels != (truth > 0.5))
        expected += np.sum(1 - found.probabilities.max(0))
    assert 0.7 < expected / wrong < 1.4


def test_pixels_between_two_levels_count_towards_both():
    mean = np.array([-1, 0.02, 0.5, 0.99, 2, 3.5])
    shares = [filled_share([0, 1, 3], label, mean) for label in range(3)]
    np.testing.assert_allclose(shares, np.array([2.5, 2, 1.5]) / 6)


def test_grey_levels_do_not_empty_an_image_from_few_views():
    sinogram, matrix, truth = scan(spots(1, [0, 1]), 3, views=6, noise=0.01)
    found = run(sinogram, matrix, algorithm="EP_BIN", grey_levels=[0, 1])
    assert found.converged and rms(found.mean - truth) < 0.3 * rms(truth)


def test_priors_that_the_network_does_not_know_keep_their_own_error_bars_and_say_so(default):
    found, plain = (
        run(iterations=3, pair_prior="spike-slab", error_bars=kind) for kind in (None, "posterior")
    )
    np.testing.assert_allclose(found.std, plain.std)
    told = [any("not calibrated" in note for note in each.notes) for each in (found, default)]
    assert told == [True, False]
    with pytest.raises(ValueError, match="EP_BIN"):
        default.fraction(0)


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
    assert 0.7 < rms(cut_off.std[middle]) / rms(unchecked.std[middle]) < 2  # by the shared offset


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
