"""Volumes that do not fit: their slabs, their seams, their memory, and resuming them."""

import errno
import shlex
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from volume_tools import blobs, parallel, psnr, scanned, turned

import astra_ep
from astra_ep.cli import main
from astra_ep.ep.defaults import sizes
from astra_ep.options import Options
from astra_ep.volumes import slabs, solving
from astra_ep.volumes.store import SliceStore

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
    members = list(range(count) if hidden else range(5, 5 + 3 * count, 3))

    def widened(span):
        return range(max(span.start - spread, -hidden), min(span.stop + spread, count))

    found = slabs.cut(members, lambda span: len(span) <= most, widened, workers, (hidden, 0))
    assert found or most < min(count, 5 + 2 * spread) + hidden
    assert not found or found[0].members[0] == members[0] - min(hidden, slabs.OVERLAP + spread)
    shares = {index: [] for index in members}
    for slab in found or ():
        assert len(slab.members) <= most
        for index in slab.kept:
            shares[index].append(slab.shares[slab.members.index(index)])
    if found:
        assert all(
            sum(each) == pytest.approx(1) and len(each) <= 2 and 0.5 not in each
            for each in shares.values()
        )
        assert len({slab.name for slab in found}) == len(found)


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
    assert jumps.max() < 0.1 * np.square(np.diff(whole.mean - TRUTH, axis=0)).mean()
    assert (cut.ray_weights > 0).sum() == (whole.ray_weights > 0).sum()
    region = np.zeros(SHAPE)
    region[30:42, 8:16, 8:16] = 1  # across the seam
    assert cut.region(region) == pytest.approx(whole.region(region), rel=0.35)
    assert np.mean(((cut.samples(1) - cut.mean) / cut.std) ** 2) == pytest.approx(1, abs=0.3)


def test_correlations_that_do_not_fit_are_dropped_and_that_is_said():
    cut = astra_ep.reconstruct(
        *scanned(TRUTH), memory_budget=budget_for(10), threads=1, iterations=2
    )
    with pytest.raises(ValueError, match="memory_budget: it could not hold the correlations"):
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


COMMAND = shlex.split(
    "recon scan.npy -o out.h5 --overwrite --angles 0:180 --center 12 --input attenuation --pad 0"
    f" --iterations 3 --threads 1 --memory-budget {budget_for(40)}"
)


@pytest.fixture
def solved(tmp_path, monkeypatch):
    """The first and last slice of each slab that gets reconstructed."""
    monkeypatch.chdir(tmp_path)
    views = parallel(SHAPE) | {"ProjectionAngles": np.arange(10) * np.pi / 10}
    np.save("scan.npy", scanned(TRUTH, views)[0].swapaxes(0, 1))
    ends, solve = [], solving.solve
    monkeypatch.setattr(
        solving, "solve", lambda p, t: ends.append((t.members[0], t.members[-1])) or solve(p, t)
    )
    return ends


def finished():
    assert main(COMMAND) == 0 and not Path("out.h5.partial").exists()
    with h5py.File("out.h5") as file:
        return file["mean"][()]


def stop_after(count):
    def save(store, *arguments):
        if len(store.indices()) >= count:
            raise OSError(errno.ENOSPC, "No space left")
        real(store, *arguments)

    real = SliceStore.save
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SliceStore, "save", save)
        assert main(COMMAND) == 1


@pytest.mark.parametrize(("count", "first_again"), [(10, 0), (22, 1), (30, 1), (60, 2)])
def test_a_stopped_run_repeats_no_finished_slab_and_ends_the_same(solved, count, first_again):
    expected, everything = finished(), list(solved)
    assert len(everything) == 3 and psnr(expected[:, ::-1], TRUTH) > 20
    stop_after(count)
    solved.clear()
    assert np.array_equal(finished(), expected) and solved == everything[first_again:]


@pytest.mark.parametrize(("row", "redone"), [(3, [0, 1, 2]), (38, [0, 1, 2]), (70, [1, 2])])
def test_changed_data_undo_all_that_was_joined_to_them(solved, row, redone):
    stop_after(60)
    scan, everything = np.load("scan.npy"), list(solved)
    scan[:, row] *= 1.05
    np.save("scan.npy", scan)
    solved.clear()
    resumed, again = finished(), list(solved)
    assert np.array_equal(resumed, finished()) and set(again) <= {everything[k] for k in redone}
