"""An earlier image helps as far as the new data agree with it."""

import astra
import numpy as np
import pytest
from flaw_tools import chords, decibels, flat_operator, noisy, picture, run

import astra_ep
from astra_ep.cli import main

FEW = np.arange(7) * np.pi / 7
PORES = np.random.default_rng(2).uniform([-13, -13, 1.2, -0.5], [13, 13, 2.2, -0.3], (26, 4))
BEFORE, HOLE = np.r_[[(0, 0, 21, 1.0)], PORES], (-5, 8, 3, 0.8)


def moved(discs, shift, degrees):
    places = (discs[:, 0] + 1j * discs[:, 1]) * np.exp(1j * np.radians(degrees)) + shift
    return np.c_[places.real, places.imag, discs[:, 2:]]


AFTER = moved(np.r_[BEFORE, [HOLE]], 1.3 - 0.8j, 2)
DATA, OPERATOR, TRUTH = noisy(chords(AFTER, FEW)), flat_operator(FEW), picture(AFTER)
CHANGE = picture(AFTER[-1:])


@pytest.fixture(scope="module")
def earlier():
    angles = np.arange(90) * np.pi / 90
    return run(noisy(chords(BEFORE, angles), 0.05), flat_operator(angles))[0]


def test_it_is_aligned_and_gives_the_change_with_its_error(earlier):
    result, alone = run(DATA, OPERATOR, reference=earlier)[0], run(DATA, OPERATOR)[0]
    assert decibels(result, TRUTH) > decibels(alone, TRUTH) + 5
    assert result.change[CHANGE > 0.7].mean() == pytest.approx(0.8, abs=0.15)
    assert np.mean(abs(result.change - CHANGE) <= 1.96 * result.change_std, where=TRUTH > 0) > 0.9
    assert alone.change is None and alone.change_std is None


def test_the_error_of_the_reference_counts(earlier):
    known, unknown = (run(DATA, OPERATOR, reference=each)[0] for each in (earlier, earlier.mean))
    assert np.allclose(known.mean, unknown.mean)
    assert known.change_std.mean() > 1.02 * unknown.change_std.mean()


def test_that_of_another_sample_does_no_harm():
    other = picture(moved(BEFORE, 0, 110) * [1, 1, 1, 1])
    (result, said), alone = run(DATA, OPERATOR, reference=other), run(DATA, OPERATOR)[0]
    assert decibels(result, TRUTH) > decibels(alone, TRUTH) - 0.3
    assert [text.split(":")[0] for text in said] == ["reference"]


@pytest.mark.parametrize("bad", [np.ones((4, 4)), np.full((48, 48), np.nan), 3.0])
def test_an_unfit_one_is_refused(bad):
    with pytest.raises(ValueError, match="reference"):
        run(DATA, OPERATOR, reference=bad)


def test_astra_takes_it_and_gives_the_change(earlier):
    grid, views = astra.create_vol_geom(48, 48), astra.create_proj_geom("parallel", 1, 48, FEW)
    names = "ReferenceDataId", "ChangeDataId"
    ids = dict(
        zip(names, (astra.data2d.create("-vol", grid, x) for x in (earlier.mean, 0)), strict=True)
    )
    projector = astra.create_projector("linear", views, grid)
    astra.OpTomo(projector).reconstruct("EP_DIFF", DATA.astype("f4"), 30, ids)
    assert astra.data2d.get(ids["ChangeDataId"])[CHANGE > 0.7].mean() > 0.6


@pytest.mark.parametrize("size", [[], ["--pixel-size", "0.5mm"]])
def test_the_command_takes_a_file_in_either_unit_and_stores_the_change(tmp_path, monkeypatch, size):
    monkeypatch.chdir(tmp_path)
    angles = np.arange(90) * np.pi / 90
    np.save("a.npy", noisy(chords(BEFORE, angles), 0.05)[:, None].repeat(2, 1))
    np.save("b.npy", DATA[:, None].repeat(2, 1))
    common = "--angles", "0:180", "--center", "24"
    assert main(["recon", "a.npy", *common, "-o", "a.h5"]) == 0
    words = ["recon", "b.npy", *common, *size, "--reference", "a.h5", "-o"]
    assert main([*words, "b.h5"]) == 0
    assert main([*words, "a.h5", "--overwrite"]) == 1
    result = astra_ep.load("b.h5")
    assert result.change[:, CHANGE > 0.7].mean() == pytest.approx(1.6 if size else 0.8, rel=0.2)
    assert (result.change_std[:, TRUTH > 0] > 0).all()
