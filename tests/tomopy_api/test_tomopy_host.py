"""Through the real tomopy.recon, wherever TomoPy is installed."""

import functools
import inspect
import threading
from concurrent.futures import ThreadPoolExecutor

import astra
import numpy as np
import pytest
import tifffile
from scan_samples import disc_image, disc_sinogram, disc_stack, half_turn, relative_error

import astra_ep

tomopy = pytest.importorskip("tomopy")

TOMO, THETA = disc_stack(5)
THETA = THETA.astype("f4")  # as TomoPy passes it on


@pytest.fixture(autouse=True)
def thread_count(monkeypatch):
    """TomoPy leaves this set after an error, and after calls side by side."""
    monkeypatch.setenv("TOMOPY_PYTHON_THREADS", "2")


def test_signature_begins_as_tomopys():
    theirs = list(inspect.signature(tomopy.recon).parameters.values())[:-1]
    ours = list(inspect.signature(astra_ep.recon).parameters.values())[: len(theirs)]
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


@pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")
@pytest.mark.parametrize("name", ["ep_int", "ep_sparse", "ep_bin", "ep_diff"])
@pytest.mark.parametrize(("ncore", "nchunk"), [(1, None), (2, 2), (0, None), (2, 0)])
def test_callables_equal_recon(name, ncore, nchunk):
    keywords = {"algorithm": getattr(astra_ep, name), "num_gridx": 22, "num_iter": 4}
    centers, std = 10 + np.arange(5) / 8, np.zeros((5, 22, 20))
    mean = tomopy.recon(TOMO, THETA, centers, ncore=ncore, nchunk=nchunk, std=std, **keywords)
    expected = astra_ep.recon(TOMO, THETA, centers, return_std=True, **keywords)
    np.testing.assert_allclose([mean, std], expected, atol=1e-4)


def test_recovers_what_tomopy_projected():
    truth, theta = disc_image(32)[None].astype("f4"), half_turn(24)
    tomo = tomopy.project(truth, theta, center=26.3)
    keywords = {"center": 26.3, "num_gridx": 32, "num_gridy": 32}
    found = tomopy.recon(tomo, theta, algorithm=astra_ep.ep_diff, **keywords)
    sirt = tomopy.recon(tomo, theta, algorithm="sirt", num_iter=200, **keywords)
    assert relative_error(found, truth) < 0.15 and relative_error(found, sirt) < 0.15


@pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")
def test_init_recon_inside_a_larger_array():
    start = np.tile(disc_image(20).astype("f4"), (9, 1, 1))[2:7]
    keywords = {"algorithm": astra_ep.ep_diff, "init_recon": start, "num_iter": 2}
    expected, std = astra_ep.recon(TOMO, THETA, return_std=True, **keywords), np.zeros(start.shape)
    mean = tomopy.recon(TOMO, THETA, ncore=2, options={"std": std}, **keywords)
    np.testing.assert_allclose([mean, std], expected, atol=1e-4)


@pytest.mark.parametrize("block", [slice(0, 3), slice(2, 5), slice(1, 4)])
@pytest.mark.parametrize(("ncore", "nchunk"), [(1, None), (1, 1), (2, None), (2, 0)])
def test_block_by_block_fills_the_block_without_seams_and_nothing_else(block, ncore, nchunk):
    tomo, center = np.ascontiguousarray(TOMO.swapaxes(0, 1), "f4"), np.full(5, 10, "f4")
    mean, std = np.full((5, 20, 20), 7, "f4"), np.full((5, 20, 20), 7, "f4")
    arguments = tomo[block], THETA, center[block], True, astra_ep.ep_diff, mean[block]
    tomopy.recon(*arguments, ncore, nchunk, std=std[block])
    expected = np.full((2, 5, 20, 20), 7, "f4")
    expected[:, block] = astra_ep.recon(TOMO[:, block], THETA, return_std=True)
    np.testing.assert_allclose([mean, std], expected, atol=1e-4)


def test_two_calls_side_by_side_keep_to_their_blocks():
    mean, blocks = np.zeros((5, 20, 20), "f4"), [slice(0, 2), slice(2, 5)]
    both = threading.Barrier(2)

    def reconstruct(block):
        def meet(record, image):
            if not met:
                met.append(both.wait(60))

        met, algorithm = [], functools.partial(astra_ep.ep_diff, callback=meet)
        tomopy.recon(TOMO[:, block], THETA, None, False, algorithm, mean[block], 1, 1)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(reconstruct, blocks))
    for block in blocks:
        np.testing.assert_allclose(mean[block], astra_ep.recon(TOMO[:, block], THETA), atol=1e-4)


