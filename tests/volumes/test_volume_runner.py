"""How a volume is streamed through threads."""

import re
import threading

import numpy as np
import pytest
from scan_samples import disc_stack
from volume_tools import count_budget_in_slices

from astra_ep.options import Options
from astra_ep.recipe import Recipe
from astra_ep.volumes import plan, tasks
from astra_ep.volumes.projections import Projections, parallel_views
from astra_ep.volumes.report import named
from astra_ep.volumes.run import Sink, VolumeRun

TOMO, THETA = disc_stack(1)


class Repeated:
    """One sinogram in every row, and a record of what is read."""

    def __init__(self, factor=1):
        self.sinogram, self.reads = factor * TOMO[:, 0], []

    def __getitem__(self, rows):
        self.reads.append(rows)
        return np.array([self.sinogram] * (rows.stop - rows.start))


def volume(count, data=None, padding=(0, 0), couple_slices=False, **keywords):
    options = Options(couple_slices=couple_slices, **keywords)
    views = parallel_views(THETA, count, 20, (20, 20))
    source = Projections(data or Repeated(), views, options, padding=padding)
    return VolumeRun(source, Recipe("EP_DIFF", options))


def unsolved(job, task):
    return tasks.blank(job, task, "converged")


@pytest.mark.parametrize("couple_slices", [False, None])
def test_only_a_few_slices_are_read_at_a_time_and_ahead(couple_slices, monkeypatch):
    count_budget_in_slices(monkeypatch)
    data, ahead = Repeated(), []
    run = volume(200, data, couple_slices=couple_slices, threads=2, memory_budget=40)
    run.run(Sink(lambda done: ahead.append(data.reads[-1].stop - done.index)), 1, unsolved)
    assert len(ahead) == 200 and max(ahead) <= 40
    assert max(rows.stop - rows.start for rows in data.reads) <= 40
    assert sum(rows.stop - rows.start for rows in data.reads) < 2.4 * 200


@pytest.mark.parametrize(
    ("count", "budget", "each"), [(1, None, 6), (2, None, 3), (9, None, 1), (9, 1e-5, 6)]
)
def test_threads_are_shared_among_the_slices_that_fit(count, budget, each):
    def solve(job, task):
        threads.add(job.recipe.threads)
        return unsolved(job, task)

    threads = set()
    volume(count, threads=6, memory_budget=budget).run(Sink(id), solve=solve)
    assert threads == {each}


def test_slices_stay_apart_where_only_very_thin_slabs_fit(monkeypatch):
    count_budget_in_slices(monkeypatch)
    thin, forced, roomy = (
        volume(24, couple_slices=wish, memory_budget=budget).plan
        for wish, budget in ((None, 7), (True, 7), (None, 8))
    )
    assert all(slab.alone for slab in thin.slabs) and "very thin slabs" in thin.notes[0]
    assert not any(slab.alone for slab in forced.slabs + roomy.slabs)
    assert roomy.notes[0].endswith("to fit memory_budget")


def test_dense_views_are_cut_to_spare_memory_unless_a_budget_is_stated(monkeypatch):
    monkeypatch.setattr(plan, "_AMPLE", 1)
    views, plans = parallel_views(np.arange(64) * np.pi / 64, 40, 20, (20, 20)), []
    for budget in (None, 1):
        options = Options(couple_slices=True, memory_budget=budget)
        source = Projections(np.ones(views.data_shape), views, options)
        plans.append(VolumeRun(source, Recipe("EP_DIFF", options)).plan)
    assert [len(each.slabs) for each in plans] == [4, 1]
    assert "to spare memory" in plans[0].notes[0] and "memory_budget" not in plans[0].notes[0]


def test_an_interrupt_stops_running_slices():
    steps, started = [], threading.Event()

    def solve(job, task):
        if task.rows[0] == 0:
            started.wait(60)
            return unsolved(job, task)

        def hold(record, mean):
            steps.append(task.rows[0])
            started.set()
            job.stop.wait(60)

        return tasks.solve(job.with_options(callback=hold), task)

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        volume(4, threads=2).run(Sink(interrupt), solve=solve)
    assert steps and len(steps) == len(set(steps))  # no slice did a second iteration


def test_padding_is_cropped_also_from_a_lost_slice():
    found = []
    for factor, padding in ((1, (0, 0)), (1, (3, 2)), (np.nan, (3, 2))):
        volume(1, Repeated(factor), padding).run(Sink(found.append), 1)
    whole, cropped, lost = (each.mean for each in found)
    assert np.array_equal(cropped, whole[3:17, 2:18]) and lost.shape == (14, 16)


def test_the_progress_bar_counts_slices_and_tells_the_time_left(capsys):
    volume(5, progress=True, threads=1).run(Sink(id), solve=unsolved)
    assert re.search(r"5/5 \[\d\d:\d\d<\d\d:\d\d", capsys.readouterr().err)


def test_slices_are_named_in_runs():
    assert (named([4]), named([7, 0, 2, 1])) == ("Slice 4", "Slices 0-2, 7")
