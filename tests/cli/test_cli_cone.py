"""The command on cone beams: scanners' own files, flags, the axis and the units."""

import json
import shlex

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from cone_samples import (
    WRITERS,
    Scanner,
    write_nikon,
    write_skyscan,
    write_waygate,
    write_zeiss,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scan_samples import relative_error, selected

from astra_ep.cli import main
from astra_ep.ep.defaults.sizes import volume_bytes
from astra_ep.geometry.volumes import VolumeOperator
from astra_ep.options import Options
from astra_ep.scans.files import open_scan
from astra_ep.scans.recording import Recording
from astra_ep.scans.sinograms import Sinograms
from astra_ep.scans.stack import mapped
from astra_ep.volumes import tasks

TURN = np.arange(24) * 15.0


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def misfit(selection, own, rows=slice(None)):
    """Return how far the data are from the truth's projections in the geometry understood."""
    projected = VolumeOperator(selection.geometry).forward(own.truth())[rows]
    data = selection[rows]
    return relative_error(np.where(np.isnan(data), projected, data), projected)


def saved(own, degrees=TURN):
    np.save("scan.npy", own.frames(degrees))
    np.savetxt("angles.txt", degrees)
    return "scan.npy", "--angles", "angles.txt", "--input", "attenuation", *own.flags()


@pytest.mark.parametrize("write", WRITERS)
def test_a_scanners_folder_gives_its_geometry(write, tmp_path):
    foot = 20 if write in (write_nikon, write_waygate) else None
    own = Scanner(central_row=12 if write is write_zeiss else 13.5, foot=foot)
    path = write(tmp_path, own, 24)
    source, selection = selected(tmp_path)
    assert len(selection.theta) == 24 and selection.center == pytest.approx(own.center, abs=0.05)
    assert selection.voxel_size.sides == pytest.approx([0.3] * 3) and path in source.scan.files
    assert misfit(selection, own) < 0.045
    assert "source to axis 25 mm, axis to detector 50 mm" in "".join(selection.findings)


@pytest.mark.parametrize("binning", [1, 2])
def test_the_volume_is_in_physical_units_whatever_the_binning(binning, tmp_path):
    own = Scanner(foot=20)
    write_nikon(tmp_path, own, 24)
    assert main(["recon", ".", "--bin", str(binning), "-o", "out.mrc"]) == 0
    with mrcfile.open("out.mrc") as file:
        assert file.voxel_size.x == pytest.approx(3e6 * binning)
        assert relative_error(file.data, own.truth(binning)) < 0.12
    about = json.loads((tmp_path / "out.mrc.json").read_text())
    assert (about["value_unit"], about["format_version"]) == ("1/mm", 2)
    assert about["rows"] == list(range(0, 24, binning))


def test_some_slices_of_the_middle_are_not_burnt_and_can_share_parameters():
    own = Scanner()
    assert main(["recon", *saved(own), "--slices", "9:15", "--share-parameters", "-o", "o.h5"]) == 0
    with h5py.File("o.h5") as file:
        assert relative_error(file["mean"][()], own.truth()[9:15]) < 0.1
        assert list(file["rows"]) == list(range(9, 15)) and file.attrs["value_unit"] == "1/mm"
        assert b"extend_grid" in file["notes"][0] and b"learned on slice 2" in file["notes"][0]


def test_slabs_resume_unless_the_data_have_changed(monkeypatch):
    balls = [(2 - k % 3 * 2, k % 2, k - 9, 2, 0.2) for k in range(0, 20, 2)]
    own = Scanner(
        rows=40, columns=20, pitch=1.8, center=10, central_row=20, source=80, detector=160
    )
    own.balls = balls
    budget = volume_bytes("EP_DIFF", Options(threads=1), (35, 20, 20), 35 * 480) / 0.8 / 2**30
    flags = "--center", "10", "--threads", "1", "--memory-budget", str(budget), "--overwrite"
    command = ["recon", *saved(own), *flags, "-o", "o.h5"]
    solve, solved, stop_at = tasks.solve, [], [1]

    def counted(plan, task):
        if len(solved) in stop_at:
            raise KeyboardInterrupt
        solved.append(min(task.slab.kept))
        return solve(plan, task)

    monkeypatch.setattr(tasks, "solve", counted)
    assert main(command) == 130
    np.save("scan.npy", np.load("scan.npy") * 1.01)
    stop_at[:] = [2]
    assert main(command) == 130 and solved == [0, 0]
    stop_at.clear()
    assert main(command) == 0 and solved.count(0) == 2 < len(solved)
    with h5py.File("o.h5") as file:
        assert relative_error(file["mean"][()], 1.01 * own.truth()) < 0.12


@pytest.mark.parametrize(
    ("changes", "degrees"),
    [
        ({}, TURN),
        ({}, np.arange(30) * 7.0 + 300),
        ({"pitch": 0.45}, np.arange(90) * 4.0),
        ({"center": 8.2}, np.arange(90) * 4.0),
    ],
    ids=["full", "short", "wide", "offset"],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_axis_and_the_sense_are_found(changes, degrees, sign):
    own = Scanner(**changes)
    flags = saved(own, degrees)
    np.savetxt("angles.txt", sign * degrees)
    _, selection = selected(*flags)
    assert selection.center == pytest.approx(own.center, abs=0.1)
    assert np.degrees(selection.theta) == pytest.approx(degrees)
    assert ("reversed" in "".join(selection.findings)) == (sign < 0)
    _, forced = selected(*flags, "--rotation", "as-given", "--center", own.center)
    assert np.degrees(forced.theta) == pytest.approx(sign * degrees)


def test_a_ball_on_the_axis_shows_no_sense_and_nothing_is_reversed():
    _, selection = selected(*saved(Scanner(balls=[(0, 0, 0, 3, 0.1)])))
    assert "do not show the sense" in "".join(selection.findings) and selection.theta[1] > 0


def test_a_lean_is_found_and_undone():
    own = Scanner(lean=5, balls=[(0.5, 0, z / 2, 1.5, 0.05) for z in range(-14, 15)])
    _, selection = selected(*(flags := saved(own)))
    assert selection.settings["lean"] == pytest.approx(5, abs=0.3)
    upright = selected(*flags, "--lean", 0)[1]
    assert misfit(selection, own, rows=slice(3, -3)) < 0.6 * misfit(upright, own, rows=slice(3, -3))
    assert selected(*saved(Scanner()))[1].settings["lean"] == 0


def test_a_missing_frame_shifts_no_angle_and_flags_override_the_header(tmp_path):
    write_skyscan(tmp_path, Scanner(), 24)
    (tmp_path / "bone200000005.tif").unlink()
    source, selection = selected("bone2.log", "--source-distance", 26, "--central-row", 11)
    assert np.degrees(selection.theta) == pytest.approx(np.delete(np.arange(24) * -9.0, 5))
    assert (selection.cone.source, selection.cone.central_row) == (26, 11)
    assert "1 of the 24 stated frames are missing" in source.findings
    assert selected(".::bone20*.tif", "--angles", "0:216")[0].cone is None


@settings(max_examples=15)
@given(st.floats(-3, 3, width=32), st.floats(-3, 3, width=32))
def test_shifts_move_the_corrected_views(down, right):
    rows, columns = np.mgrid[:12, :14]
    frames = np.float32([1 + rows + 10 * columns] * 2)
    stack = mapped(frames.shape, frames.dtype, lambda: frames)
    moved = Sinograms(Recording(stack, shifts=np.array([(down, right), (0, 0)])), "attenuation")
    found = np.array(list(moved.read([range(k, k + 1) for k in range(12)], np.arange(2), 1)))
    assert found[4:8, 0, 4:10] == pytest.approx(frames[0, 4:8, 4:10] - down - 10 * right, abs=1e-3)
    assert np.array_equal(found[:, 1], frames[1]) and np.isnan(found[0, 0, 7]) == (down > 0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SrcToObject=25.0", "", "no SrcToObject"),
        ("SrcToObject=25.0", "SrcToObject=far", "SrcToObject in [XTekCT] must be a number"),
        ("SrcToObject=25.0", "SrcToObject=90", "SrcToDetector in [XTekCT] must be above 90"),
        ("Units=mm", "Units=cubit", "Units"),
        ("PixelsX=40", "PixelsX=80", "binned or cropped"),
        ("Projections=4", "Projections=1e9", "1000000000 views"),
    ],
)
def test_a_header_that_cannot_be_right_is_refused(old, new, message, tmp_path, capsys):
    path = write_nikon(tmp_path, Scanner(), 4)
    path.write_text(path.read_text().replace(old, new))
    assert main(["recon", ".", "-o", "out.h5"]) == 1
    error = capsys.readouterr().err
    assert message in error and path.name in error


def test_two_scans_in_a_folder_a_cut_file_and_an_output_over_a_frame(tmp_path, capsys):
    write_nikon(tmp_path, Scanner(), 4)
    write_waygate(tmp_path, Scanner(), 4)
    zeiss = write_zeiss(tmp_path, Scanner(), 4)
    zeiss.write_bytes(zeiss.read_bytes()[:30000])
    for command, message in {
        ". -o out.h5": "several scans",
        "scan.txrm -o out.h5": "damaged",
        "gear.pca -o gear00005.tif --overwrite": "would replace the input",
    }.items():
        assert main(["recon", *command.split()]) == 1 and message in capsys.readouterr().err
    assert tifffile.imread("gear00005.tif").shape == (24, 40)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--source-distance 25", "--detector-distance and --pixel-size too"),
        ("--source-distance 25mm --detector-distance 50 --pixel-size 1mm", "Give a unit"),
        ("--source-distance 25um --detector-distance 50um --pixel-size 1mm", "Check the units"),
        ("--source-distance 25 --detector-distance 50 --pixel-size 1 --slices ::3", "taken apart"),
        ("--central-row 3", "is for a cone beam"),
    ],
)
def test_flags_that_cannot_work_are_refused(flags, message, capsys):
    assert main(["recon", *saved(Scanner())[:5], *shlex.split(flags), "-o", "out.h5"]) == 1
    assert message in capsys.readouterr().err


def test_real_files(data_dir, tmp_path):
    scan = open_scan(data_dir / "formats" / "txrm_test_chip_tomo.txrm")
    frames = scan.projections.read(np.arange(7), np.arange(256))
    assert scan.cone is None and scan.angles.values == pytest.approx(
        np.arange(-45, 46, 15), abs=0.02
    )
    assert str(scan.pixel_size) == "0.155789 um" and (frames.min(), frames.max()) == (1, 476)
    (tmp_path / "a.xtekct").write_bytes((data_dir / "formats" / "radiogram.xtekct").read_bytes())
    for number in (1, 3):
        name = f"SNO20160626_R20_00_025Cu_{number:04d}.tif"
        tifffile.imwrite(name, np.ones((2000, 1500), "u2"), compression="zlib")
    scan = open_scan(tmp_path)
    assert scan.cone.pitch.width / scan.cone.magnification == pytest.approx(0.013614837863123)
    assert scan.angles.values == pytest.approx([3.365, 3.594], abs=1e-3)