def test_a_function_around_ours_gets_each_chunks_result():
    def doubled(tomo, center, recon, theta, **keywords):
        astra_ep.ep_diff(tomo, center, recon, theta, **keywords)
        recon *= 2

    std = np.zeros((5, 20, 20))
    mean = tomopy.recon(TOMO, THETA, algorithm=doubled, ncore=2, std=std)
    for chunk in (slice(0, 3), slice(3, 5)):
        expected = astra_ep.recon(TOMO[:, chunk], THETA, return_std=True)
        np.testing.assert_allclose([mean[chunk] / 2, std[chunk]], expected, atol=1e-4)


def test_lost_slice_is_named_by_its_place_in_the_volume():
    tomo = TOMO.copy()
    tomo[:, 3] = np.nan
    with pytest.warns(RuntimeWarning, match="Slice 3 could not"):
        found = tomopy.recon(tomo, THETA, algorithm=astra_ep.ep_diff, ncore=2, nchunk=1)
    assert np.isnan(found).any((1, 2)).tolist() == [False, False, False, True, False]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"theta": np.degrees(THETA)}, "theta"),
        ({"std": np.zeros((3, 20, 20))}, "std"),
        ({"std": np.zeros((5, 20, 20)), "accelerated": True}, "Leave out accelerated"),
        ({"calibration": {}, "accelerated": True}, "Leave out accelerated"),
        ({"tomo": TOMO * np.nan}, "Slices 0-4 could not"),
        ({"reg_parr": 1}, "Unknown option"),
        ({"init_recon": np.zeros((5, 9, 9))}, "init_recon"),
    ],
)
def test_bad_arguments_are_named(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        tomopy.recon(
            algorithm=astra_ep.ep_diff, ncore=2, **{"tomo": TOMO, "theta": THETA, **keywords}
        )


@pytest.mark.parametrize("projector", ["linear", "line", "strip", "cuda"])
def test_tomopys_astra_wrapper_converges_about_the_exact_axis(projector):
    theta, centers = half_turn(12).astype("f4"), [9.45, 7.55]
    tomo = np.array([disc_sinogram(theta, 16, center) for center in centers], "f4")
    given, options = tomo.copy(), {"method": "EP_DIFF", "proj_type": projector}
    options["extra_options"] = {"bounds": (0, np.inf), "NoiseStd": 0.2, "FilterType": "hann"}
    with pytest.warns(UserWarning, match="ignores FilterType"):
        found = tomopy.recon(tomo, theta, centers, True, tomopy.astra, ncore=2, options=options)
    assert np.array_equal(tomo, given)
    for image, sinogram, center in zip(found, tomo, np.float32(centers), strict=True):
        views = astra.create_proj_geom("parallel", 1, 16, theta)
        views = astra.geom_postalignment(views, 8 - float(center))
        exact = astra.create_projector(projector, views, astra.create_vol_geom(16))
        expected = astra_ep.reconstruct(sinogram, exact, bounds=(0, np.inf), noise_std=0.2)
        assert expected.converged and relative_error(image, disc_image(16)) < 0.2
        assert relative_error(image, expected.mean) < 0.005


@pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")
def test_every_keyword_of_tomopys_algorithms_is_taken():
    from tomopy.recon.algorithm import allowed_accelerated_kwargs, allowed_recon_kwargs

    tables = [*allowed_recon_kwargs.values(), *allowed_accelerated_kwargs.values()]
    theirs = {name for names in tables for name in names} - {"num_gridx", "num_gridy", "num_iter"}
    keywords = {"algorithm": astra_ep.ep_diff, "num_iter": 2, "ncore": 1}
    with pytest.warns(UserWarning, match="ignores") as caught:
        found = tomopy.recon(TOMO[:, :1], THETA, **keywords, **dict.fromkeys(theirs, 1))
    assert len(theirs) > 10 and all(name in str(caught[0].message) for name in theirs)
    assert np.array_equal(found, tomopy.recon(TOMO[:, :1], THETA, **keywords))


@pytest.mark.skipif(not hasattr(tifffile, "imsave"), reason="TomoPy needs an older tifffile")
def test_write_center_shows_the_axis(tmp_path):
    tomo, theta = disc_stack(1, center=10.5)
    with pytest.warns(UserWarning, match="ignores filter_name"):
        tomopy.write_center(tomo, theta, tmp_path, (9.5, 12, 1), algorithm=astra_ep.ep_diff)
    errors = {
        path.stem: relative_error(tifffile.imread(path), disc_image(20))
        for path in tmp_path.glob("*.tif*")
    }
    assert len(errors) == 3 and min(errors, key=errors.get) == "10.50" and errors["10.50"] < 0.2
