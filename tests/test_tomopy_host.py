"""Through the real tomopy.recon, wherever TomoPy is installed."""

import inspect

import numpy as np
import pytest
from scan_samples import disc_image, disc_sinogram, disc_stack, half_turn, relative_error

import astra_ep

tomopy = pytest.importorskip("tomopy")

TOMO, THETA = disc_stack(5)
THETA = THETA.astype("f4")  # as TomoPy passes it on


def test_signature_begins_as_tomopys():
    theirs = list(inspect.signature(tomopy.recon).parameters.values())[:-1]
    ours = list(inspect.signature(astra_ep.recon).parameters.values())[: len(theirs)]
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


@pytest.mark.filterwarnings("ignore::astra_ep.loop.ConvergenceWarning")
@pytest.mark.parametrize("name", ["ep_int", "ep_sparse", "ep_bin", "ep_diff"])
@pytest.mark.parametrize(("ncore", "nchunk"), [(1, None), (2, 2), (3, None)])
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


@pytest.mark.filterwarnings("ignore::astra_ep.loop.ConvergenceWarning")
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
    options["extra_options"] = {"Strength": 1.0}
    (found,) = tomopy.recon(tomo, theta, center, algorithm=tomopy.astra, options=options)
    assert relative_error(found, disc_image(32)) < 0.2
