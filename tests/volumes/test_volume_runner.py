"""How slices are streamed through threads."""

import ast
import threading
from pathlib import Path

import numpy as np
import pytest
from scan_samples import disc_stack

from astra_ep import volumes
from astra_ep.options import Options
from astra_ep.recipe import Recipe
from astra_ep.volumes import solving
from astra_ep.volumes.layouts import AxisLayout
from astra_ep.volumes.plan import Plan
from astra_ep.volumes.report import named
from astra_ep.volumes.runner import run_tasks
from astra_ep.volumes.slices import Task

TOMO, THETA = disc_stack(1)


def plan(iterations=1, **keywords):
    return Plan(AxisLayout(THETA, 20, (20, 20)), Recipe("EP_DIFF", Options(**keywords)), iterations)


def test_the_driver_knows_no_options_and_no_entry_point():
    above = {"options", "presets", "recipe", "api", "scans", "plugin", "cli", "tomopy_api"}
    imported = set()
    for path in Path(volumes.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and path.name != "output.py":
                imported |= {f"{node.module}.{name.name}".split(".")[1] for name in node.names}
    assert "geometry" in imported and not imported & above


def test_only_a_few_slices_are_read_ahead():
    drawn, ahead = [], []
    tasks = (drawn.append(k) or Task(k, TOMO[:, 0], 10) for k in range(20))
    run_tasks(plan(threads=2), tasks, 20, lambda _: ahead.append(len(drawn) - len(ahead)))
    assert len(ahead) == 20 and max(ahead) <= 4


@pytest.mark.parametrize(
    ("count", "budget", "most", "each"),
    [(1, None, None, 6), (2, None, None, 3), (9, None, None, 1), (9, 1e-4, None, 6), (9, 1, 2, 3)],
)
def test_threads_are_shared_among_the_slices_that_fit(count, budget, most, each):
    tasks, threads = [Task(k, TOMO[:, 0], 10) for k in range(count)], set()
    run_tasks(
        plan(threads=6, memory_budget=budget),
        tasks,
        count,
        threads.add,
        solve=lambda plan, task: [plan.maker.threads],
        most_at_once=most,
    )
    assert threads == {each}


def test_an_interrupt_stops_running_slices():
    steps, started = [], threading.Event()

    def solve(plan, task):
        if task.index == 0:
            return [started.wait(60)]

        def hold(record, mean):
            steps.append(task.index)
            started.set()
            plan.stop.wait(60)

        return solving.solve(plan.with_options(callback=hold), task)

    def interrupt(_):
        raise KeyboardInterrupt

    tasks = [Task(k, TOMO[:, 0], 10) for k in range(4)]
    with pytest.raises(KeyboardInterrupt):
        run_tasks(plan(0, threads=2), tasks, 4, interrupt, solve=solve)
    assert steps and len(steps) == len(set(steps))  # no slice did a second iteration


def test_slices_in_hand_are_finished_before_a_read_error():
    def tasks():
        yield from (Task(k, TOMO[:, 0], 10) for k in range(3))
        raise OSError("bad block")

    done = []
    with pytest.raises(OSError, match="bad block"):
        run_tasks(plan(threads=2), tasks(), 9, done.append)
    assert sorted(finished.index for finished in done) == [0, 1, 2]


def test_padding_is_cropped_also_from_a_lost_slice():
    padded = Plan(AxisLayout(THETA, 20, (14, 14), 3), plan().maker, 1)
    whole, cropped = (solving.solve(each, Task(0, TOMO[:, 0], 10))[0] for each in (plan(), padded))
    assert np.array_equal(cropped.mean, whole.mean[3:17, 3:17])
    assert solving.solve(padded, Task(0, TOMO[:, 0] * np.nan, 10))[0].mean.shape == (14, 14)


def test_slices_are_named_in_runs():
    assert (named([4]), named([7, 0, 2, 1])) == ("Slice 4", "Slices 0-2, 7")
