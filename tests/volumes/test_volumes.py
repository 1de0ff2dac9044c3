"""`reconstruct` on volumes: every prior and geometry, the result, and which slices are joined."""

import pickle

import astra
import numpy as np
import pytest
from flaw_tools import chords, noisy
from volume_tools import ball, ball_chords, blobs, grid, parallel, psnr, scanned, turned

from astra_ep import priors, reconstruct
from astra_ep.geometry import operator_for
from astra_ep.volumes.likeness import alike_links

SHAPE = 10, 28, 28
TRUTH = blobs(SHAPE, size=4)
DATA, OPERATOR = scanned(TRUTH, noise=0.5)


@pytest.fixture(scope="module")
def result():
    return reconstruct(DATA, OPERATOR)


def test_joined_slices_beat_independent_ones(result):
    apart = reconstruct(DATA, OPERATOR, couple_slices=False)
    assert result.converged and result.engine == "scalable"
    assert psnr(result.mean, TRUTH) > psnr(apart.mean, TRUTH) + 1
    assert result.parameters["noise_std"] == pytest.approx(0.5, rel=0.1)
    inside = TRUTH > 0
    assert np.mean(abs(result.mean - TRUTH)[inside] < 1.96 * result.std[inside]) > 0.85


def test_a_projector_and_its_optomo_give_the_same_and_no_input_changes(result):
    projector, data = (
        astra.create_projector("cuda3d", parallel(SHAPE), grid(SHAPE)),
        DATA.astype("f4"),
    )
    data.flags.writeable = False
    for operator in (projector, astra.OpTomo(projector)):
        np.testing.assert_allclose(reconstruct(data.ravel(), operator).mean, result.mean, atol=0.01)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_do_not_matter(result, factor):
    found = reconstruct(DATA * factor, OPERATOR)
    assert psnr(found.mean / factor, result.mean) > 45 and psnr(found.std / factor, result.std) > 45


@pytest.mark.parametrize(
    ("algorithm", "options", "least"),
    [
        ("EP_INT", {}, 17),
        ("EP_SPARSE", {}, 17),
        ("EP_BIN", {}, 21),
        ("EP_BIN", {"grey_levels": [0, 1]}, 21),
        ("EP_DIFF", {"pair_prior": "spike-slab", "noise_std": 0.5}, 17),
        ("EP_DIFF", {"pair_prior": priors.FittedPrior.fit(TRUTH), "noise_std": 0.5}, 17),
        ("EP_INT", {"pixel_prior": priors.Levels((0, 1)), "noise_std": 0.5}, 16),
    ],
)
def test_every_prior(algorithm, options, least):
    found = reconstruct(DATA, OPERATOR, algorithm, iterations=40, **options)
    assert found.engine == "scalable" and psnr(found.mean, TRUTH) > least and (found.std > 0).all()
    if algorithm == "EP_BIN":
        assert found.parameters["grey_levels"] == pytest.approx([0, 1], abs=0.06)
        assert np.mean((found.labels != TRUTH)[TRUTH % 1 == 0]) < 0.005
        assert found.probabilities.shape == (2, *SHAPE) and found[3].labels.shape == SHAPE[1:]


@pytest.mark.parametrize(
    "views",
    [
        parallel(SHAPE, 12, 0.5, 22),
        parallel(SHAPE, 12, 2, 6),
        astra.geom_postalignment(parallel(SHAPE, 12, 1, 12), (0.7, 0.3)),
        turned(parallel((28, 28, 28), 12), (np.pi / 2, 0, 0)),
        turned(parallel((24, 28, 28), 12), (0.4, 0, 0)),
    ],
    ids=["thin rows", "thick rows", "shifted", "about y", "tilted"],
)
@pytest.mark.parametrize("couple_slices", [None, False])
def test_a_ball_appears_in_any_parallel_geometry(views, couple_slices):
    data = np.random.default_rng(0).normal(ball_chords(views, (3, -4, 0.5), 4), 0.1)
    found = reconstruct(
        data, operator_for(views, grid(SHAPE)), couple_slices=couple_slices, iterations=20
    )
    thick = views.get("DetectorSpacingY") == 2 and couple_slices is False
    assert psnr(found.mean, ball(SHAPE, (3, -4, 0.5), 4)) > (20 if thick else 26)
    assert found.samples(1).shape == (1, *SHAPE)


def test_without_coupling_no_prior_reaches_an_unseen_slice():
    views = parallel(SHAPE, 12, 1, 8)
    data, operator = scanned(np.repeat(TRUTH[:1], 10, 0), views)
    joined, apart = (
        reconstruct(data, operator, couple_slices=each, iterations=15) for each in (None, False)
    )
    assert psnr(joined.mean[0], TRUTH[0]) > 15 > 8 > psnr(apart.mean[0], TRUTH[0])


