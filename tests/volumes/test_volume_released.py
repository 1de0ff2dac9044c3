"""The command's files as commit 05be810 wrote them.

That commit ran `COMMAND` on scan.npy, whose row 0 is the strongest, row 1 is NaN, and row 2 has one
NaN ray. It finished whole.h5, and whole.tif with EP_BIN, and was interrupted in shared.h5.
"""

import json
import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from scan_samples import disc_image, half_turn, relative_error

import astra_ep
from astra_ep.cli import main

COMMAND = shlex.split("recon scan.npy --angles 0:180 --center 6 --input attenuation --threads 1 -o")


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    source = Path(__file__).parents[1] / "released/05be810/volumes"
    monkeypatch.chdir(shutil.copytree(source, tmp_path / "volumes"))


def read(path):
    with h5py.File(path) as file:
        learned = [json.loads(text) for text in file["parameters"].asstr()]
        return file["mean"][()], list(file["status"].asstr()), learned


def test_a_half_finished_run_is_redone_and_that_is_said(capsys):
    for output in ("fresh.h5", "shared.h5"):
        assert main([*COMMAND, output, "--share-parameters"]) == 3
    mean, statuses, _ = read("shared.h5")
    assert np.array_equal(mean, read("fresh.h5")[0], equal_nan=True)
    assert relative_error(mean[4], disc_image(12)) < 0.25
    assert statuses == ["converged", "no data", *["converged"] * 3]
    assert "made by another version of astra_ep: redoing them" in capsys.readouterr().out
    assert not Path("shared.h5.partial").exists()


@pytest.mark.parametrize("path", ["whole.h5", "whole.tif"])
def test_stored_parameters_are_accepted_back(path):
    if path.endswith(".h5"):
        algorithm, (mean, _, learned) = "EP_DIFF", read(path)
    else:
        with tifffile.TiffFile(path) as file:
            (about,), mean = file.shaped_metadata, file.asarray()
        algorithm, learned = about["options"]["algorithm"], about["parameters"]
    scan = np.load("scan.npy")[:, :1]
    found = astra_ep.recon(scan, half_turn(10), algorithm=algorithm, parameters=learned[0])
    assert learned[0] and relative_error(found[0], mean[0]) < 0.15


@pytest.mark.parametrize(
    ("path", "flags"), [("whole.h5", []), ("whole.tif", ["--algorithm=EP_BIN"])]
)
def test_todays_output_has_all_that_the_released_one_has(path, flags):
    today = f"today{Path(path).suffix}"
    assert main([*COMMAND, today, *flags]) == 3

    def entries(name):
        if name.endswith(".h5"):
            with h5py.File(name) as file:
                found = {(key, value.shape, value.dtype) for key, value in file.items()}
                return found | {*file.attrs, *json.loads(file.attrs["options"])}
        found = set()
        for part in ("", "_std", "_labels"):
            with tifffile.TiffFile(name.replace(".", f"{part}.")) as file:
                (about,), image = file.shaped_metadata, file.asarray()
            found |= {(part, image.shape, image.dtype), *about, *about["options"]}
        return found

    assert entries(path) <= entries(today)
