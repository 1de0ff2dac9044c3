"""Scanners' conventions, against balls that are projected in closed form."""

import shutil
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from cone_samples import (
    WHITE,
    Scanner,
    write_nikon,
    write_ole,
    write_skyscan,
    write_waygate,
    write_zeiss,
)
from PIL import Image
from scan_samples import write_nxtomo

from astra_ep import read_scan

HERE = Path()


def miss(scan, own, degrees, point=(2.0, 1.4, 0.9)):
    """Return the pixels between a small ball's shadows and where the scan's geometry puts them."""
    own.balls = [(*point, 0.6, 1.0)]
    shadows = own.frames(degrees, noise=0)
    seen = np.einsum("vrc,krc->vk", shadows, np.indices(shadows.shape[1:]) + 0.5)
    seen = seen / shadows.sum((1, 2))[:, None] - np.array(shadows.shape[1:]) / 2
    vectors = scan._detector()["Vectors"].reshape(-1, 4, 3)
    source, centre, across, up = vectors.swapaxes(0, 1)
    steps = np.stack([up, across, source - np.multiply(point, (1, -1, 1))], axis=2)
    found = np.linalg.solve(steps, (source - centre)[..., None])[:, :2, 0]
    return abs(found - seen).max()


def cone(own, degrees, sign=1, bend=0.0, **keywords):
    frames = own.frames(degrees)
    np.save("s.npy", frames - bend * frames**2)
    lengths = {"source_distance": own.source, "detector_distance": own.detector}
    return read_scan("s.npy", angles=sign * degrees, pixel_size=own.pitch, **lengths, **keywords)


@pytest.mark.parametrize(
    ("write", "degrees"),
    [
        (write_nikon, 20 + np.arange(12) * 30.0),
        (write_skyscan, np.arange(12) * -18.0),
        (write_waygate, np.arange(12) * -30.0),
    ],
)
def test_the_header_alone_gives_the_sense_and_the_central_row(write, degrees):
    own = Scanner(center=20, central_row=14.5)
    write(HERE, own, 12)
    assert miss(read_scan(".", rotation="as-given", center=20, lean=0), own, degrees) < 0.1


def test_a_slight_tilt_is_applied_and_laminography_refused():
    own, degrees = Scanner(center=20, tilt=4), 20 + np.arange(12) * 30.0
    write_nikon(HERE, own, 12)
    assert miss(read_scan(".", center=20), own, degrees) < 0.1
    assert miss(read_scan(".", center=20, as_stored=True), own, degrees) > 0.4
    write_nikon(HERE, Scanner(tilt=30), 12)
    with pytest.raises(ValueError, match="tilts the axis by 30 degrees"):
        read_scan(".")


def test_a_recorded_lean_needs_a_full_turn_or_its_sign():
    write_nikon(HERE, Scanner(), 12, "ObjectRoll=3")
    assert read_scan(".").settings["lean"] == 0
    with pytest.raises(ValueError, match=r"tilt of 3 degrees.*--lean"):
        read_scan(".", frames="0:8")
    assert read_scan(".", frames="0:8", lean=-3).settings["lean"] == -3


def climbing_nxtomo(folder, own, views):
    with h5py.File("s.nx", "w") as file:
        write_nxtomo(file, own.frames(np.arange(views) * 30.0), [0] * views, np.arange(views) * 30)
        file["entry0000/sample/z_translation"] = np.arange(views) / 10
    return "s.nx"


@pytest.mark.parametrize(
    ("write", "more"),
    [
        (write_waygate, {"more": "[HelixScan]; Active=1"}),
        (write_skyscan, {"more": "Scanning Trajectory=SPIRAL"}),
        (write_zeiss, {"ImageInfo": {"YPosition": np.arange(12, dtype="f4")}}),
        (climbing_nxtomo, {}),
    ],
)
def test_a_helix_is_refused(write, more):
    path = write(HERE, Scanner(), 12, **more)
    with pytest.raises(ValueError, match="helical"):
        read_scan(path)
    assert len(read_scan(path, as_stored=True).theta) == 12


def test_a_scanners_table_replaces_the_even_steps_that_it_contradicts():
    write_nikon(HERE, Scanner(), 8)
    even, uneven = 20 + np.arange(9) * 45.0, np.r_[20:120:20, 180:381:66.0]
    for logged, used in ((even + 0.03, even), (uneven, uneven)):
        lines = (f"{k}: {angle % 360}\n" for k, angle in enumerate(logged, 1))
        Path("part 7.ang").write_text("Proj Angle(deg)\n" + "".join(lines))
        scan = read_scan(".", rotation="as-given")
        assert np.degrees(scan.theta) == pytest.approx(used[:8]) and "part 7.ang" in repr(scan)


def test_waygates_table_turns_as_its_stage_does():
    write_waygate(HERE, Scanner(), 8)
    rows = (f"{k + 1}\t{45 * k + 0.5}\t90\t2020-01-01 10:00:0{k}\n" for k in range(9))
    Path("gear.pcp").write_text("datos|x 2\nImgNr\tRotPos\tU\tTime\n" + "".join(rows))
    scan = read_scan(".", angles="gear.pcp", rotation="as-given")
    assert np.degrees(scan.theta) == pytest.approx(-0.5 - 45 * np.arange(8))


