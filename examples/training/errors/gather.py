"""Reconstruct random scans, and keep what each leaves beside its true image."""

import pickle
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from astra_ep.ep.defaults import make_solver
from astra_ep.options import Options
from astra_ep.uncertainty.ending import Ending
from astra_ep.uncertainty.error_bars import NOISELESS_BELOW, ErrorBars, Report, has_shift
from astra_ep.uncertainty.learned.evidence import Evidence
from astra_ep.uncertainty.learned.features import Scene

from .scans import Case, dense_case, plain_case, random_case, slice_case

PLAIN, DENSE = 0.22, 7  # a share of the objects, and one scan in so many
_CUTS, _NO_CUT = 2, -1e3  # between grey levels, and one that no pixel is near
_MULTIPLE = 16  # of the sides, so that many lessons have one shape


class Lesson(NamedTuple):
    """What the network sees and what is true, as arrays or tensors, in the scene's ``unit``."""

    boxes: Any  # the features, the error, the base and the added deviation, and the truth
    overall: Any
    capped: Any
    corrected: Any  # whether the network's shift counts
    cuts: Any  # these and the truth are in the image's own units
    unit: Any

    @classmethod
    def of(cls, evidence: Evidence, added: np.ndarray | float, truth: np.ndarray) -> "Lesson":
        """Return it with boxes in half precision."""
        scene = Scene.of(evidence, added)
        mask, whole, unit = scene.mask, scene.whole, scene.unit
        truth, added = truth.reshape(mask.shape), np.zeros(mask.shape)
        added[mask] = np.sqrt(scene.added_variance(scene.pixels(whole)))
        rest = (scene.image - truth / unit) * mask, scene.base, added, truth
        boxes = np.concatenate([scene.local(whole), np.clip(rest, -6e4, 6e4)], dtype=np.float16)
        cuts = np.full(_CUTS, _NO_CUT)
        cuts[: len(evidence.levels[1:])] = np.add(evidence.levels[1:], evidence.levels[:-1]) / 2
        corrected = has_shift(evidence.unresolved, evidence.levels)
        small = scene.overall, evidence.noise_is_capped, corrected, cuts, unit
        return cls(boxes, *(np.asarray(each, np.float32) for each in small))


class Recorder:
    """Stands in for a solver's error bars."""

    def __init__(self, bars: ErrorBars) -> None:
        self.bars = bars

    def report(self, ending: Ending, corrects: bool) -> Report:
        self.evidence, self.centre = Evidence.of(ending), ending.centre[0] if ending.centre else 0
        self.added = self.bars.unmodelled(ending) + self.bars.offset**2
        return Report(ending.estimate.mean)


def lesson_of(case: Case) -> Lesson | None:
    """Return None if the run gives no answer, or one that the network is not asked about."""
    options = Options(**case.options, noiseless_trial=False, max_iterations=60, threads=1)
    solver = make_solver(case.data, case.operator, case.algorithm, options, warn=lambda _: None)
    solver.error_bars = seen = Recorder(solver.error_bars)
    try:
        answered = solver.run(case.iterations).status in ("converged", "iteration limit")
    except FloatingPointError:
        warnings.warn(f"the run diverged: {case.name}", stacklevel=1)
        return None
    if (
        not (answered and solver.state.model.familiar)
        or seen.evidence.relative_noise < NOISELESS_BELOW
    ):
        return None
    truth = solver.frame.padded(np.float32(case.truth), "constant")
    truth[seen.evidence.mask] -= seen.centre
    with solver.pool.active():
        lesson = Lesson.of(seen.evidence, seen.added, truth)
    sides = [(0, 0), (0, 0), *((0, -n % _MULTIPLE) for n in truth.shape[-2:])]
    return lesson._replace(boxes=np.pad(lesson.boxes, sides))


def gather(folder: Path, seed: int, small: bool, number: int) -> Path:
    """Return the file of a lesson, which is made unless it is in the folder."""
    path = folder / f"{'slice' * small}{seed}-{number:05}.pickle"
    if not path.exists():
        rng = np.random.default_rng([17 + small, number, seed])
        kind = slice_case if small else plain_case if rng.random() < PLAIN else random_case
        kind = dense_case if not small and number % DENSE == 3 else kind
        lesson = lesson_of(kind(rng))
        path.with_suffix(".part").write_bytes(pickle.dumps(lesson))
        path.with_suffix(".part").replace(path)
    return path
