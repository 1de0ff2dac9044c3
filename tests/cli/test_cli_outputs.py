"""What astra-ep recon writes in each format, and that it never writes over an input."""

import io
import json
import os
import shlex
import sys
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from scan_samples import disc_stack, write_nxtomo

import astra_ep
from astra_ep import plots
from astra_ep.cli import main
from astra_ep.priors import FittedPrior
from astra_ep.units import VoxelSize
from astra_ep.volumes.slices import Slice
from astra_ep.volumes.stack_result import assembled
from astra_ep.volumes.store import Store

TOMO, THETA = disc_stack(4, views=8, columns=12)
IMAGES = np.random.default_rng(0).normal(3, 1, (3, 5, 5)).astype("f4")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "write_picture", lambda path, _: path.write_text(plots.MARK))  # slow
    np.save("scan.npy", TOMO)


def recon(command):
    return main(
        ["recon", "--angles", "0:180", "--center", "6", "--iterations", "1", *command.split()]
    )


def stored(name):
    """Return the mean, and all else as the JSON of TIFF and MRC has it."""
    if name.endswith(".mrc"):
        return mrcfile.read(name), json.loads(Path(f"{name}.json").read_text())
    if name.endswith(".tif"):
        with tifffile.TiffFile(name) as file:
            return file.asarray(), file.shaped_metadata[0]
    with h5py.File(name) as file:
        about = {key: file[key].asstr()[()].tolist() for key in ("status", "findings", "notes")}
        about["notes"] = [json.loads(text) for text in about["notes"]]
        return file["mean"][()], about | dict(file.attrs)


def write(name, slices, voxel_size=None):
    volume = assembled((len(slices), 5, 5), dict(enumerate(slices)), {})
    about = volume._about | {"findings": ["Taken as \N{MICRO SIGN}"]}
    volume.changed(voxel_size=voxel_size, _about=about).save(name)


@pytest.mark.parametrize("name", ["out.h5", "out.tif", "out.mrc"])
def test_every_format_keeps_notes_and_status(name):
    states, notes = (
        ["converged", "collapsed", "diverged"],
        [[], ["One.", "Two \N{DEGREE SIGN}."], ["Three."]],
    )
    write(
        name, [Slice(k, states[k], IMAGES[k], IMAGES[k], notes=tuple(notes[k])) for k in range(3)]
    )
    mean, about = stored(name)
    assert np.array_equal(mean, IMAGES) and about["format_version"] == 1
    assert (about["status"], about["notes"]) == (states, notes)
    assert about["findings"] == ["Taken as \N{MICRO SIGN}"] and "voxel_size" not in about


@pytest.mark.parametrize(
    "images", [IMAGES, IMAGES[:1], 0 * IMAGES, IMAGES * [[[1]], [[np.nan]], [[1]]]]
)
def test_mrc_is_valid(images):
    images = images.astype("f4")
    slices = [Slice(k, "converged", a, a / 7, (a > 3).astype("i2")) for k, a in enumerate(images)]
    write("out.mrc", slices, VoxelSize((4, 2, 2), "nm"))
    labels = np.where(np.isnan(images), -1, images > 3)
    for name, values in (("out", images), ("out_std", images / 7), ("out_labels", labels)):
        assert mrcfile.validate(f"{name}.mrc", said := io.StringIO()), said.getvalue()
        with mrcfile.open(f"{name}.mrc") as file:
            assert np.array_equal(file.data, values, equal_nan=True) and file.is_volume()
            assert file.voxel_size.item() == (20, 20, 40)
            known = np.isfinite(values).all()
            assert file.header.dmax == (values.max() if known else -1)


