"""Volumes that do not fit: their slabs, their seams, their memory, and resuming them."""

import errno
import shlex
import tracemalloc
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from volume_tools import blobs, count_budget_in_slices, parallel, psnr, scanned, turned

import astra_ep
from astra_ep.cli import main
from astra_ep.ep.defaults import sizes
from astra_ep.options import Options
from astra_ep.volumes import slabs, tasks
from astra_ep.volumes.slices import Slice, stitched
from astra_ep.volumes.store import Store
from astra_ep.volumes.survey import Survey

SHAPE = 72, 24, 24
TRUTH = blobs(SHAPE, size=4)


def budget_for(slices):
    needed = sizes.volume_bytes("EP_DIFF", Options(threads=1), (slices, 24, 24), slices * 240)
    return needed / 0.79 / 2**30


@given(
    st.integers(2, 300),
    st.integers(1, 100),
    st.integers(0, 3),
    st.integers(1, 4),
    st.integers(0, 12),
)
def test_slabs_fit_and_their_shares_add_up(count, most, spread, workers, hidden):
    def widened(span):
        return range(max(span.start - spread, -hidden), min(span.stop + spread, count))

    found = slabs.cut(range(count), lambda span: len(span) <= most, widened, workers, (hidden, 0))
    assert found or most < min(count, 5 + 2 * spread) + hidden
    if found:
        assert found[0].slices[0] == -min(hidden, slabs.HIDDEN + spread)
        assert max(len(slab.slices) for slab in found) <= most
        assert [index for slab in found for index in slab.owned] == list(range(count))
        totals = sum((Counter(slab.kept) for slab in found), Counter())
        assert totals == pytest.approx(dict.fromkeys(range(count), 1))


def test_at_a_seam_each_slab_has_its_share_of_the_mean_and_of_the_std():
    def part(value, share, status="converged"):
        return Slice(0, status, np.full(1, value), np.full(1, value / 10), share=share)

    whole = stitched([part(4.0, 0.25, "unconverged"), part(8.0, 0.75)])
    assert (*whole.mean, *whole.std, whole.status) == (7, pytest.approx(0.7), "unconverged")
    for ending in ("failed", "collapsed"):
        whole = stitched([part(4.0, 0.25), part(np.nan, 0.75, ending)])
        assert (*whole.mean, *whole.std, whole.status) == (4, 0.4, "converged")


@pytest.mark.parametrize(
    "views", [parallel(SHAPE), turned(parallel(SHAPE), (0.08, 0, 0))], ids=["upright", "tilted"]
)
def test_slabs_match_the_whole_without_a_seam(views):
    data, operator = scanned(TRUTH, views, noise=0.5)
    whole = astra_ep.reconstruct(data, operator, extend_grid=False)
    cut = astra_ep.reconstruct(
        data, operator, extend_grid=False, memory_budget=budget_for(50), threads=1
    )
    assert cut.converged and any("was cut into" in note for note in cut.notes)
    assert psnr(cut.mean, TRUTH) > psnr(whole.mean, TRUTH) - 0.15
    jumps = np.square(np.diff(cut.mean - whole.mean, axis=0)).mean((1, 2))
    assert jumps.max() < 0.15 * np.square(np.diff(whole.mean - TRUTH, axis=0)).mean()
    assert (cut.ray_weights > 0).sum() == (whole.ray_weights > 0).sum()
    region = np.zeros(SHAPE)
    region[30:42, 8:16, 8:16] = 1  # across the seam
    assert cut.region(region) == pytest.approx(whole.region(region), rel=0.35)
    assert np.mean(((cut.samples(1) - cut.mean) / cut.std) ** 2) == pytest.approx(1, abs=0.3)


def test_correlations_that_do_not_fit_are_dropped_and_that_is_said():
    cut = astra_ep.reconstruct(
        *scanned(TRUTH),
        memory_budget=budget_for(10),
        threads=1,
        iterations=2,
        error_bars="posterior",
    )
    with pytest.raises(ValueError, match=r"keeps no correlations.*memory_budget"):
        cut.samples(1)


