"""How slices are streamed through threads."""

import threading
import time

import pytest
from scan_samples import disc_stack

from astra_ep.options import Options
from astra_ep.presets import make_solver
from astra_ep.volumes import runner
from astra_ep.volumes.report import named
from astra_ep.volumes.slices import Plan, Task

TOMO, THETA = disc_stack(1)


def plan(iterations=1, **keywords):
    return Plan(make_solver, THETA, (20, 20), "EP_DIFF", Options(**keywords), iterations)


def test_only_a_few_slices_are_read_ahead():
    drawn = []
    tasks = (drawn.append(k) or Task(k, TOMO[:, 0], 10) for k in range(20))
    finished = runner.run_slices(plan(threads=2), tasks, 20)
    ahead = [len(drawn) - done for done, _ in enumerate(finished)]
    assert len(ahead) == 20 and max(ahead) <= 4


@pytest.mark.parametrize(
    ("count", "budget", "each"), [(1, None, 6), (2, None, 3), (9, None, 1), (9, 1e-4, 6)]
)
def test_threads_are_shared_among_the_slices_that_fit(monkeypatch, count, budget, each):
    monkeypatch.setattr(runner, "solve", lambda plan, task: plan.options.threads)
    tasks = [Task(k, TOMO[:, 0], 10) for k in range(count)]
    assert set(runner.run_slices(plan(threads=6, memory_budget=budget), tasks, count)) == {each}


def test_closing_stops_running_slices():
    steps, closing = [], threading.Event()

    def hold(record, mean):
        steps.append(record)
        closing.wait()
        time.sleep(0.2)

    tasks = [Task(0, TOMO[:, 0] * float("nan"), 10), *(Task(k, TOMO[:, 0], 10) for k in (1, 2, 3))]
    run = runner.run_slices(plan(0, threads=2, callback=hold), tasks, 4)
    assert next(run).index == 0
    closing.set()
    run.close()
    assert len(steps) <= 4


def test_slices_in_hand_are_finished_before_a_read_error():
    def tasks():
        yield from (Task(k, TOMO[:, 0], 10) for k in range(3))
        raise OSError("bad block")

    done = []
    with pytest.raises(OSError, match="bad block"):
        done.extend(s.index for s in runner.run_slices(plan(threads=2), tasks(), 9))
    assert sorted(done) == [0, 1, 2]


def test_slices_are_named_in_runs():
    assert (named([4]), named([7, 0, 2, 1])) == ("Slice 4", "Slices 0-2, 7")