def test_samples_and_regions_agree_with_the_error_bars(result):
    draws, region = result.samples(24, seed=1) - result.mean, np.zeros(SHAPE, bool)
    assert np.mean((draws / result.std) ** 2) == pytest.approx(1, abs=0.25)
    region[3:6, 10:16, 10:16] = True
    average, spread = result.region(region)
    assert abs(average - result.mean[region].mean()) < 3 * spread
    assert 0.3 * spread < draws[:, region].mean(1).std() < 1.4 * spread


def test_plot_pickle_and_callback(result):
    titles = [axis.get_title() for axis in result.plot().axes]
    assert {"mean, slice 4", "row 14", "column 14", "standard deviation, slice 4"} <= set(titles)
    copy = pickle.loads(pickle.dumps(result))
    assert np.array_equal(copy.std, result.std) and np.array_equal(copy[2].mean, result.mean[2])
    for couple_slices in (True, False):
        seen = []
        found = reconstruct(
            DATA,
            OPERATOR,
            iterations=2,
            couple_slices=couple_slices,
            threads=1,
            callback=lambda _, mean, seen=seen: seen.append(mean),
        )
        np.testing.assert_allclose(seen[-1], found.mean, atol=1e-6)


def test_unrelated_slices_are_as_good_as_alone():
    truth = np.array([blobs((1, 28, 28), seed)[0] for seed in range(5)])
    found, alone = (reconstruct(*scanned(truth), couple_slices=each) for each in (None, False))
    assert np.array_equal(found.mean, alone.mean) and "break before slices 1-4" in found.notes[0]
    assert not np.allclose(reconstruct(*scanned(truth), couple_slices=True).mean, alone.mean)


@pytest.mark.parametrize("fault", ["lost", "empty", "noisy", "bright"])
def test_a_bad_slice_does_not_spoil_the_others(result, fault):
    data, others = DATA.copy(), np.arange(10) != 4
    noise = np.random.default_rng(1).normal(0, 20, DATA[4].shape)
    data[4] = {"lost": np.nan, "empty": 0, "noisy": DATA[4] + noise, "bright": 50 * DATA[4]}[fault]
    with pytest.warns(UserWarning, match="Slice 4 could not") if fault == "lost" else np.errstate():
        found = reconstruct(data, OPERATOR)
    assert psnr(found.mean[others], TRUTH[others]) > psnr(result.mean[others], TRUTH[others]) - 1.2
    assert (
        (found.status, found[4] is None) == ("incomplete", True)
        if fault == "lost"
        else found.converged
    )


def test_what_real_scans_add_does_not_part_their_slices():
    rng, data = np.random.default_rng(0), np.pad(DATA, ((4, 0), (0, 0), (0, 0)))
    data[:4] = rng.normal(0, 0.5, data[:4].shape)  # air above the object
    data += rng.normal(0, 0.3, (14, 1, 28))  # rings
    data[rng.random(data.shape) < 0.005] = 300  # zingers
    data[6, :, 9], data[8, 3] = 0, np.nan
    assert all(alike_links(data))


def test_a_part_that_begins_within_a_faint_one_is_joined_to_it_and_a_stranger_is_not():
    faint, strong, other = (
        chords([disc]) for disc in ((-6, 2, 10, 0.4), (8, 7, 7, 0.75), (9, -12, 6, 1.0))
    )
    assert alike_links(noisy(np.array([faint, 1.3 * faint + strong, other]))) == [True, False]


@pytest.mark.parametrize(
    "options", [{"engine": "exact"}, {"noise_std": 0}, {"bounds": (0, 1), "preset": "paper"}]
)
def test_options_for_slices_keep_them_apart_and_say_so(options):
    data, operator = scanned(TRUTH[:2, 8:20, 8:20])
    found = reconstruct(data, operator, iterations=2, **options)
    assert "the slices are independent" in found.notes[0]


def test_the_dense_engine_agrees_on_a_small_volume():
    truth = blobs((4, 10, 10), size=2)
    lean, dense = (
        reconstruct(*scanned(truth, noise=0.1), engine=each, couple_slices=True)
        for each in ("lean", "dense")
    )
    assert psnr(lean.mean, dense.mean) > psnr(dense.mean, truth) + 6


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.swapaxes(0, 1)[:, :9], {}, r"expected \(rows, views, columns\)"),
        (DATA, {"mask": np.zeros(SHAPE)}, "mask: it is empty"),
        (DATA, {"mask": np.ones((10, 28))}, "mask has shape"),
        (DATA, {"bounds": (None, TRUTH - 1)}, "^bounds: expected min <= max"),
        (DATA, {"memory_budget": 1e-4, "couple_slices": True}, "^memory_budget: the thinnest"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(data, OPERATOR, **options)
