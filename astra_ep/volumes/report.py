"""Say which slices of a volume need a second look."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable

from astra_ep.loop import ConvergenceWarning
from astra_ep.volumes.slices import FAILED, NO_DATA, UNCONVERGED, Slice


class Report:
    """Gathers the slices' troubles into one warning for each kind."""

    def __init__(self) -> None:
        self.lost: list[int] = []
        self._unconverged: list[int] = []
        self._notes: dict[tuple[bool, str], dict[int, str]] = {}

    def add(self, finished: Slice) -> None:
        """Take note of a slice."""
        lost = finished.status in (NO_DATA, FAILED)
        if lost:
            self.lost.append(finished.index)
        if finished.status == UNCONVERGED:
            self._unconverged.append(finished.index)
        for note in finished.notes:
            kind = lost, re.sub(r"[\d.]+", "", note)  # the same words with other figures
            self._notes.setdefault(kind, {})[finished.index] = note

    def warnings(self) -> list[Warning]:
        """Return the warnings, lost slices first."""
        found: list[Warning] = []
        for (lost, _), notes in sorted(self._notes.items(), reverse=True):
            first = min(notes)
            outcome = " could not be reconstructed (marked NaN)" if lost else ""
            example = f" (slice {first})" if len(set(notes.values())) > 1 else ""
            found.append(RuntimeWarning(f"{named(notes)}{outcome}: {notes[first]}{example}"))
        if self._unconverged:
            found.append(
                ConvergenceWarning(
                    f"{named(self._unconverged)} did not converge. Allow more iterations."
                )
            )
        return found


def named(indices: Iterable[int]) -> str:
    """Return words such as "Slice 4" or "Slices 0-2, 7"."""
    ordered = sorted(indices)
    runs = itertools.groupby(enumerate(ordered), lambda pair: pair[1] - pair[0])
    spans = [[index for _, index in run] for _, run in runs]
    words = (f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans)
    return ("Slices " if len(ordered) > 1 else "Slice ") + ", ".join(words)
