"""The driver: it adds a count of iterations, progress, callbacks and warnings to a contest."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from tqdm import tqdm

from astra_ep import checks
from astra_ep.ep import status
from astra_ep.ep.contest import Contest, Trial
from astra_ep.ep.frame import Frame
from astra_ep.ep.model import Model, State
from astra_ep.ep.report import blank_result, report
from astra_ep.ep.status import ConvergenceWarning
from astra_ep.notes import Note
from astra_ep.result import Result
from astra_ep.runtime.threads import ThreadPool
from astra_ep.uncertainty.error_bars import ErrorBars
from astra_ep.uncertainty.sampler import JointErrors

_QUIET_SECONDS = 3  # before a progress bar that nobody asked for appears


class Observers(NamedTuple):
    """Who is told of a run."""

    warn: Callable[[Warning], None]
    progress: bool | None = None
    callback: Callable[..., Any] | None = None


class Solver:
    """One resumable reconstruction. `astra_ep.ep.defaults.make_solver` makes it."""

    def __init__(
        self,
        model: Model,
        trials: Sequence[Trial],
        error_bars: ErrorBars,
        max_iterations: int,
        pool: ThreadPool,
        observers: Observers,
        frame: Frame,
    ) -> None:
        self.frame = frame
        self.model, self._trials, self.error_bars = model, tuple(trials), error_bars
        self._max_iterations, self.pool, self._observers = max_iterations, pool, observers
        self._contest: Contest | None = None
        self._result: Result | None = None
        self.sampler: JointErrors | None = None  # of the last result, on the frame's grid
        self._told: set[str] = set()
        self._tell(model.notes)

    @property
    def state(self) -> State:
        """That of the last result."""
        assert self._contest is not None
        return self._contest.state

    def run(self, iterations: int = 0) -> Result:
        """Do up to ``iterations`` more, stopping once converged; 0 runs to convergence."""
        iterations = checks.checked_value("iterations", checks.integer(0), iterations)
        if not self.model.measurement.sinogram.signal:
            return self.frame.restored(blank_result(self.model))
        if self._result and self._contest and self._contest.finished:
            return self._result
        with self.pool.active():
            self._contest = contest = self._iterate(iterations).closed()
            result, notes, failure = report(contest, self.error_bars)
        self._result, self.sampler = self.frame.restored(result), result._sampler
        self._tell(notes)
        if failure:
            self._observers.warn(ConvergenceWarning(str(failure)))
        elif self._result.status == status.ITERATION_LIMIT and not iterations:
            text = (
                f"EP has not converged after {len(contest.history)} iterations (change "
                f"{contest.history[-1].change:.2g}, tolerance {self.model.tolerance:g}); "
                "raise damping or max_iterations"
            )
            self._observers.warn(ConvergenceWarning(text))
        return self._result

    def _iterate(self, iterations: int) -> Contest:
        _, progress, callback = self._observers
        contest = self._contest or Contest(self.model.start(self.model), self._trials)
        with tqdm(
            desc="EP",
            total=iterations or None,
            disable=None if progress is None else not progress,
            delay=0 if progress else _QUIET_SECONDS,
            leave=False,
        ) as bar:
            for _ in range(iterations or self._max_iterations):
                if contest.finished:
                    break
                self._result = self.sampler = None
                self._contest = contest = contest.lightened()
                self._contest = contest = contest.advanced()
                bar.set_postfix(change=f"{contest.history[-1].change:.2g}", refresh=False)
                bar.update()
                if callback and (trail := contest.state.trail):
                    image = self.model.grid.image(trail.mean)
                    callback(contest.history[-1], image[self.frame.window])
        return contest

    def _tell(self, notes: Iterable[Note]) -> None:
        for note in notes:
            if note.warns and note.topic not in self._told:
                self._told.add(note.topic)
                self._observers.warn(UserWarning(str(note)))
