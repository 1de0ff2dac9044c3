"""Through the real tomopy.recon, wherever TomoPy is installed."""

import inspect

import numpy as np
import pytest
import tifffile
from scan_samples import disc_image, disc_sinogram, disc_stack, half_turn, relative_error

import astra_ep

tomopy = pytest.importorskip("tomopy")

TOMO, THETA = disc_stack(5)
THETA = THETA.astype("f4")  # as TomoPy passes it on


def test_signature_begins_as_tomopys():
    theirs = list(inspect.signature(tomopy.recon).parameters.values())[:-1]
    ours = list(inspect.signature(astra_ep.recon).parameters.values())[: len(theirs)]
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


@pytest.mark.filterwarnings("ignore::astra_ep.ep.ConvergenceWarning")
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


@pytest.mark.filterwarnings("ignore::astra_ep.ep.ConvergenceWarning")
def test_init_recon_inside_a_larger_array():
    start = np.tile(disc_image(20).astype("f4"), (9, 1, 1))[2:7]
    keywords = {"algorithm": astra_ep.ep_diff, "init_recon": start, "num_iter": 2}
    expected, std = astra_ep.recon(TOMO, THETA, return_std=True, **keywords), np.zeros(start.shape)
    mean = tomopy.recon(TOMO, THETA, ncore=2, options={"std": std}, **keywords)
    np.testing.assert_allclose([mean, std], expected, atol=1e-4)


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
        ({"reg_parr": 1}, "Unknown option"),
        ({"init_recon": np.zeros((5, 9, 9))}, "init_recon"),
    ],
)
def test_bad_arguments_are_named(monkeypatch, keywords, cause):
    monkeypatch.setenv("TOMOPY_PYTHON_THREADS", "2")  # TomoPy leaves it set after an error
    with pytest.raises(ValueError, match=cause):
        tomopy.recon(TOMO, algorithm=astra_ep.ep_diff, ncore=2, **{"theta": THETA, **keywords})


@pytest.mark.parametrize(("projector", "center"), [("linear", 18.0), ("cuda", 17.4)])
def test_tomopys_astra_wrapper(projector, center):
    theta = half_turn(24)
    tomo = disc_sinogram(theta, 32, center)[:, None]
    options = {"method": "EP_DIFF", "num_iter": 100, "proj_type": projector}
    options["extra_options"] = {"MinConstraint": 0, "FilterType": "hann"}
    with pytest.warns(UserWarning, match="ignores FilterType"):
        (found,) = tomopy.recon(tomo, theta, center, algorithm=tomopy.astra, options=options)
    assert relative_error(found, disc_image(32)) < 0.2


@pytest.mark.filterwarnings("ignore::astra_ep.ep.ConvergenceWarning")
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
