"""`Result.save`, `load` and `astra-ep measure`, and the files of every release."""

import errno
import json
import os
import pickle
import re
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from scan_samples import disc_stack
from volume_tools import blobs, count_budget_in_slices, scanned

import astra_ep
from astra_ep import plots
from astra_ep.cli import main
from astra_ep.outputs.packing import unpacked
from astra_ep.units import VoxelSize
from astra_ep.volumes.store import Store

RELEASED = Path(__file__).parent / "released"
TRUTH = blobs((6, 20, 20), size=2.5)
PATCH = np.pad(np.ones((2, 8, 8)), [(2, 2), (6, 6), (6, 6)])
needs_zarr = pytest.mark.skipif(not find_spec("ngff_zarr"), reason="needs ngff-zarr")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "write_picture", lambda path, _: path.write_text(plots.MARK))


@pytest.fixture(scope="module")
def result():
    found = astra_ep.reconstruct(*scanned(TRUTH), "EP_BIN", calibrate="drift", couple_slices=True)
    return found.changed(voxel_size=VoxelSize((2.0, 1.5, 1.5), "um"), value_unit="1/um")


@pytest.mark.parametrize("suffix", ["h5", "tif", "mrc", pytest.param("ome.zarr", marks=needs_zarr)])
def test_every_format_comes_back(result, suffix):
    result.save(name := f"r.{suffix}")
    again = astra_ep.load(name)
    for entry in ("mean", "std", "labels"):
        assert np.array_equal(getattr(again, entry), getattr(result, entry))
    for entry in ("status", "iterations", "notes", "voxel_size", "value_unit"):
        assert getattr(again, entry) == getattr(result, entry)
    assert np.array_equal(again.parameters["grey_levels"], result.parameters["grey_levels"])
    assert np.array_equal(again.calibration["drift"], result.calibration["drift"])
    if suffix != "h5":
        with pytest.raises(ValueError, match="only HDF5"):
            again.region(PATCH)
        with pytest.raises(ValueError, match=r"holds the std|comes with"):
            astra_ep.load(f"r_std.{suffix}")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.save(name)
    replace(result, labels=None, probabilities=None).save(name, overwrite=True)
    assert astra_ep.load(name).labels is None and not [
        *Path().glob("*labels*"),
        *Path().glob("*.partial"),
    ]


def test_hdf5_answers_as_the_original_does_also_when_saved_again(result):
    result.save("first.h5"), astra_ep.load("first.h5").save("second.h5")
    again = astra_ep.load("second.h5")
    assert np.array_equal(again.samples(2, seed=3), result.samples(2, seed=3))
    assert again.region(PATCH) == result.region(PATCH)
    assert again.fraction(0, PATCH) == result.fraction(0, PATCH)
    assert again.fraction(below=0.5) == result.fraction(below=0.5)


@pytest.mark.parametrize("error_bars", ["calibrated", "posterior"])
def test_a_slice_comes_back_as_a_slice(error_bars):
    matrix = astra_ep.parallel_matrix(20, np.linspace(0.1, 3, 10))
    data = np.random.default_rng(0).normal(matrix @ TRUTH[0].ravel(), 0.2)
    found = astra_ep.reconstruct(data, matrix, shape=(20, 20), error_bars=error_bars)
    found.save("r.h5")
    again = astra_ep.load("r.h5")
    assert again.mean == pytest.approx(found.mean, abs=1e-6) and again.notes == found.notes
    if error_bars == "calibrated":
        assert again.region(PATCH[2]) == pytest.approx(found.region(PATCH[2]), rel=1e-5)
    else:
        with pytest.raises(ValueError, match="rest on the posterior"):
            again.samples()


def test_a_run_that_is_resumed_in_other_slabs_keeps_each_slices_errors(monkeypatch):
    def put(store, *arguments):
        if store.done >= 11:
            raise OSError(errno.ENOSPC, "No space left")
        real(store, *arguments)

    count_budget_in_slices(monkeypatch)
    tomo, real = disc_stack(30, views=8, columns=12)[0], Store.put
    np.save("s.npy", tomo)
    scan = astra_ep.read_scan("s.npy", angles="0:180", center=6, pad=1)
    keywords = {"iterations": 2, "couple_slices": True, "calibrate": "none"}
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(Store, "put", put)
        astra_ep.reconstruct_to("o.h5", scan, memory_budget=20, **keywords)
    told = []
    astra_ep.reconstruct_to("o.h5", scan, memory_budget=14, tell=told.append, warn=id, **keywords)
    again = astra_ep.load("o.h5")
    assert "Resuming: 11 of 30 slices are done" in told
    for index in range(30):
        voxel = np.zeros(again.mean.shape)
        voxel[index, 4, 7] = 1
        assert again._sampler.variance_along(voxel) ** 0.5 == pytest.approx(
            again.std[index, 4, 7], rel=0.15
        )


def test_saving_spares_the_scan_and_other_folders(result):
    with h5py.File("s.h5", "w") as file:
        file["data"] = disc_stack(1, views=8, columns=12)[0]
    found = astra_ep.reconstruct(astra_ep.read_scan("s.h5", angles="0:180"))
    with pytest.raises(ValueError, match="would replace the input"):
        found.save("s.h5", overwrite=True)
    with pytest.raises(ValueError, match="no result of astra_ep"):
        astra_ep.load("s.h5")
    if find_spec("ngff_zarr"):
        os.mkdir("mine.zarr")
        with pytest.raises(ValueError, match="is a folder"):
            result.save("mine.zarr", overwrite=True)


