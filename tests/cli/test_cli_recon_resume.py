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

import astra_ep
from astra_ep.cli import main
from astra_ep.ep import defaults
from astra_ep.ep.defaults import make_solver
from astra_ep.outputs.files import Output
from astra_ep.runtime.code import digest_of
from astra_ep.volumes import store, tasks

COUNT = 20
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
    indices, solve = [], tasks.solve
    monkeypatch.setattr(tasks, "solve", lambda p, t: indices.extend(t.slab.kept) or solve(p, t))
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
        "import signal, time; from astra_ep.volumes import tasks\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "solve = tasks.solve\n"
        "tasks.solve = lambda p, t: time.sleep(0.5 * (t.rows[0] > 5)) or solve(p, t)"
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
        "import resource; from astra_ep import plots\n"
        "plots.write_picture = lambda path, *_: path.write_text('astra-ep preview')\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))"
    )
    with start(prelude) as process:
        (line,) = process.communicate()[1].splitlines()
    assert process.returncode == 1 and "too large" in line
    assert_resumes(solved, expected)


def test_damaged_slices_are_redone(solved):
    fill_disk_after(COUNT - 1)
    path = STORE / "slice_00003.npz"
    path.write_bytes(path.read_bytes()[:500])
    solved.clear()
    assert main(COMMAND) == 0 and sorted(solved) == [3, COUNT - 1]


def test_slices_of_other_code_are_redone_whatever_its_version(solved, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(store, "CODE", "another")
        fill_disk_after(3)
    solved.clear()
    assert main(COMMAND) == 0 and len(solved) == COUNT
    assert "another version of astra_ep: redoing them" in capsys.readouterr().out


def test_the_stamp_follows_every_file_of_the_package_but_not_its_caches(tmp_path):
    stamps = []
    for name in ("a.py", "priors/weights.npz", "priors/weights.npz", "priors/__pycache__/a.nbi"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(str(len(stamps)))
        stamps.append(digest_of(tmp_path))
    assert len(set(stamps)) == 3 and stamps[2] == stamps[3]
    assert digest_of(Path(astra_ep.__file__).parent) == store.CODE


def test_a_moved_scan_resumes_and_another_one_is_refused(solved, capsys):
    fill_disk_after(3)
    np.save("other.npy", 2 * TOMO), os.rename("scan.npy", "moved.npy")
    assert main(["recon", "other.npy", *COMMAND[2:]]) == 1
    assert "holds slices of another scan" in capsys.readouterr().err
    assert main(["recon", "moved.npy", *COMMAND[2:]]) == 0
    assert "Resuming: 3 of" in capsys.readouterr().out


@pytest.mark.parametrize("in_place", [True, False])
def test_a_scan_that_changes_during_the_run_stops_it(solved, monkeypatch, capsys, in_place):
    def changing(job, task):
        if task.rows[0] == 2:
            before = os.stat("scan.npy")
            np.save(name := "scan.npy" if in_place else "new.npy", 2 * TOMO)
            os.utime(name, ns=(before.st_atime_ns, before.st_mtime_ns))
            os.replace(name, "scan.npy")
        return solve(job, task)

    solve = tasks.solve
    monkeypatch.setattr(tasks, "solve", changing)
    assert main(COMMAND) == 1 and not Path("out.h5").exists()
    assert "scan.npy changed during the run" in capsys.readouterr().err


def test_other_settings_never_mix_with_stored_slices(solved, capsys):
    fill_disk_after(3)
    assert main([*COMMAND, "--strength", "2"]) == 1
    assert "differs in strength" in capsys.readouterr().err and len(stored()) == 3
    fill_disk_after(2, "--strength=2", "--overwrite")
    assert len(stored()) == 2
    assert main(COMMAND) == 1
    assert "differs in strength" in capsys.readouterr().err


def test_a_second_run_is_refused_and_disturbs_nothing(solved, expected, monkeypatch):
    def beside(job, task):
        if task.rows[0] == 5:
            with start() as process:
                refusals.append(process.communicate()[1])
        return solve(job, task)

    solve, refusals = tasks.solve, []
    monkeypatch.setattr(tasks, "solve", beside)
    assert main(COMMAND) == 0 and "Another run is writing out.h5" in refusals[0]
    np.testing.assert_allclose(result(), expected, atol=1e-5)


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


@pytest.mark.parametrize(("noise", "redone"), [(0, []), (0.1, [2, 0, 1, 2])])
def test_shared_parameters_follow_their_data(solved, noise, redone):
    flags = ["--share-parameters", "--threads=1", "--slices=0:3"]
    stop_before_writing(*flags)
    np.save("scan.npy", np.random.default_rng(0).normal(TOMO, noise).astype(TOMO.dtype))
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
