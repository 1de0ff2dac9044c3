"""How a slice ended, and what was chosen for it, reaches the user through every entry point.

Most endings are staged around the real solver, so that each can be had on any slice.
"""

import json
import shlex
from pathlib import Path

import astra
import h5py
import numpy as np
import pytest
from scan_samples import disc_stack

import astra_ep
from astra_ep import ConvergenceWarning
from astra_ep.cli import main
from astra_ep.ep import defaults
from astra_ep.outputs.contents import VOLUMES

TOMO, THETA = disc_stack(3, views=8, columns=12)
APART = "--no-couple-slices"
COMMAND = shlex.split("recon scan.npy -o out.h5 --angles 0:180 --center 6 --input attenuation")
QUIET, LOUD = "The engine was chosen by cost.", "The data were scaled by 0.9."


class Staged:
    """A solver, and then its result, with two notes and the ending that it is given."""

    def __init__(self, solver, status, warn):
        self._solver, self.status, self._warn = solver, status, warn
        self.converged, self.notes = status == "converged", (QUIET, LOUD)

    def run(self, iterations):
        result = self._solver.run(iterations)
        self._sampler = None
        for name in (*VOLUMES, "iterations", "parameters", "calibration"):
            setattr(self, name, getattr(result, name))
        self._warn(UserWarning(LOUD))
        if not self.converged:
            self._warn(ConvergenceWarning("Check the geometry."))
        return self


@pytest.fixture
def endings(monkeypatch):
    """The status to give each slice of TOMO; the others are left alone."""
    staged, real = {}, defaults.make_solver

    def make_solver(sinogram, operator, algorithm, options, warn):
        for index, status in staged.items():
            if np.array_equal(sinogram, TOMO[:, index]):
                return Staged(real(sinogram, operator, algorithm, options, [].append), status, warn)
        return real(sinogram, operator, algorithm, options, warn)

    monkeypatch.setattr(defaults, "make_solver", make_solver)
    return staged


@pytest.mark.parametrize("status", ["collapsed", "diverged"])
def test_recon_keeps_the_image_and_warns(endings, status):
    endings[1] = status
    with pytest.warns(Warning) as caught:
        assert np.isfinite(astra_ep.recon(TOMO, THETA, couple_slices=False)).all()
    (warning,) = (w.message for w in caught if w.category is ConvergenceWarning)
    assert str(warning).startswith(f"Slice 1 {status}") and "Check the geometry." in str(warning)


def test_the_plugin_warns_even_after_a_short_run(endings):
    endings[2] = "collapsed"
    views = astra.create_proj_geom("parallel3d", 1, 1, 3, 12, THETA)
    config = astra.astra_dict("EP_DIFF") | {
        "ProjectionDataId": astra.data3d.create("-sino", views, TOMO.swapaxes(0, 1)),
        "ReconstructionDataId": astra.data3d.create("-vol", astra.create_vol_geom(12, 12, 3)),
        "option": {"CoupleSlices": False},
    }
    with pytest.warns(Warning) as caught:
        astra.algorithm.run(astra.algorithm.create(config), 2)
    astra.clear()
    (warning,) = (w.message for w in caught if w.category is ConvergenceWarning)
    assert str(warning).startswith("Slice 2 collapsed")


@pytest.mark.parametrize(
    ("status", "stored", "code"),
    [
        ("collapsed", "collapsed", 3),
        ("diverged", "diverged", 3),
        ("iteration limit", "unconverged", 0),
    ],
)
def test_the_command_stores_counts_and_signals_it(
    endings, tmp_path, monkeypatch, capsys, status, stored, code
):
    endings[1] = status
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", TOMO * np.float32([[0], [1], [1]]))
    assert main([*COMMAND, APART]) == code
    assert f"Slices: 2 converged, 1 {stored}" in capsys.readouterr().out
    with h5py.File("out.h5") as file:
        assert list(file["status"].asstr()) == ["converged", stored, "converged"]
        assert not file["mean"][0].any() and file["mean"][1].max() > 1
    assert not Path("out.h5.partial").exists()


def test_all_notes_are_stored_and_only_the_warned_ones_reported(
    endings, tmp_path, monkeypatch, capsys
):
    endings[0] = "diverged"
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", TOMO[:, :1])
    assert main(COMMAND) == 3
    with h5py.File("out.h5") as file:
        assert json.loads(file["notes"][0]) == [QUIET, LOUD, "Check the geometry."]
    warned = [line.split(": ")[-1] for line in capsys.readouterr().err.splitlines()]
    assert warned == ["Check the geometry.", LOUD]


def test_a_slice_that_ended_badly_shares_no_parameters(endings, tmp_path, monkeypatch):
    endings[2] = "collapsed"
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", TOMO)
    assert main([*COMMAND, "--share-parameters"]) == 0
    with h5py.File("out.h5") as file:
        assert "learned on slice 1" in json.loads(file["notes"][0])[0]
    with pytest.raises(ValueError, match="Slice 2 collapsed and has no parameters to share"):
        astra_ep.recon(TOMO, THETA, share_parameters=2)
    with pytest.raises(ValueError, match="slice 0 is empty"):
        astra_ep.recon(0 * TOMO, THETA, share_parameters=True)


def test_a_real_collapse_is_reported():
    tomo = TOMO * np.float32([[1], [-1], [1]])  # no image that is 0 or more explains slice 1
    with pytest.warns(Warning) as caught:
        astra_ep.recon(tomo, THETA, algorithm="EP_INT", bounds=(0, None))
    (warning,) = (w.message for w in caught if w.category is ConvergenceWarning)
    assert str(warning).startswith("Slice 1 collapsed")


def test_a_slice_without_error_bars_is_not_lost(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", TOMO)
    assert main([*COMMAND, "--error-bars", "none"]) == 0
    with h5py.File("out.h5") as file:
        assert np.isfinite(file["mean"]).all() and np.isnan(file["std"]).all()