@pytest.mark.parametrize(("length", "unit", "scale"), [("0.65um", "um", 1e4), ("0.65", "", 1)])
def test_voxel_size_is_in_every_format_and_values_are_per_length(length, unit, scale, capsys):
    assert recon("scan.npy --bin 2 --slices 0:4:4 -o plain.h5") == 0
    for name in ("out.h5", "out.tif", "out.mrc"):
        capsys.readouterr()
        assert (
            recon(f"scan.npy --bin 2 --slices 0:4:4 --pixel-size {length} --overwrite -o {name}")
            == 0
        )
        mean, about = stored(name)
        assert 1.3 * mean.ravel() == pytest.approx(stored("plain.h5")[0].ravel(), abs=1e-3)
        assert about["format_version"] == 2
        assert about["value_unit"] == f"1/{unit or 'unit of voxel_size'}"
        assert (list(about["voxel_size"]), about["voxel_unit"]) == ([2.6, 1.3, 1.3], unit)
        printed = capsys.readouterr().out
        assert printed.startswith("\n".join(about["findings"]))
        assert about["findings"][-1].startswith("8 views of 4 x 12 pixels")
    with mrcfile.open("out_std.mrc") as file:
        assert file.voxel_size.item() == pytest.approx(scale * np.array([1.3, 1.3, 2.6]))
    with tifffile.TiffFile("out_std.tif") as file:
        assert file.pages[0].resolution == pytest.approx([scale / 1.3] * 2)
        assert file.pages[0].resolutionunit.name == ("CENTIMETER" if unit else "NONE")
        # ImageJ reads the last description, and most other programs the first.
        first, last = (tag.value for tag in file.pages[0].tags.getall("ImageDescription"))
        assert json.loads(first)["content"] == "std" and last.startswith("ImageJ=")
        assert file.imagej_metadata["spacing"] == pytest.approx(2.6 / scale)
        assert file.imagej_metadata.get("unit") == ("cm" if unit else None)
    with h5py.File("out.h5") as file:
        sides = file["mean"].attrs.get("element_size_um", ())
        assert list(sides) == [2.6, 1.3, 1.3] * bool(unit)


@pytest.mark.parametrize("length", ["0", "-1um", "nan", "3 furlongs", "um"])
def test_bad_pixel_size(length, capsys):
    with pytest.raises(SystemExit):
        main(["recon", "scan.npy", "-o", "out.h5", "--pixel-size", length])
    assert "--pixel-size: needs a length" in capsys.readouterr().err


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def assert_refused(command, capsys, cause="would replace the input"):
    before = contents()
    assert recon(f"{command} --overwrite") == 1
    assert cause in capsys.readouterr().err and contents() == before


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize(
    ("flags", "source", "target", "name"),
    [
        ("", "scan.npy", "out.h5", "out.h5"),
        ("--flat image.npy", "image.npy", "out_std.tif", "out.tif"),
        ("--dark image.npy", "image.npy", "out.png", "out.h5"),
        ("--mask image.npy --algorithm EP_BIN", "image.npy", "out_labels.mrc", "out.mrc"),
        ("--weights image.npy", "image.npy", "out.mrc.json", "out.mrc"),
        ("--ray-mask image.npy", "image.npy", "out.tif", "out.tif"),
        ("--bounds 0,image.npy", "image.npy", "out.mrc", "out.mrc"),
        ("--angles angles.txt", "angles.txt", "out.h5.partial/settings.json", "out.h5"),
        ("--pair-prior prior.npz", "prior.npz", "out.h5.partial/slice_00000.npz", "out.h5"),
    ],
)
def test_no_output_replaces_an_input(link, flags, source, target, name, capsys):
    np.save("image.npy", np.ones((4, 12)))
    np.savetxt("angles.txt", THETA)
    if "prior" in flags:
        FittedPrior.fit(IMAGES).save("prior.npz")
    Path(target).parent.mkdir(exist_ok=True)
    link(os.path.abspath(source), target)
    assert_refused(f"scan.npy {flags} -o {name}", capsys)


@pytest.mark.parametrize(
    "name",
    [
        "raw/middle.h5",
        "raw/deep/source.h5",
        "raw/bytes.h5",
        "raw/log.h5",
        "raw/absent.h5",
        "alias/log.h5",
    ],
)
def test_nothing_that_the_scan_links_to_is_replaced(name, capsys):
    os.makedirs("raw/deep"), os.symlink("raw", "alias")
    TOMO.tofile("raw/bytes.h5"), h5py.File("raw/log.h5", "w").close()
    with h5py.File("raw/deep/source.h5", "w") as file:
        storage = [(os.path.abspath("raw/bytes.h5"), 0, TOMO.nbytes)]
        file.create_dataset("d", TOMO.shape, "f4", external=storage)
    layout = h5py.VirtualLayout(TOMO.shape, "f4")
    layout[:] = h5py.VirtualSource("deep/source.h5", "d", TOMO.shape)
    with h5py.File("raw/middle.h5", "w") as file:
        file.create_virtual_dataset("frames", layout)
        file["back"] = h5py.ExternalLink("s.nx", "/")
    with h5py.File("raw/s.nx", "w") as file:
        write_nxtomo(file, h5py.ExternalLink("middle.h5", "frames"), [0] * 8, THETA)
        file["entry0000/log"] = h5py.ExternalLink("/where/it/was/recorded/log.h5", "/")
        file["entry0000/other"] = h5py.ExternalLink("absent.h5", "/")
    assert_refused(f"raw/s.nx -o {name}", capsys)
    assert_refused(f"scan.npy --flat raw/s.nx -o {name}", capsys)


