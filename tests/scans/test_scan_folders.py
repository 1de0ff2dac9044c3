"""Folders of frames: what is taken for what, in which order, and what is said of the rest."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scan_samples import detector, disc_stack, garble, understood

from astra_ep.scans.series import find_series, spacing

INTEGRALS = disc_stack(2, views=12)[0] / 20
COUNTS, FLATS, DARKS = detector(INTEGRALS)
OTHER = detector(0.8 * INTEGRALS[::-1, :, ::-1])[0]
DEGREES = np.arange(12) * 15.0


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s").mkdir()


def write(pattern, frames, numbers=None):
    for number, frame in zip(numbers or range(len(frames)), frames, strict=True):
        tifffile.imwrite(f"s/{pattern.format(number)}.tif", frame)


def read(*flags, scan="s"):
    return understood(scan, "--angles", "0:180", *flags)


@pytest.mark.parametrize(
    ("views", "flats", "darks"),
    [
        ("s_0000_{:04}", "sbak_{:04}_0012", "sdrk_{:04}"),
        ("SAMPLE_T_{:04}", "BG__BEFORE_{:02}", "DF__BEFORE_{:02}"),
        ("scan_{:06}", "io{:06}", "di{:06}"),
        ("scanProj{:04}", "scanFlat{:02}", "scanDark{:02}"),
        ("tomoproj{}", "tomoflat{}", "tomodark{}"),
        ("oak{:04}", "refHST{:04}", "darkend{:04}"),
        ("white_oak_{}", "flat_{}", "dark_{}"),
        ("dark_rye_{}", "dark_rye_flat_{}", "dark_rye_dark_{}"),
        ("dark_rye_{}", "flats-{}", "dark{}"),
        ("flat_fish_{}", "flat_{}", "flat_fish_dark_{}"),
        ("white_{}", "flat_{}", "dark_{}"),
        ("bg_glass_{}", "bg_glass_ff_{}", "bg_glass_df_{}"),
    ],
)
@pytest.mark.parametrize("repeats", [1, 7], ids=["few fields", "more fields than views"])
def test_fields_under_the_names_of_facilities(views, flats, darks, repeats):
    write(views, COUNTS)
    write(flats, np.tile(FLATS, (repeats, 1, 1)))
    write(darks, np.tile(DARKS, (repeats, 1, 1)))
    found = read()
    assert found.integrals == pytest.approx(INTEGRALS, abs=1e-5)
    assert f"12 views: {views.format(0)}.tif to {views.format(11)}.tif" in found.told
    assert f"{2 * repeats} flat fields: {flats.format(0)}.tif" in found.told


def test_other_files_are_left_out_and_named():
    write("p_{}", COUNTS), write("flat_{}", FLATS), write("dark", DARKS)
    write("p_align_{}", COUNTS[:2]), write("xq_{}", FLATS), write("overview", [np.ones((3, 3))])
    write("photo", [np.arange(48, dtype="u1").reshape(4, 4, 3)])
    write("ref_{}", OTHER[:2])  # named like flat fields, but they show an object
    found = read()
    assert found.integrals == pytest.approx(INTEGRALS, abs=1e-5)
    assert (
        "Left out: p_align_*.tif (2 files), ref_*.tif (2 files), xq_*.tif (2 files), overview"
        in found.told
    )


def test_fields_of_unknown_names_can_be_named():
    write("p_{}", COUNTS), write("hell_{}", FLATS), write("dunkel_{}", DARKS)
    found = read("--flat", "s::hell_*.tif", "--dark", "s::dunkel*")
    assert found.integrals == pytest.approx(INTEGRALS, abs=1e-5)


def test_many_fields_of_an_unknown_name_do_not_become_the_views():
    write("p_{}", COUNTS), write("hell_{}", np.tile(FLATS, (20, 1, 1)))
    with pytest.raises(ValueError, match=r"several series: hell_.*p_"):
        read()


def test_short_scan_of_another_sample_is_no_field():
    write("p_{}", COUNTS), write("flat_{}", FLATS), write("dark", DARKS)
    write("white_oak_{}", OTHER[::3]), write("dark_rye_{}", OTHER[::3] / 2)
    assert read().integrals == pytest.approx(INTEGRALS, abs=1e-5)


def test_folder_of_fields_gives_each_its_own():
    np.save("a.npy", COUNTS)
    write("flat_before_{}", FLATS), write("flat_after_{}", FLATS), write("dark_{}", DARKS)
    found = read("--flat", "s", "--dark", "s", scan="a.npy")
    assert found.integrals == pytest.approx(INTEGRALS, abs=1e-5)
    with pytest.raises(ValueError, match="only flat and dark"):
        read()


@pytest.mark.parametrize(
    ("ours", "theirs", "label"),
    [
        ("oak_{}", "ash_{}", "oak_*.tif"),
        ("oak_{}", "white_oak_{}", "oak_*.tif"),
        ("oak_{}", "dark_oak_{}", "oak_*.tif"),
        ("scan1_{:03}", "scan2_{:03}", "scan1_*.tif"),
        ("p{:03}_ch1", "p{:03}_ch2", "p*_ch1.tif"),
    ],
)
def test_two_scans_in_one_folder_need_a_choice(ours, theirs, label):
    write(ours, COUNTS), write(theirs, OTHER), write("flat_{}", FLATS), write("dark", DARKS)
    with pytest.raises(ValueError, match="several series") as raised:
        read()
    assert label in str(raised.value)
    assert read(scan=f"s::{label}").integrals == pytest.approx(INTEGRALS, abs=1e-5)


def test_each_scan_keeps_its_own_fields():
    write("oak_{}", COUNTS), write("oak_flat_{}", FLATS), write("dark", DARKS)
    write("ash_{}", 2 * OTHER), write("ash_flat_{}", 2 * FLATS)
    assert read(scan="s::oak_*.tif").integrals == pytest.approx(INTEGRALS, abs=1e-5)


def test_all_files_can_be_taken():
    write("a_{}", INTEGRALS[:6]), write("b_{}", INTEGRALS[6:])
    assert np.array_equal(read(scan="s::*").integrals, INTEGRALS)


def test_files_of_several_pages():
    for name, frames in (("projections", COUNTS), ("flats", FLATS), ("dark", DARKS[0])):
        tifffile.imwrite(f"s/{name}.tif", frames)
    assert read().integrals == pytest.approx(INTEGRALS, abs=1e-5)


def test_fields_that_are_numbered_like_views_are_noticed():
    write("x{:03}", np.concatenate([DARKS, FLATS, COUNTS, FLATS]))
    cause = r"flat fields \(frames 1-2, 15-16\) and dark fields \(frame 0\).*--frames 3:15"
    with pytest.raises(ValueError, match=cause):
        read("--input", "counts", "--open-beam", "0:1")
    found = read("--frames", "3:15", "--flat", "s::x00[12].tif", "--dark", "s::x000.tif")
    assert found.integrals == pytest.approx(INTEGRALS, abs=1e-5)
    assert found.degrees == pytest.approx(DEGREES)


def test_flat_field_in_mid_scan_is_mentioned():
    write("x{:03}", np.concatenate([COUNTS[:6], FLATS[:1], COUNTS[6:]])), write("flat{}", FLATS)
    assert "Seemingly flat fields, but taken for views: frame 6" in read().told


@pytest.mark.parametrize(("first", "step"), [(0, 1), (100, 5), (-90, 15), (0.25, 0.25)])
def test_views_beside_a_gap_keep_their_angles(first, step):
    kept = [0, 1, 2, 3, 7, 8, 9, 11]
    write("p_{}", INTEGRALS[kept], [first + step * k for k in kept])
    found = read()
    assert found.degrees == pytest.approx(DEGREES[kept])
    assert f"4 frames missing between p_{first + 3 * step}.tif and" in found.told
    for angles in (DEGREES, DEGREES[kept]):
        np.savetxt("angles.txt", angles)
        assert understood("s", "--angles", "angles.txt").degrees == pytest.approx(DEGREES[kept])


@pytest.mark.parametrize(
    ("numbers", "cause"),
    [
        ([*range(11), 9999], "missing between p_10.tif and p_9999.tif"),
        ([*range(11), "010"], "same number"),
        ([f"{k}_{(k + 1) // 2 * 15 * (-1) ** k}.0" for k in range(12)], "not of their tilt"),
    ],
)
def test_range_is_refused_where_the_names_contradict_it(numbers, cause):
    write("p_{}", INTEGRALS, numbers)
    with pytest.raises(ValueError, match=cause):
        read()


def test_numbers_that_fields_took_are_no_gap():
    write("x{:03}", COUNTS, [*range(1, 7), *range(9, 15)])
    write("x{:03}_flat", FLATS, [7, 8]), write("x{:03}_dark", DARKS)
    found = read()
    assert found.degrees == pytest.approx(DEGREES) and "missing" not in found.told


def test_rounded_angles_in_names_move_no_view():
    write("p_{}", INTEGRALS, [int(1.4 * k) for k in range(12)])
    found = read()
    assert found.degrees == pytest.approx(DEGREES) and "unevenly spaced" in found.told


def test_damaged_frame_is_named():
    for k, frame in enumerate(INTEGRALS):
        tifffile.imwrite(f"s/p_{k}.tif", frame, compression="zlib")
    garble("s/p_7.tif", Path("s/p_7.tif").stat().st_size - 60, 40)
    with pytest.raises(ValueError, match=r"p_7\.tif: it is damaged"):
        read()
    Path("s/p_3.tif").write_bytes(b"")
    with pytest.raises(ValueError, match=r"p_3\.tif: it is damaged"):
        read()


@given(
    st.sampled_from(
        ["tilt_{:g}", "t{:+.2f}", "a-{:g}deg", "2024-01-05_{:.2f}_x2", "tilt{:g}", "{:07.2f}"]
    ),
    st.integers(-400, 400),
    st.sampled_from([1, 2, 3, 4, 10, 60]),
    st.integers(2, 40),
)
def test_numbers_in_names_sort_as_numbers(pattern, start, step, count):
    numbers = (start + step * np.arange(count)) / 4
    if pattern[pattern.index("{") - 1] == "t" and numbers[-1] < 0:
        numbers -= numbers[-1]  # alone, tilt-3 and tilt-2 could be hyphenated
    paths = [Path(pattern.format(number) + ".tif") for number in numbers]
    (series,) = find_series(paths[::-1])
    assert series.paths == paths and spacing(series).finding == ""


@pytest.mark.parametrize(
    "stems",
    [
        [f"frame-{k}" for k in range(12)],
        [f"scan1.{k}" for k in range(1, 13)],
        [f"p_{k / 4}".replace(".", ",") for k in range(12)],
        [f"p_{k / 4}".replace(".", "p") for k in range(12)],
        [f"p_{k / 3:.2f}" for k in range(12)],
        [f"2024-01-{5 + k // 7:02}_{k}" for k in range(12)],
        [f"p_{k}_{15 * k - 90}" for k in range(12)],
    ],
)
def test_other_ways_to_number(stems):
    paths = [Path(f"{stem}.tif") for stem in stems]
    (series,) = find_series(paths[::-1])
    assert series.paths == paths and spacing(series).finding == ""