@needs_zarr
def test_ome_zarr_has_the_voxel_size_and_a_pyramid():
    import ngff_zarr

    mean = np.random.default_rng(0).random((2, 4, 1024), "f4")
    voxel = VoxelSize((3.0, 0.5, 0.5), "nm")
    astra_ep.Result(mean, mean, True, 1, {}, (), "", voxel_size=voxel).save("r.ome.zarr")
    full, half, *_ = ngff_zarr.from_ngff_zarr("r.ome.zarr").images
    assert full.scale == {"z": 3, "y": 0.5, "x": 0.5} and full.axes_units["x"] == "nanometer"
    assert half.scale["x"] == 1 and float(half.data.mean()) == pytest.approx(mean.mean(), abs=1e-4)


def test_a_file_builds_only_our_samplers_and_a_later_one_is_refused(result):
    for kind in ("pathlib.Path", "astra_ep.parts.replace", "astra_ep.uncertainty.sampler.np"):
        with pytest.raises(ValueError, match="no sampler"):
            unpacked(json.dumps({"class": kind, "items": {}}), None)
    result.save("r.h5")
    with h5py.File("r.h5", "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(ValueError, match="version 3; upgrade"):
        astra_ep.load("r.h5")


def test_the_share_below_a_level_holds_the_true_one():
    found = astra_ep.reconstruct(*scanned(TRUTH, noise=0.4))
    inside = np.pad(np.ones((6, 12, 12)), [(0, 0), (4, 4), (4, 4)])
    share, std = found.fraction(below=0.44, mask=inside)
    assert abs(share - np.mean(TRUTH[inside > 0] < 0.44)) < 2 * std < 0.06
    assert found.fraction(below=9) == (1, 0)
    with pytest.raises(ValueError, match="either a label or below"):
        found.fraction()


def test_measure_prints_intervals_with_units(result, capsys):
    def printed(*flags):
        assert main(["measure", "r.h5", *flags]) == 0
        lines = capsys.readouterr().out.splitlines()
        return lines, [
            [float(x) for x in re.findall(r"\d+\.\d+", line.split(":")[1])] for line in lines
        ]

    result.save("r.h5"), tifffile.imwrite("m.tif", np.uint8(PATCH)), np.save("one.npy", PATCH[2])
    (count, mean, pores, _), numbers = printed("--mask", "m.tif")
    assert count == "Region: 128 voxels" and "1/um, 95% interval" in mean and "porosity" in pores
    value, std = result.region(PATCH)
    assert numbers[1] == pytest.approx([value, value - 1.96 * std, value + 1.96 * std], abs=std / 5)
    lines, numbers = printed("--mask", "one.npy", "--below", "0.5")
    share = 100 * np.mean(TRUTH[:, 6:14, 6:14] < 0.5)
    assert lines[0] == "Region: 384 voxels" and numbers[2][0] == pytest.approx(share, abs=5)
    np.save("small.npy", np.ones((3, 3)))
    assert main(["measure", "r.h5", "--mask", "small.npy"]) == 1
    assert "--mask must have the shape (6, 20, 20)" in capsys.readouterr().err


FILES = [
    f"ca2539c/{stem}.{suffix}" for stem in ("labels", "cone") for suffix in ("h5", "tif", "mrc")
]


@pytest.mark.parametrize("name", [*FILES, "05be810/volumes/whole.h5", "05be810/volumes/whole.tif"])
def test_released_files_open_whole(name):
    """The commit that names a folder wrote its files; ``labels`` had EP_BIN, and pixels of 2 um."""
    path = RELEASED / name
    found, labelled = astra_ep.load(path), "labels" in name or name.endswith("whole.tif")
    for entry in ("mean", "std", *["labels"] * labelled):
        if path.suffix == ".h5":
            with h5py.File(path) as file:
                stored = file[entry][()]
        else:
            read = tifffile.imread if path.suffix == ".tif" else mrcfile.read
            stored = read(path if entry == "mean" else path.with_stem(f"{path.stem}_{entry}"))
        expected = stored.clip(0) if entry == "labels" else stored
        assert np.array_equal(getattr(found, entry), expected, equal_nan=True)
    assert found.parameters["noise_std"] > 0 and found.iterations > 0
    assert found.value_unit == ("1/mm" if "cone" in name else None)
    if "whole" in name:
        assert found.status == "incomplete" and found[1] is None and found[0].converged
    else:
        assert found.converged and found.calibration["drift"].shape == (8,)
        assert any("8 views of 3 x 12" in note for note in found.notes)
        assert found.voxel_size == (((0.5,) * 3, "mm") if "cone" in name else ((2,) * 3, "um"))
    with pytest.raises(ValueError, match="keeps no correlations"):
        found.samples()
    found.save("again.h5")
    assert astra_ep.load("again.h5").notes == found.notes


def test_a_released_pickle_of_a_volume_opens_and_saves():
    volume = pickle.loads((RELEASED / "ca2539c/volume.pickle").read_bytes())
    assert np.array_equal(volume[1].mean, volume.mean[1]) and volume.voxel_size is None
    volume.save("r.tif")
    assert np.array_equal(astra_ep.load("r.tif").std, volume.std)
