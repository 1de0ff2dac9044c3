"""read_scan: its keywords, and what the views settle of their angles."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scan_samples import disc_sinogram, understood

from astra_ep import read_scan


def frames(degrees, scale=None):
    clean = disc_sinogram(np.radians(degrees), 48, 25.2, scale)[:, None].repeat(4, 1)
    return np.random.default_rng(0).normal(clean, 0.1).astype("f4")


def saved(degrees, listed=None):
    np.save("s.npy", frames(degrees))
    np.savetxt("a.txt", degrees if listed is None else listed)
    return "s.npy"


def agree(theta, degrees):
    return np.allclose(np.exp(1j * theta), np.exp(1j * np.radians(degrees)))


def test_keywords_are_the_flags():
    degrees = np.arange(20) * 9.0
    scan = read_scan(
        saved(degrees),
        angles=np.radians(degrees),
        bin=2,
        every=3,
        slices=slice(2, 4),
        pixel_size="2um",
    )
    flags = "--angles 0:180 --bin 2 --every 3 --slices 2:4"
    assert np.array_equal(scan[:].swapaxes(0, 1), understood("s.npy", *flags.split()).integrals)
    assert agree(scan.theta, degrees[::3]) and scan.center == pytest.approx(25.2, abs=0.1)
    assert scan.voxel_size.sides == (4, 4, 4) and "1 x 24 x 24 voxels from 7 views" in repr(scan)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"bins": 2}, "Did you mean 'bin'"),
        ({"bin": 1.5}, "bin must be a whole number"),
        ({"flat": -3}, "flat must be a path, or a level"),
        ({"pixel_size": "3 cubits"}, "pixel_size must be a length"),
        ({"angles": [0, 1]}, "20 projections, but the array of angles has 2"),
        ({"exclude": [20]}, "--exclude must select some of 0:20"),
        ({"exclude": "15-25"}, "--exclude must select some of 0:20"),
        ({"exclude": ":"}, "selects no view"),
    ],
)
def test_bad_keywords_are_named(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        read_scan(saved(np.arange(20) * 9.0), **{"angles": "0:180"} | keywords)


@pytest.mark.parametrize("listed", ["2,5:8", "5-7, 2", [2, range(5, 8)], np.r_[2, 5:8], "bad.txt"])
def test_excluded_views_have_no_say(listed):
    degrees, bad = np.arange(20) * 9.0, [2, 5, 6, 7]
    data = frames(degrees)
    data[bad] = np.roll(data[bad], 5, axis=2)
    np.save("s.npy", data)
    Path("bad.txt").write_text("# moved\r\n2\r\n5\r\n6\r\n7\r\n", "utf-16")
    scan = read_scan("s.npy", angles="0:180", exclude=listed)
    assert agree(scan.theta, np.delete(degrees, bad)) and "Left out views 2, 5-7" in repr(scan)
    assert scan.center == pytest.approx(25.2, abs=0.1)


@pytest.mark.parametrize(
    "degrees",
    [
        np.arange(40) * 111.246,
        np.arange(40) * 137.508 % 360,
        np.arange(90) * 12.2,
        np.arange(30) * 2.37,
    ],
    ids=["golden", "wrapped", "three turns", "arc"],
)
@pytest.mark.parametrize("convert", [np.radians, np.array])
def test_the_views_tell_radians_from_degrees(degrees, convert):
    assert agree(
        read_scan(saved(degrees, convert(degrees)), angles="a.txt", center=25).theta, degrees
    )


def test_a_unit_that_nothing_shows_is_asked_for():
    saved(np.zeros(30), np.arange(30) * 1.9416)
    with pytest.raises(ValueError, match=r"degrees or several turns.*--angle-unit"):
        read_scan("s.npy", angles="a.txt")
    saved(np.zeros(30), np.arange(30) * 6.0)
    assert agree(read_scan("s.npy", angles="a.txt").theta, np.arange(30) * 6)


def test_frame_numbers_do_not_pass_for_degrees():
    with pytest.raises(ValueError, match=r"frame numbers.*--angle-unit"):
        read_scan(saved(np.arange(30) * 6.0, np.arange(30) + 1), angles="a.txt")
    assert agree(read_scan(saved(np.arange(180.0)), angles="a.txt").theta, np.arange(180))


@pytest.mark.parametrize("turn", [180, 360])
@pytest.mark.parametrize("closed", [True, False])
def test_a_last_view_that_repeats_the_first(turn, closed):
    degrees = np.linspace(0, turn, 13, endpoint=closed)
    scan = read_scan(saved(degrees), angles=f"0:{turn}")
    assert agree(scan.theta, degrees) and ("repeats the first" in repr(scan)) == closed
    forced = read_scan("s.npy", angles=f"0:{turn}", endpoint=not closed)
    assert agree(forced.theta, np.linspace(0, turn, 13, endpoint=not closed))


@pytest.mark.parametrize("scale", [48, 90])
@pytest.mark.parametrize(("arc", "views"), [(180, 12), (180, 90), (360, 40), (360, 41), (90, 30)])
def test_a_missing_theta_is_half_a_turn_only_if_the_views_agree(arc, views, scale):
    degrees = np.arange(views) * arc / views
    with h5py.File("s.h5", "w") as file:
        file["exchange/data"] = frames(degrees, scale)
    if arc == 180:
        assert agree(read_scan("s.h5", center=25.2).theta, degrees)
    else:
        with pytest.raises(ValueError, match=r"not the half turn.*--angles"):
            read_scan("s.h5")


def test_angles_in_the_order_of_recording_do_not_fit_a_sorted_stack():
    recorded = np.array(sorted(np.arange(-60, 61, 6.0), key=abs))
    assert agree(read_scan(saved(recorded), angles="a.txt").theta, recorded)
    with pytest.raises(ValueError, match=r"sorted since.*--angles"):
        read_scan(saved(np.sort(recorded), recorded), angles="a.txt")


def test_a_column_can_be_named():
    degrees = np.arange(20) * 9.0
    rows = "".join(f"{3.5 * k},{angle}\n" for k, angle in enumerate(degrees))
    Path("t.csv").write_text("x,motor\n" + rows)
    with pytest.raises(ValueError, match=r"x, motor.*FILE::2"):
        read_scan(saved(degrees), angles="t.csv")
    for column in ("motor", "2"):
        scan = read_scan("s.npy", angles=f"t.csv::{column}")
        assert agree(scan.theta, degrees) and "column motor of t.csv" in repr(scan)
