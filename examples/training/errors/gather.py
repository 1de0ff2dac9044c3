"""Reconstruct random scans, and keep what each leaves beside its true image."""

import pickle
from pathlib import Path
from typing import NamedTuple

import numpy as np

from astra_ep.ep.defaults import make_solver
from astra_ep.options import Options
from astra_ep.uncertainty.ending import Ending
from astra_ep.uncertainty.error_bars import ErrorBars
from astra_ep.uncertainty.learned.evidence import Evidence

from .scans import Case, random_case


class Example(NamedTuple):
    evidence: Evidence
    added: np.ndarray | float  # the variance for what lies outside the field of view
    truth: np.ndarray
    name: str


class Recorder(ErrorBars):
    """Stands in for a solver's error bars."""

    def __init__(self, added: tuple) -> None:
        self.added = added

    def report(self, ending: Ending) -> None:
        self.found = Evidence.of(ending), sum(add(ending.estimate.mean) for add in self.added)


def example_of(case: Case) -> Example | None:
    """Return None if the run gives no answer, which its status would tell a user."""
    options = Options(**case.options, noiseless_trial=False, max_iterations=60, threads=1)
    solver = make_solver(case.data, case.operator, case.algorithm, options, warn=lambda _: None)
    solver.error_bars = recorder = Recorder(solver.error_bars.added)
    if solver.run(case.iterations).status not in ("converged", "iteration limit"):
        return None
    return Example(*recorder.found, np.float32(case.truth), f"{case.algorithm}, {case.name}")


def gathered(folder: Path, ndim: int, number: int) -> Example | None:
    """Return an example from the folder, where it is put first. Full scans count from -1 down."""
    path = folder / f"{ndim}d-{number:05}.pickle"
    if not path.exists():
        rng = np.random.default_rng([14 + (number < 0), ndim, abs(number)])
        example = example_of(random_case(rng, ndim, full=number < 0))
        path.with_suffix(".part").write_bytes(pickle.dumps(example))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())
