"""Volumes on a real Dask cluster of two worker processes."""

import contextlib
import os
import threading
import time

import astra
import h5py
import numpy as np
import pytest
from scan_samples import disc_stack, relative_error, write_exchange
from volume_tools import blobs, psnr, scanned

import astra_ep
from astra_ep.cli import main
from astra_ep.options import Options
from astra_ep.recipe import Recipe
from astra_ep.volumes import cluster, tasks
from astra_ep.volumes.report import Report

distributed = pytest.importorskip("distributed")

TOMO, THETA = disc_stack(10, views=8, columns=12)
LIMIT, APART = 2**31, {"couple_slices": False}
LOCAL = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


def served():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=2, memory_limit=LIMIT, **LOCAL
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    yield from served()


@pytest.fixture
def own_client():
    """For a test after which Dask may not bring every worker back."""
    yield from served()


@pytest.fixture(scope="module")
def local():
    return astra_ep.recon(TOMO, THETA, ncore=1, return_std=True, **APART)


def record_operators():
    if hasattr(tasks, "used"):
        return tasks.used.clear()
    real, tasks.used = tasks.Job.problem, []

    def recording(job, task):
        recipe, operator = real(job, task)
        tasks.used.append(operator)
        return recipe, operator

    tasks.Job.problem = recording


def count_operators():
    return len(tasks.used), len(set(map(id, tasks.used)))


def test_same_numbers_from_one_operator_a_worker(client, local):
    client.run(record_operators)
    assert np.array_equal(
        astra_ep.recon(TOMO, THETA, client=client, ncore=1, return_std=True, **APART), local
    )
    calls, operators = zip(*client.run(count_operators).values(), strict=True)
    assert sum(calls) == 10 and operators == (1, 1)


def test_shared_parameters_and_warnings_cross_the_cluster(client):
    tomo = TOMO[:, :3].copy()
    tomo[0, 1, 0] = np.nan
    volumes = []
    for where in (client, None):
        with pytest.warns(RuntimeWarning, match="Slice 1: .*NaN"):
            volumes.append(
                astra_ep.recon(tomo, THETA, ncore=1, client=where, share_parameters=True)
            )
    assert np.array_equal(*volumes)


def test_command_line(client, tmp_path):
    scan = write_exchange(tmp_path / "scan.h5", TOMO[:, :3] / 20, THETA)
    for name, flags in (("a", ["--scheduler", client.scheduler.address]), ("b", [])):
        assert main(["recon", str(scan), "-o", f"{tmp_path}/{name}.h5", "--threads=1", *flags]) == 0
    with h5py.File(tmp_path / "a.h5") as a, h5py.File(tmp_path / "b.h5") as b:
        assert np.array_equal(a["mean"], b["mean"]) and np.array_equal(a["std"], b["std"])


def budget_in_use(**options):
    return Options(**options).memory_bytes