def test_nikons_subfolder_and_a_copy_of_its_header():
    Path("raw").mkdir()
    header = write_nikon(Path("raw"), Scanner(), 8, r"InputFolderName=D:\scans\raw")
    shutil.copy(header, "part 7_01.xtekct"), shutil.move(header, ".")
    assert "part 7.xtekct describes" in repr(scan := read_scan(".")) and len(scan.theta) == 8


def test_skyscan_counts_its_arc_and_says_what_is_part_of_a_tall_scan():
    path = write_skyscan(HERE, Scanner(), 12, "Number of connected scans=3")
    path.write_text(path.read_text().replace("Files= 12", "Files= 13"))
    told = repr(read_scan(path))
    assert "missing" not in told and "one part of a tall scan of 3" in told


def test_zeiss_flat_fields_during_the_scan_or_in_a_file_of_their_own():
    own = Scanner()
    path, flat = write_zeiss(HERE, own, 12), np.ones((own.rows, own.columns), "f4")
    gain = read_scan(path, as_stored=True, flat=WHITE)[:] - read_scan(path, as_stored=True)[:]
    plain = read_scan(path, as_stored=True, flat=WHITE)[:]
    many = {"Image1": WHITE * flat, "Image2": 2 * WHITE * flat, "DataType": np.uint32(10)}
    write_zeiss(HERE, own, 12, MultiReferenceData=many)
    brighter = np.log(1 + (np.arange(12)[:, None] + 0.5) / 12)
    assert read_scan(path, as_stored=True)[:] == pytest.approx(plain + brighter, abs=1e-4)
    info = {"NoOfImages": 1, "ImageHeight": own.rows, "ImageWidth": own.columns, "DataType": 10}
    image = np.float32(WHITE * np.exp(-gain[:, 0]))
    info = {name: np.uint32(value) for name, value in info.items()}
    write_ole(Path("flat.xrm"), {"ImageInfo": info, "ImageData1": {"Image1": image}})
    found = read_scan(path, as_stored=True, flat="flat.xrm")[:]
    assert found == pytest.approx(plain - gain, abs=1e-4)


def test_a_scanners_frames_may_be_pictures():
    write_skyscan(HERE, Scanner(), 12)
    expected = read_scan(".")[:]
    for path in HERE.glob("*.tif"):
        Image.fromarray(tifffile.imread(path)).save(path.with_suffix(".png")), path.unlink()
    assert np.array_equal(read_scan(".")[:], expected)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("arc", [360, 205, 180, 130])
def test_the_pores_of_a_round_core_show_the_sense(arc, sign):
    rng = np.random.default_rng(3)
    reach, turn = 8 * np.sqrt(rng.random(16)), 7 * rng.random(16)
    pores = [
        (r * np.cos(a), r * np.sin(a), 0, 0.4, -0.06) for r, a in zip(reach, turn, strict=True)
    ]
    own = Scanner(2, 96, 50, 100, 0.75, 48.4, 1, balls=[(0, 0, 0, 9.5, 0.06), *pores])
    degrees = np.arange(60) * arc / 60
    assert np.degrees(cone(own, degrees, sign, bend=0.08).theta) == pytest.approx(degrees)


def test_the_axis_of_a_wide_object_in_a_short_scan():
    own, degrees = Scanner(pitch=0.4, source=10, detector=20), np.arange(70) * 3.0
    scan = cone(own, degrees, -1)
    assert scan.center == pytest.approx(own.center, abs=0.1) and scan.theta[1] > 0


@pytest.mark.parametrize("foot", [100, None])
def test_the_views_tell_a_shifted_stage_from_a_shifted_detector(foot):
    balls = [(0, 0, 0, 9, 0.03), *((k % 5 * 2.5 - 5, k - 5, 0, 0.7, 0.1) for k in range(11))]
    own = Scanner(1, 200, 22, 22, 0.2, 60, 0.5, foot, balls=balls)
    scan = cone(own, np.arange(120) * 3.0)
    assert scan.cone.central_column == foot and scan.center == pytest.approx(60, abs=0.1)
    own.balls = [(0, 0, 0, 1, 0.3)]
    with pytest.raises(ValueError, match=r"--central-column 100 if it was the stage"):
        cone(own, np.arange(12) * 30.0)


@pytest.mark.parametrize("quarters", range(4))
def test_a_tilt_series_has_one_hand_however_its_axis_lies(quarters):
    """A point at x, y, z is seen at x cos + z sin across the axis, and at y along it."""
    tilts, (y, x) = np.arange(-60, 61, 15.0), np.mgrid[:24, :24] - 11.5
    across = 3 * np.cos(np.radians(tilts)) + 5 * np.sin(np.radians(tilts))
    cos, sin = np.cos(quarters * np.pi / 2), np.sin(quarters * np.pi / 2)
    frames = [
        np.exp(-((x - u * cos + 4 * sin) ** 2 + (y - u * sin - 4 * cos) ** 2) / 4) for u in across
    ]
    with mrcfile.new("s.mrc", np.float32(frames)) as file:
        file.add_label(f"Tilt axis angle = {90 * quarters}, binning = 1")
    np.savetxt("s.tlt", tilts)
    scan = read_scan("s.mrc", center=12, input="attenuation")
    data = scan[:]
    path = np.einsum("rvc,c->v", data, x[0]) / data.sum((0, 2))
    height = np.einsum("rvc,r->", data, x[0]) / data.sum()
    place = np.linalg.lstsq(np.c_[np.cos(scan.theta), np.sin(scan.theta)], path, rcond=None)[0]
    assert np.prod([*place, height]) == pytest.approx(3 * 5 * 4, rel=0.02)
