"""astra-ep recon, from a file to a file."""

import json

import h5py
import numpy as np
import pytest
import tifffile
from matplotlib.image import imread
from scan_samples import (
    disc_image,
    disc_sinogram,
    disc_stack,
    half_turn,
    relative_error,
    write_exchange,
)

import astra_ep
from astra_ep.cli import main
from astra_ep.options import DEFINITIONS

TOMO, THETA = disc_stack(3, columns=24, center=12.7)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_exchange("scan.h5", TOMO / 24, THETA)
    return tmp_path


def recon(command, status=0):
    """Run a command that writes out.h5, and return that file's content."""
    assert main(["recon", *command.split(), "-o", "out.h5"]) == status
    with h5py.File("out.h5") as file:
        content = {name: file[name][()] for name in file} | dict(file.attrs)
    return content | {"options": json.loads(content["options"])}


def test_scan_to_hdf5(folder):
    out = recon("scan.h5")
    assert out["options"]["center"] == pytest.approx(12.7, abs=0.1)
    for k, image in enumerate(out["mean"]):
        assert relative_error(24 * image, disc_image(24) * (1 + k / 10)) < 0.2
    assert out["std"].shape == (3, 24, 24) and np.all(out["std"][:, 12, 12] > 0)
    assert out["format_version"] == 1 and out["status"].tolist() == [b"converged"] * 3
    assert out["theta"] == pytest.approx(THETA) and json.loads(out["parameters"][2])
    assert imread("out.png").std() > 0.1
    assert sorted(path.name for path in folder.iterdir()) == ["out.h5", "out.png", "scan.h5"]


def test_tiff_holds_the_same_as_hdf5():
    command = "scan.h5 --algorithm EP_BIN --grey-levels 0,0.04,0.08 --iterations 3 --threads 1"
    out = recon(command)
    assert main(["recon", *command.split(), "-o", "out.tif"]) == 0
    for name, path in (("mean", "out.tif"), ("std", "out_std.tif"), ("labels", "out_labels.tif")):
        with tifffile.TiffFile(path) as file:
            assert np.array_equal(file.asarray(), out[name])
            about = file.shaped_metadata[0]
        assert (about["format_version"], about["options"]) == (1, out["options"])
        assert about["parameters"] == [json.loads(text) for text in out["parameters"]]
    assert len(np.unique(out["labels"])) > 1


@pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")
def test_flags_select_and_reach_the_solver(folder, capsys):
    tomo, theta = disc_stack(7, views=30, columns=41)
    np.save("scan.npy", tomo)
    np.save("mask.npy", mask := disc_image(20, scale=26) > 0)
    (folder / "angles.txt").write_text("\n".join(map(str, np.degrees(theta))), "utf-16")
    out = recon(
        "scan.npy --angles angles.txt --center 20.5 --bin 2 --views 2: --every 2 --slices 2:5 "
        "--iterations 2 --bounds -0.5,inf --mask mask.npy --noise-std 0.1 --no-robust"
    )
    rows = np.stack([tomo[2::2, 2:4].mean(1), tomo[2::2, 4]], axis=1)
    binned = rows[..., :40].reshape(14, 2, 20, 2).mean(3)
    keywords = {"bounds": (-0.5, np.inf), "mask": mask, "noise_std": 0.1, "robust": False}
    expected = astra_ep.recon(binned, theta[2::2], 10.25, num_iter=2, **keywords)
    np.testing.assert_allclose(out["mean"], expected, atol=1e-3)
    assert out["rows"].tolist() == [2, 4] and out["status"].tolist() == [b"unconverged"] * 2
    assert "Slices 2, 4 did not converge" in capsys.readouterr().err


def test_every_textual_option_has_a_flag(capsys):
    with pytest.raises(SystemExit):
        main(["recon", "--help"])
    text = capsys.readouterr().out
    for keyword, entry in DEFINITIONS.items():
        assert (f"  --{keyword.replace('_', '-')}" in text) == bool(entry.astra_names)


def test_shared_parameters():
    out = recon("scan.h5 --share-parameters")
    first, *others = (json.loads(text) for text in out["parameters"])
    assert others == [first, first]


