import numpy as np
import pytest

import astra_ep

COLUMNS = 200


def padding(tmp_path, theta, offset, radius):
    """Return the padding for a disc at this offset from the axis, and how far it sticks out."""
    across = np.arange(COLUMNS) - (COLUMNS - 1) / 2 - offset * np.cos(theta)[:, None]
    chords = np.sqrt((radius**2 - across**2).clip(0)) / radius
    np.save(tmp_path / "scan.npy", np.float32(chords[:, None]))
    np.savetxt(tmp_path / "angles.txt", np.degrees(theta))
    given = {"angles": tmp_path / "angles.txt", "angle_unit": "degrees", "center": COLUMNS / 2}
    return astra_ep.read_scan(tmp_path / "scan.npy", **given).padding, offset + radius - COLUMNS / 2


@pytest.mark.parametrize("arc", [180, 360])
@pytest.mark.parametrize(("offset", "radius"), [(70, 40), (92, 20)])
def test_the_grid_holds_an_object_that_grazes_the_edge_and_little_more(
    tmp_path, arc, offset, radius
):
    found, overhang = padding(tmp_path, np.radians(np.arange(arc) + 10.0), offset, radius)
    assert overhang <= found < (50 if arc == 180 else 3 * overhang)


def test_a_wedge_does_not_show_how_far_the_object_reaches(tmp_path):
    assert padding(tmp_path, np.radians(np.arange(100.0)), 70, 40)[0] == COLUMNS / 4


def test_a_broad_object_that_passes_the_edge_for_long_gets_little_padding(tmp_path):
    found, overhang = padding(tmp_path, np.radians(np.arange(360.0)), 15, 92)
    assert overhang <= found < 2 * overhang
