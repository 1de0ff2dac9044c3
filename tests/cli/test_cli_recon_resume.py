"""Finished slices survive whatever stops astra-ep recon, and the same command goes on."""

import errno
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from scan_samples import disc_stack

from astra_ep.cli import main
from astra_ep.ep import defaults
from astra_ep.ep.defaults import make_solver
from astra_ep.volumes import slices, solving
from astra_ep.volumes.output import Output
from astra_ep.volumes.store import SliceStore

COUNT = 40
TOMO = disc_stack(COUNT, views=8, columns=12)[0]
COMMAND = shlex.split(
    "recon scan.npy -o out.h5 --angles 0:180 --center 6 --iterations 2 --threads 2"
    " --no-couple-slices"
)
STORE = Path("out.h5.partial")

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def result():
    with h5py.File("out.h5") as file:
        return np.array([file["mean"], file["std"]])


def stored():
    return sorted(int(path.stem[6:]) for path in STORE.glob("slice_*.npz"))


def start(prelude=""):
    script = f"import sys; from astra_ep.cli import main\n{prelude}\nsys.exit(main())"
    return subprocess.Popen(
        [sys.executable, "-c", script, *COMMAND], stderr=subprocess.PIPE, text=True
    )


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("uninterrupted"))
        np.save("scan.npy", TOMO)
        assert main(COMMAND) == 0
        return result()


@pytest.fixture
def solved(tmp_path, monkeypatch, expected):
    """The slices that get reconstructed in this process."""
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", TOMO)
    indices, solve = [], solving.solve
    monkeypatch.setattr(solving, "solve", lambda p, t: indices.append(t.index) or solve(p, t))
    return indices


def assert_resumes(solved, expected):
    missing = sorted(set(range(COUNT)) - set(stored()))
    assert len(missing) < COUNT and not Path("out.h5").exists()
    solved.clear()
    assert main(COMMAND) == 0
    assert sorted(solved) == missing and not STORE.exists()
    np.testing.assert_allclose(result(), expected, atol=1e-5)


def fill_disk_after(count, *flags):
    def savez(file, **arrays):
        if len(stored()) >= count:
            file.write(b"PK")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(file, **arrays)

    real = np.savez
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np, "savez", savez)
        assert main([*COMMAND, *flags]) == 1


@posix_only
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_signal(solved, expected, name, status):
    # Later slices crawl, so that the run cannot end before the signal comes.
    prelude = (
        "import signal, time; from astra_ep.volumes import solving\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "solve = solving.solve\n"
        "solving.solve = lambda p, t: time.sleep(0.5 * (t.index > 5)) or solve(p, t)"
    )
    with start(prelude) as process:
        while len(stored()) < 4 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == status
    assert_resumes(solved, expected)


def test_disk_full_among_the_slices(solved, expected, capsys):
    fill_disk_after(5)
    printed = capsys.readouterr()
    assert "No space left" in printed.err and f"5 of {COUNT} slices are safe" in printed.out
    assert_resumes(solved, expected)


@posix_only
def test_write_refused_in_the_result_file(solved, expected):
    fill_disk_after(COUNT - 1)
    prelude = (
        "import resource; from astra_ep.volumes import output\n"
        "output._write_preview = lambda path, shown: path.write_text('astra-ep preview')\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (30000, 30000))"
    )
    with start(prelude) as process:
        (line,) = process.communicate()[1].splitlines()
    assert process.returncode == 1 and "too large" in line
    assert_resumes(solved, expected)


def test_damaged_or_outdated_slices_are_redone(solved):
    fill_disk_after(COUNT - 1)
    first, second, *_ = done = stored()
    path = STORE / f"slice_{first:05d}.npz"
    path.write_bytes(path.read_bytes()[:500])
    changed = TOMO.copy()
    changed[:, second] *= 1.01
    np.save("scan.npy", changed)
    solved.clear()
    assert main(COMMAND) == 0
    assert set(solved) == {first, second} | set(range(COUNT)) - set(done)


def test_other_settings_never_mix_with_stored_slices(solved, capsys):
    fill_disk_after(3)
    assert main([*COMMAND, "--strength", "2"]) == 1
    assert "differs in strength" in capsys.readouterr().err and len(stored()) == 3
    fill_disk_after(2, "--strength=2", "--overwrite")
    assert len(stored()) == 2
    assert main(COMMAND) == 1
    assert "differs in strength" in capsys.readouterr().err


def test_two_runs_at_once_never_mix(tmp_path):
    first, second = (SliceStore(tmp_path / "out.h5", {"strength": k}) for k in (1, 2))
    first.save(slices.Slice(0, slices.CONVERGED, TOMO[0], TOMO[1]), "source")
    with pytest.raises(ValueError, match="Another run"):
        second.load(0)


def test_failed_slice_is_marked_and_retried_alone(solved, expected):
    def failing(sinogram, *arguments):
        if np.array_equal(sinogram, TOMO[:, 7]):
            raise MemoryError("no room")
        return make_solver(sinogram, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(defaults, "make_solver", failing)
        assert main(COMMAND) == 3
    assert np.flatnonzero(np.isnan(result()).any((0, 2, 3))).tolist() == [7]
    solved.clear()
    assert main([*COMMAND, "--overwrite"]) == 0
    assert solved == [7]
    np.testing.assert_allclose(result(), expected, atol=1e-5)


def stop_before_writing(*flags):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Output, "write", interrupt)
        assert main([*COMMAND, *flags]) == 130


@pytest.mark.parametrize(
    ("share", "changed", "redone"),
    [
        ("auto", None, []),
        ("auto", 2, [2, 0, 1, 2]),  # the strongest slice, which gives the parameters
        ("auto", 1, [2, 1]),  # it might have become the strongest, but the parameters are the same
        ("0", 0, [0, 0, 1, 2]),
        ("0", 2, [2]),
    ],
)
def test_shared_parameters_follow_their_data(solved, share, changed, redone):
    flags, tomo = ["--share-parameters", share, "--threads=1"], TOMO[:, :3].copy()
    np.save("scan.npy", tomo)
    stop_before_writing(*flags)
    if changed is not None:
        tomo[:, changed] += np.random.default_rng(0).normal(0, 0.1, (8, 12))
    np.save("scan.npy", tomo)
    solved.clear()
    assert main([*COMMAND, *flags]) == 0 and solved == redone
    resumed = result()
    assert main([*COMMAND, *flags, "--overwrite"]) == 0
    assert np.array_equal(resumed, result())


def test_slices_do_not_outlive_the_record_of_their_parameters(solved):
    flags = ["--share-parameters", "0", "--threads=1", "--slices=0:2"]
    stop_before_writing(*flags)
    (STORE / "shared.json").unlink()
    solved.clear()
    assert main([*COMMAND, *flags]) == 0 and solved == [0, 0, 1]


def test_parameters_learned_under_other_options_are_not_reused(solved):
    flags = ["--share-parameters", "0", "--threads=1", "--slices=0:2"]
    fill_disk_after(0, *flags, "--strength=3")
    assert (STORE / "shared.json").exists()
    solved.clear()
    assert main([*COMMAND, *flags]) == 0 and solved == [0, 0, 1]
