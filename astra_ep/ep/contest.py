"""A run, and the trials of other models that the data may prefer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from astra_ep.ep.model import Model, State
from astra_ep.ep.step import Record, step
from astra_ep.notes import Note

_PATIENCE = 40  # iterations after which a run that has not settled is challenged all the same


class Verdict(NamedTuple):
    """The end of a trial."""

    accepted: bool
    note: Note | None
    doubt: np.ndarray | None = None  # an error that all pixels may share, if neither has won


class Trial(ABC):
    """A guess that is kept only if the data bear it out."""

    name: str

    @abstractmethod
    def rival(self, incumbent: State) -> Model | None:
        """Return the model to try, or None if the run so far gives no reason to."""

    @abstractmethod
    def verdict(self, incumbent: State, rival: State) -> Verdict | None:
        """Decide between the two, or return None to give the rival another iteration."""


@dataclass(frozen=True)
class Contest:
    """``state`` is always the run to report. Each iteration is in ``history``, whoever took it."""

    state: State
    trials: tuple[Trial, ...]  # still to come; the first is under way if there is a rival
    rival: State | None = None
    history: tuple[Record, ...] = ()
    notes: tuple[Note, ...] = ()
    doubts: tuple[np.ndarray, ...] = ()

    @property
    def finished(self) -> bool:
        """Whether the run has settled, with no trial left."""
        return self.state.settled and not self.trials

    def lightened(self) -> "Contest":
        """Return it without the posterior that `advanced` replaces, which halves its memory."""
        if self.rival is None:
            return replace(self, state=replace(self.state, last=None))
        return replace(self, rival=replace(self.rival, last=None))

    def closed(self) -> "Contest":
        """Return it without the next iteration's terms, if it has finished and so has no more."""
        if not (self.finished and self.state.last):
            return self
        return replace(self, state=replace(self.state, terms=self.state.last.posterior.terms))

    def advanced(self) -> "Contest":
        """Do one iteration: of the rival if there is one."""
        if self.rival is None:
            state = step(self.state)
            return replace(self._recorded(state, ""), state=state)._challenged()
        trial = self.trials[0]
        try:
            rival = step(self.rival)
        except FloatingPointError:
            notes = *self.notes, Note(trial.name, "another model was tried, and diverged")
            left = replace(self, trials=self.trials[1:], rival=None, notes=notes)
            return replace(left, state=replace(self.state, settled=False)).advanced()
        contest = replace(self._recorded(rival, trial.name), rival=rival)
        if (verdict := trial.verdict(self.state, rival)) is None:
            return contest
        # The winner takes one more iteration, so that the history ends with its record.
        winner = replace(rival if verdict.accepted else self.state, settled=False)
        return replace(
            contest,
            state=winner,
            trials=self.trials[1:],
            rival=None,
            notes=tuple(filter(None, (*self.notes, verdict.note))),
            doubts=self.doubts + (() if verdict.doubt is None else (verdict.doubt,)),
        )

    def _recorded(self, state: State, trial: str) -> "Contest":
        return replace(
            self, history=(*self.history, Record.of(state, len(self.history) + 1, trial))
        )

    def _challenged(self) -> "Contest":
        """Open the next trial that has grounds, once the run has something to show."""
        if not (self.trials and (self.state.settled or self.state.iteration >= _PATIENCE)):
            return self
        if (model := self.trials[0].rival(self.state)) is None:
            return replace(self, trials=self.trials[1:])._challenged()
        return replace(self, rival=model.start(model))