@pytest.mark.parametrize(
    ("algorithm", "options", "height"),
    [
        ("EP_DIFF", {}, 1),
        ("EP_DIFF", {"error_bars": "posterior", "noise_model": "multiplicative"}, 0.2),
        ("EP_SPARSE", {}, 1),
        ("EP_BIN", {"num_levels": 3}, 1),
        ("EP_DIFF", {"couple_slices": False}, 0.9),
    ],
)
def test_the_estimate_of_memory_holds_and_is_not_idle(algorithm, options, height):
    shape = 24, 96, 96
    data, operator = scanned(
        np.resize(blobs((4, 96, 96)), shape), parallel(shape, 12, height, int(24 / height))
    )
    options = {"couple_slices": True, "threads": 1} | options
    small = scanned(TRUTH[:4], parallel((4, 24, 24), 12, 0.9))
    astra_ep.reconstruct(*small, algorithm, iterations=2, **options)  # loads the kernels
    tracemalloc.start()
    astra_ep.reconstruct(data, operator, algorithm, iterations=2, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.35 < peak / sizes.volume_bytes(algorithm, Options(**options), shape, data.size) < 1


def test_a_slice_that_cannot_fit_is_refused_before_its_matrix_is_built():
    tracemalloc.start()
    with pytest.raises(ValueError, match="bin the data"):
        astra_ep.recon(np.ones((4, 1, 2048)), np.arange(4) * 0.7, memory_budget=0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26


SCAN = scanned(TRUTH, parallel(SHAPE) | {"ProjectionAngles": np.arange(10) * np.pi / 10})[
    0
].swapaxes(0, 1)
COMMAND = shlex.split(
    "recon scan.npy -o out.h5 --overwrite --angles 0:180 --center 12 --input attenuation --pad 0"
    " --iterations 3 --threads 1 --memory-budget 36"
)


@pytest.fixture
def solved(tmp_path, monkeypatch):
    """The slices of each slab that gets reconstructed. The budget counts slices."""
    count_budget_in_slices(monkeypatch)
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", SCAN)
    found, solve = [], tasks.solve
    monkeypatch.setattr(tasks, "solve", lambda j, t: found.append(t.slab.slices) or solve(j, t))
    return found


def finished(*flags):
    assert main([*COMMAND, *flags]) == 0 and not Path("out.h5.partial").exists()
    with h5py.File("out.h5") as file:
        return file["mean"][()]


def stop_after(count):
    def put(store, *arguments):
        if store.done >= count:
            raise OSError(errno.ENOSPC, "No space left")
        real(store, *arguments)

    real = Store.put
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Store, "put", put)
        assert main(COMMAND) == 1


def test_a_stopped_run_repeats_no_finished_slab_and_ends_the_same(solved):
    expected, everything = finished(), list(solved)
    assert len(everything) == 3 and psnr(expected[:, ::-1], TRUTH) > 20
    for count, first_again in ((10, 0), (24, 1), (60, 2)):
        stop_after(count)
        solved.clear()
        assert np.array_equal(finished(), expected) and solved == everything[first_again:]


def test_other_slabs_finish_a_stopped_run(solved):
    stop_after(40)
    solved.clear()
    resumed = finished("--memory-budget", "27")
    assert solved[0].start > 25 and max(map(len, solved)) <= 27
    assert psnr(resumed[:, ::-1], TRUTH) > psnr(finished()[:, ::-1], TRUTH) - 0.3


def test_changed_data_undo_all_slices(solved, capsys):
    stop_after(60)
    np.save("scan.npy", SCAN * np.where(np.arange(72) == 70, 1.05, 1)[:, None])
    solved.clear()
    finished()
    assert len(solved) == 3 and "before the scan's data changed" in capsys.readouterr().out


def test_all_slices_of_a_resumed_run_have_one_calibration(solved, monkeypatch, capsys):
    def surveys_find(drift):
        survey = Survey({"drift": np.full(10, drift)})
        monkeypatch.setattr("astra_ep.volumes.run.survey_flaws", lambda *_: survey)

    def masses():
        return finished().sum((1, 2)) / TRUTH.sum((1, 2))

    surveys_find(0.0)
    stop_after(30)
    surveys_find(2.0)
    assert masses() == pytest.approx(1, abs=0.05)  # by the stored survey
    stop_after(30)
    Path("out.h5.partial/shared.json").write_text('{"lone')
    surveys_find(0.0)
    assert masses() == pytest.approx(1, abs=0.05)
    assert "may have another calibration" in capsys.readouterr().out
