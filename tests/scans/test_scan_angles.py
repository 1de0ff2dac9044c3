"""Angles: their checks, their units and their text files."""

import numpy as np
import pytest

from astra_ep.scans.angle_file import read_angle_file
from astra_ep.scans.angles import checked_theta, to_radians
from astra_ep.scans.text import MAX_BYTES

ANGLES = [-30.0, 0.5, 45.25, 120.0]
PLAIN = "-30\n0.5\n45.25\n120\n"


@pytest.mark.parametrize(
    "theta", [None, 1.0, [0, 1], [0, 1, np.nan], [0, np.inf, 1], [[0, 1, 2]], "abc", [0, 60, 120]]
)
def test_bad_theta_is_named(theta):
    with pytest.raises(ValueError, match="theta"):
        checked_theta(theta, 3)


@pytest.mark.parametrize("theta", [[300, 301, 303], [2, 0, 2], [-6, 0, 6]])
def test_large_unsorted_and_repeated_radians_pass(theta):
    assert checked_theta(theta, 3).tolist() == theta


def test_a_label_is_believed_unless_the_angles_belie_it():
    quarter = [0, np.pi / 2]
    assert to_radians([0, 37.3], 2, "radians") == pytest.approx([0, 37.3 % (2 * np.pi)])
    assert to_radians([0, 1170], 2, "degrees") == pytest.approx(quarter)
    assert to_radians([0, 3], 2, "degrees", trusted=True) == pytest.approx([0, np.pi / 60])
    for theta, unit in (([0, 180], "radians"), ([0, 3.1], "degrees")):
        with pytest.raises(ValueError, match=r"theta .* --angle-unit"):
            to_radians(theta, 2, unit)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("point", ".,")
def test_any_way_of_saving(tmp_path, encoding, newline, point):
    text = f"Winkel (\N{DEGREE SIGN})\n\n{PLAIN}\n\n".replace(".", point).replace("\n", newline)
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    angles, unit, _ = read_angle_file(tmp_path / "a.txt")
    assert (angles.tolist(), unit) == (ANGLES, "degrees")


@pytest.mark.parametrize(
    "text",
    [
        "-30,0.5,45.25,120",
        "[-30, 0.5, 45.25, 120]",
        "-30 0,5 45,25 120",
        "-30;0,5;45,25;120;",
        '"-30"\n"0,5"\n"45,25"\n"120"',
        "-30,\n0.5,\n45.25,\n120,\n",
        "-30,,\n0.5,,\n,,\n45.25,,\n120,,\n",
        "-30;\n0,5;\n45,25;\n120;\n",
        "# scan 7\n -3e1 # first\n\t.5\n+45.25\n120.",
        "\N{MINUS SIGN}30 deg\n0.5 deg\n45.25 deg\n120\N{DEGREE SIGN}",
        "Angle, degrees\n-30,0\n0,5\n45,25\n120,0",
        "0,-30\n1,0.5\n2,45.25\n3,120",
        "1\t-30\n2\t0,5\n3\t45,25\n4\t120",
        "Scan 7\nfile;theta;time\na.tif;-30;1\nb.tif;0,5;\nc.tif;45,25;3\nd.tif;120;4",
        "# time angle\n7 -30\n8 0.5\n9  45.25\n9 120",
        "Tilt,Temperature (deg C)\n-30,20\n0.5,21\n45.25,22\n120,23",
        "frame,angle\n-,-\n3,120\n0,-30\n2,45.25\n1,0.5",
        "Radiograph,Position\n1,-30\n2,0.5\n3,45.25\n4,120",
        "# Angles (measured)\n1 -30\n2 0.5\n3 45.25\n4 120",
        "Rotation angles\n1 -30\n2 0.5\n3 45.25\n4 120",
        "rotation_speed;tilt;rotation\n1.5;2;-30\n1.7;2;0.5\n1.5;2;45.25\n1.6;2;120",
        "Views\tFrames\n4\t1\nProj\tAngle(deg)\n1:\t-30\n2:\t0.5\n3:\t45.25\n4:\t120",
        "time,angle\ns,deg\n7,-30\n8,0.5\n9,45.25\n9,120",
    ],
)
def test_any_layout(tmp_path, text):
    (tmp_path / "a.txt").write_text(text, encoding="utf-8")
    assert read_angle_file(tmp_path / "a.txt")[0].tolist() == ANGLES


def test_header_settles_whole_numbers_beside_a_frame_count(tmp_path):
    (tmp_path / "a.csv").write_text("frame,angle\n0,0\n1,60\n2,120\n")
    assert read_angle_file(tmp_path / "a.csv")[0].tolist() == [0, 60, 120]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no line holds only numbers"),
        (b"0\n1\noops\n3", "line 3 has 'oops'"),
        (b"0,0\n1,60\n2,120", "decimal comma"),
        (b"frame\n0\n1\n2", "numbers the frames"),
        (b"frame,time\n0,0.5\n1,7.5", "do not say which"),
        (b"Angle list\n1 0.5\n2 7.5", "do not say which"),
        (b"theta,tilt\n5,0.5\n9,7.5", "do not say which"),
        (b"5 1.5\n7 2.5", "2 columns"),
        (b"0\n1 2\n", "line 2 has 2 values"),
        (b"frame,angle\n0,\n1,60.5\n", "line 2"),
        (b"\x89PNG\r\n\x1a\n\x01\x02", "not a text file"),
    ],
)
def test_unreadable_file_names_the_cause(tmp_path, content, cause):
    (tmp_path / "a.txt").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_angle_file(tmp_path / "a.txt")


def test_huge_angle_file_is_refused(tmp_path):
    with (tmp_path / "a.txt").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit"):
        read_angle_file(tmp_path / "a.txt")