def test_wide_object_is_padded_and_cropped():
    np.save("wide.npy", disc_sinogram(half_turn(30), 24, scale=44))
    truth = disc_image(24, scale=44)
    padded = recon("wide.npy --angles 0:180 --center 12 --engine scalable")
    plain = recon(
        "wide.npy --angles 0:180 --center 12 --engine scalable --pad 0 --overwrite --no-extend-grid"
    )
    assert padded["options"]["padding"] == 6
    assert relative_error(padded["mean"][0], truth) < 0.5 * relative_error(plain["mean"][0], truth)


def test_axis_near_an_edge_widens_the_field_of_view():
    np.save("half.npy", disc_sinogram(np.linspace(-np.pi, np.pi, 41), 24, 6, scale=36))
    out = recon("half.npy --angles -180:180 --endpoint --engine scalable")
    assert out["options"]["center"] == pytest.approx(6, abs=0.2)
    assert relative_error(out["mean"][0], disc_image(out["options"]["size"], scale=36)) < 0.2


def test_empty_and_dead_slices(capsys):
    tomo = TOMO.copy()
    tomo[:, 0], tomo[:, 1] = 0, np.nan
    np.save("scan.npy", tomo)
    out = recon("scan.npy --angles 0:180", status=3)
    assert out["status"].tolist() == [b"converged", b"no data", b"converged"]
    assert not out["mean"][0].any() and np.isnan(out["mean"][1]).all()
    assert relative_error(out["mean"][2], 1.2 * disc_image(24)) < 0.2
    assert "Slice 1 could not be reconstructed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("scan.npy -o out.h5", "theta"),
        ("scan.npy -o out.h5 --angles short.txt", "theta"),
        ("scan.npy -o out.h5 --angles 0-180", "theta"),
        ("dead.npy -o out.h5 --angles 0:180", "Slices 0-2 could not"),
        ("cut.h5 -o out.h5", "truncated"),
        ("short.txt -o out.h5", "not an HDF5"),
        ("scan.h5 -o out.h5 --max-size 1e-6", "size limit"),
        ("scan.h5 -o out.h5 --slices 5:9", "--slices"),
        ("scan.h5 -o out.h5 --center 99", "--center"),
        ("scan.h5 -o out.h5 --bin 20", "--bin"),
        ("scan.h5 -o out.h5 --pad -1", "--pad"),
        ("scan.h5 -o out.h5 --share-parameters 7", "--share-parameters"),
        ("scan.h5 -o out.h5 --engine exakt", "Did you mean 'exact'"),
        ("scan.h5 -o out.h5 --mask small.npy", "mask"),
        ("scan.h5 -o out.raw", ".h5"),
        ("scan.h5 -o absent/out.h5", "does not exist"),
        ("scan.h5 -o cut.h5", "--overwrite"),
        ("scan.h5 -o photo.h5", "photo.png exists"),
        ("scan.h5 -o scan.h5 --overwrite", "replace the input"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(folder, capsys, command, cause):
    np.save("scan.npy", TOMO)
    np.save("dead.npy", TOMO * np.nan)
    np.save("small.npy", np.ones((3, 3)))
    (folder / "short.txt").write_text("0\n90\n")
    (folder / "photo.png").write_text("someone's picture")
    (folder / "cut.h5").write_bytes((folder / "scan.h5").read_bytes()[:5000])
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(["recon", *command.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_tooth(data_dir):
    """Views that the reconstruction never saw are predicted by it."""
    out = recon(f"{data_dir}/tomopy/tooth.h5 --every 9 --bin 8")
    assert out["options"]["center"] == pytest.approx(296.3, abs=0.5)
    measured = np.load(data_dir / "tomopy/tooth_tomopy.npz")["sinogram"]
    across = measured[94].reshape(80, 8).mean(1)  # 93.5 degrees
    y, x = np.mgrid[39.5:-40:-1, -39.5:40]
    column = x * np.cos(94 * np.pi / 181) + y * np.sin(94 * np.pi / 181) + 296.3 / 8 - 0.5
    shares = np.maximum(0, 1 - abs(column - np.arange(80)[:, None, None]))
    assert relative_error((shares * out["mean"][0]).sum((1, 2)), across) < 0.04


def test_diad(data_dir):
    scan = data_dir / "scans/diad_k11-18014/k11-18014.nxs"
    out = recon(f"{scan} --every 100 --slices 3 --iterations 3")
    assert out["mean"].shape == (1, 26, 26) and np.isfinite(out["mean"]).all()