def test_the_budget_follows_the_workers_limit(client):
    assert client.submit(budget_in_use).result() == LIMIT // 2
    assert client.submit(budget_in_use, memory_budget=1.5).result() == 1.5 * 2**30
    workers, recipe = cluster.provisioned(Recipe("EP_DIFF", Options()), client)
    assert (workers, recipe.threads, recipe.memory_bytes) == (2, 2, LIMIT // 2)
    assert budget_in_use() != LIMIT // 2


def test_a_header_is_judged_by_the_workers_budget(client, tmp_path, monkeypatch, capsys):
    np.lib.format.open_memmap(scan := tmp_path / "wide.npy", "w+", "u1", (4, 1, 8000)).flush()
    monkeypatch.delattr("astra_ep.batch.scan_of")
    monkeypatch.setattr("astra_ep.runtime.memory._machine_memory", lambda: 2**40)
    command = ["recon", str(scan), "-o", str(tmp_path / "out.h5")]
    assert main([*command, "--scheduler", client.scheduler.address]) == 1
    assert "budget is 1 GiB" in capsys.readouterr().err


class OneAtATime:
    """A callback that fails if two slices of one process are in it at once."""

    lock = threading.Lock()

    def __call__(self, record, mean):
        assert self.lock.acquire(blocking=False)
        time.sleep(0.05)
        self.lock.release()


@pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")
def test_a_worker_runs_no_more_slices_than_fit(client):
    keywords = {"memory_budget": 2**-10, "num_iter": 2, "callback": OneAtATime(), **APART}
    assert np.isfinite(astra_ep.recon(TOMO, THETA, client=client, **keywords)).all()


def die_on_a_bright_slice(record, mean):
    time.sleep(0.02)  # so that the worker's other thread has a slice in progress
    if mean.max() > 20:
        os._exit(1)


def test_a_slice_that_kills_its_worker_costs_that_slice_alone(own_client, local):
    tomo, client = TOMO.copy(), own_client
    tomo[:, 1] *= 100
    with pytest.warns(RuntimeWarning, match="Slice 1 could not .* died"):
        found = astra_ep.recon(tomo, THETA, client=client, callback=die_on_a_bright_slice, **APART)
    assert np.isnan(found[1]).all()
    np.testing.assert_allclose(np.delete(found, 1, 0), np.delete(local[0], 1, 0), atol=1e-4)
    actions = [event["action"] for _, event in client.get_events("all")]
    assert actions.count("remove-worker") == 2


def test_each_worker_gets_a_slab_and_the_seams_do_not_show(client):
    tomo, theta = disc_stack(64, views=8, columns=12)
    tomo /= 1 + np.arange(64)[:, None] / 10
    client.run(record_operators)
    shared, whole = (astra_ep.recon(tomo, theta, client=each) for each in (client, None))
    assert sum(calls for calls, _ in client.run(count_operators).values()) == 2 + 1  # survey
    assert relative_error(shared, whole) < 0.02


def die_in_a_volume(record, mean):
    if tasks.used[-1].image_shape[0] == 10:
        time.sleep(3)  # a nanny gives up on a worker that dies before it has heard of its start
        os._exit(1)


def test_a_slab_that_kills_its_workers_is_done_slice_by_slice(own_client, local):
    own_client.register_worker_callbacks(record_operators)
    with pytest.warns(RuntimeWarning, match="Slices 0-9: It was reconstructed alone.* died"):
        found = astra_ep.recon(TOMO, THETA, client=own_client, callback=die_in_a_volume)
    np.testing.assert_allclose(found, local[0], atol=1e-4)


class DieOnce:
    """A callback that kills the first worker to call it."""

    def __init__(self, path):
        self.path = path

    def __call__(self, record, mean):
        with contextlib.suppress(FileExistsError):
            self.path.touch(exist_ok=False)
            os._exit(1)


def test_a_worker_that_dies_midway_costs_nothing(client, local, tmp_path):
    before, callback = set(client.nthreads()), DieOnce(tmp_path / "died")
    found = astra_ep.recon(TOMO, THETA, client=client, callback=callback, return_std=True, **APART)
    np.testing.assert_allclose(found, local, atol=1e-4)
    assert before - set(client.nthreads())


def test_a_worker_with_other_code_is_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "CODE", "another")
    with pytest.raises(ValueError, match="runs another version of astra_ep"):
        astra_ep.recon(TOMO, THETA, client=client)


def test_a_cluster_that_loses_its_last_worker_or_has_none_is_an_error(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.5)
    local = distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOCAL)

    def retire(*_):
        local.scale(0)
        while client.nthreads():
            time.sleep(0.01)

    with local, distributed.Client(local, set_as_default=False) as client:
        monkeypatch.setattr(Report, "add", retire)  # once a slice has come back
        for _ in range(2):
            with pytest.raises(ConnectionError, match="has had no worker"):
                astra_ep.recon(TOMO, THETA, client=client, **APART)


def test_a_cone_beam_runs_in_slabs_and_their_correlations_come_back(client):
    client.wait_for_workers(2)
    truth = blobs((64, 16, 16))
    angles = np.arange(12) * np.pi / 6
    views = astra.create_proj_geom("cone", 2, 2, 72, 20, angles, 120, 120)
    data, operator = scanned(truth, views)
    found = astra_ep.reconstruct(data, operator, client=client)
    assert found.converged and any("2 overlapping" in note for note in found.notes)
    assert psnr(found.mean, truth) > psnr(astra_ep.reconstruct(data, operator).mean, truth) - 0.3
    assert np.array_equal(found[40].mean, found.mean[40]) and (found.std > 0).all()
    assert np.mean(((found.samples() - found.mean) / found.std) ** 2) == pytest.approx(1, abs=0.3)
    with pytest.raises(ValueError, match="callback"):
        astra_ep.reconstruct(data, operator, client=client, callback=print)
