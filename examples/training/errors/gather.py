"""Reconstruct random scans, and keep what each leaves beside its true image."""

import pickle
from pathlib import Path
from typing import NamedTuple

import numpy as np

from astra_ep.ep.defaults import make_solver
from astra_ep.options import Options
from astra_ep.uncertainty.ending import Ending
from astra_ep.uncertainty.error_bars import CalibratedErrorBars, ErrorBars
from astra_ep.uncertainty.learned.evidence import Evidence

from .scans import Case, plain_case, random_case

MIXED = 1500  # scans of any object, after which the rest are of plain ones


class Example(NamedTuple):
    evidence: Evidence
    added: np.ndarray | float  # the variance for what lies outside the field of view
    truth: np.ndarray
    name: str


class Recorder(ErrorBars):
    """Stands in for a solver's error bars."""

    def __init__(self, bars: CalibratedErrorBars) -> None:
        self.bars = bars

    def report(self, ending: Ending) -> None:
        self.evidence, self.centre = Evidence.of(ending), ending.centre[0] if ending.centre else 0
        self.added = self.bars.unmodelled(ending) + self.bars.offset**2


def example_of(case: Case) -> Example | None:
    """Return None if the run gives no answer, which its status would tell a user."""
    options = Options(**case.options, noiseless_trial=False, max_iterations=60, threads=1)
    solver = make_solver(case.data, case.operator, case.algorithm, options, warn=lambda _: None)
    solver.error_bars = seen = Recorder(solver.error_bars)
    if solver.run(case.iterations).status not in ("converged", "iteration limit"):
        return None
    truth = solver.frame.padded(np.float32(case.truth), "constant")
    truth[seen.evidence.mask] -= seen.centre
    return Example(seen.evidence, seen.added, truth, f"{case.algorithm}, {case.name}")


def gather(folder: Path, number: int) -> Path:
    """Return the file of an example, which is made unless it is in the folder."""
    path = folder / f"{number:05}.pickle"
    if not path.exists():
        kind = random_case if number < MIXED else plain_case
        example = example_of(kind(np.random.default_rng([14, number])))
        path.with_suffix(".part").write_bytes(pickle.dumps(example))
        path.with_suffix(".part").replace(path)
    return path