def test_frames_and_the_files_beside_a_stack_are_spared(capsys):
    os.mkdir("out.h5.partial")
    for k, frame in enumerate(TOMO):
        tifffile.imwrite(f"raw{k}.tif", frame, photometric="minisblack")
        os.symlink(f"../raw{k}.tif", f"out.h5.partial/p{k}.tif")
    assert_refused("out.h5.partial -o out.h5", capsys)
    assert_refused("out.h5.partial -o raw3.tif", capsys)
    assert_refused("out.h5.partial -o out.h5.partial/new.tif", capsys, "would pass for a frame")
    mrcfile.write("t_std.mrc", TOMO), np.savetxt("t_std.tlt", THETA), os.link("t_std.tlt", "u.png")
    assert_refused("t_std.mrc -o t.mrc", capsys)
    assert_refused("t_std.mrc -o u.mrc", capsys)


def test_an_old_result_is_still_replaced():
    assert recon("scan.npy --slices 0 -o out.mrc") == 0
    assert recon("scan.npy --slices 1:3 -o out.mrc") == 1
    assert recon("scan.npy --slices 1:3 -o out.mrc --overwrite") == 0
    assert stored("out.mrc")[1]["rows"] == [1, 2]


@pytest.mark.parametrize("name", ["out.tif", "out_std.tif", "out.png", "plot.png"])
@pytest.mark.parametrize("when", ["before", "during", "after a stop"])
def test_no_file_is_replaced_without_overwrite(name, when, monkeypatch, capsys):
    def put(*arguments):
        real(*arguments)
        Path(name).write_text("mine")
        if when == "after a stop":
            raise KeyboardInterrupt

    real, command = Store.put, "scan.npy --slices 0 --check plot.png -o out.tif"
    monkeypatch.setattr("astra_ep.batch._checked", lambda *_: b"a plot")
    if when == "before":
        Path(name).write_text("mine")
    else:
        monkeypatch.setattr(Store, "put", put)
    assert when != "after a stop" or recon(command) == 130
    assert recon(command) == 1 and Path(name).read_text() == "mine"
    assert f"{name} exists" in capsys.readouterr().err


def test_a_stopped_run_may_draw_its_own_check_again(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    command = "scan.npy --slices 0 --check plot.svg -o out.h5"
    with monkeypatch.context() as patch:
        patch.setattr(Store, "put", interrupt)
        assert recon(command) == 130
    assert recon(command) == 0 and "<svg" in Path("plot.svg").read_text()
    assert not Path("out.h5.partial").exists()


@pytest.mark.parametrize("step", range(3))
def test_a_kill_while_a_result_is_replaced_never_mixes_two(step, monkeypatch):
    def replace(draft, path):
        if path.parent == Path() and len(moved) == step:
            raise KeyboardInterrupt
        moved.extend([path] * (path.parent == Path()))
        return real(draft, path)

    assert recon("scan.npy --algorithm EP_BIN -o out.mrc") == 0
    real, moved, command = Path.replace, [], "scan.npy --slices 0 -o out.mrc"
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        assert recon(f"{command} --overwrite") == 130
    assert {path for path in Path().glob("out*") if path.is_file()} == set(moved)
    assert Path("out.mrc") not in moved and recon(command) == 0
    assert len(mrcfile.read("out_std.mrc")) == 1


@pytest.mark.parametrize("suffix", ["tif", "mrc"])
def test_outdated_labels_are_removed_and_someone_elses_are_named(suffix, capsys):
    labels, command = (
        Path(f"out_labels.{suffix}"),
        f"scan.npy --slices 0 -o out.{suffix} --overwrite",
    )
    assert recon(f"{command} --algorithm EP_BIN") == 0 and labels.exists()
    assert recon(command) == 0 and not labels.exists()
    labels.write_text("mine")
    assert recon(command) == 0 and labels.read_text() == "mine"
    assert f"{labels} is no part of this result" in capsys.readouterr().err


def test_a_stored_calibration_is_merged_and_flat():
    found = {"axis": 0.5, "outline": {"radius": 7.0}, "rings": [[1, 1, 1]], "rows": [1, 2, 2]}
    write("out.h5", [Slice(0, "converged", IMAGES[0], IMAGES[0], calibrations=[found])])
    with h5py.File("out.h5") as file:
        assert file["calibration_rings"][()].tolist() == [[0, 0, 0], [1, 1, 1]]
        assert (file["calibration_axis"][()], file["calibration_outline_radius"][()]) == (0.5, 7)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems forbid such names")
@pytest.mark.parametrize("suffix", ["h5", "tif", "mrc"])
def test_odd_names_give_a_result_and_are_printed_as_text(suffix, monkeypatch):
    stem = "\x1b[2J\n\udcff [*] $x$ \N{MICRO SIGN}".ljust(235, "n")
    os.rename("scan.npy", f"{stem}.npy")
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    flags = ["--angles", "0:180", "--iterations", "1", "--slices", "0", "-o", f"{stem}.{suffix}"]
    assert main(["recon", f"{stem}.npy", *flags]) == 0 and Path(f"{stem}.{suffix}").is_file()
    assert rb"Wrote \x1b[2J\n\udcff [*] $x$ \xb5nn" in terminal.buffer.getvalue()


def test_a_scan_over_the_budget_is_refused_by_its_header(monkeypatch, capsys):
    np.lib.format.open_memmap("wide.npy", "w+", "u1", (4, 1, 8000)).flush()
    monkeypatch.delattr("astra_ep.batch.scan_of")
    assert recon("wide.npy --memory-budget 0.1 -o out.h5") == 1
    assert "budget" in capsys.readouterr().err


def test_a_name_in_a_suggested_command_stays_one_word(capsys):
    with h5py.File("Bob's $scan.h5", "w") as file:
        file["first one"] = file["second"] = TOMO
    assert main(["recon", "Bob's $scan.h5", "-o", "out.h5"]) == 1
    hint = capsys.readouterr().err.split("as in ")[1].rstrip(".\n")
    assert shlex.split(hint) == ["Bob's $scan.h5::/first one"]


@pytest.mark.parametrize("name", ["r.npy", "r.tif"])
@pytest.mark.parametrize("slices", [0, slice(None)])
def test_a_plain_image_or_volume_is_a_reference(name, slices):
    earlier = np.random.default_rng(0).uniform(0, 1, (4, 12, 12)).astype("f4")[slices]
    np.save("r.npy", earlier), tifffile.imwrite("r.tif", earlier, photometric="minisblack")
    assert recon(f"scan.npy --reference {name} -o out.h5") == 0
    assert astra_ep.load("out.h5").change.shape == (4, 12, 12)


@pytest.mark.parametrize("suffix", ["tif", "mrc"])
def test_every_file_of_a_reference_is_spared(suffix, capsys):
    assert recon(f"scan.npy --preview -o a.{suffix}") == 0
    assert_refused(f"scan.npy --reference a.{suffix} -o a_std.{suffix}", capsys)
    scan, name = astra_ep.read_scan("scan.npy", angles="0:180", center=6), f"a.{suffix}"
    for given in ({"reference": name}, {"spare": [name]}):
        with pytest.raises(ValueError, match="would replace the input"):
            astra_ep.reconstruct_to(name, scan, overwrite=True, preview=True, **given)


def test_a_saved_slice_without_an_image_has_no_label():
    lost, labels = np.nan * IMAGES[1], (IMAGES[0] > 3).astype("i2")
    slices = [Slice(0, "converged", IMAGES[0], IMAGES[0], labels), Slice(1, "failed", lost, lost)]
    write("out.tif", slices)
    assert np.array_equal(tifffile.imread("out_labels.tif"), [labels, np.full((5, 5), -1)])
