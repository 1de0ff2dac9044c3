"""Say which slices of a volume need a second look."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from astra_ep.ep.status import ConvergenceWarning
from astra_ep.notes import spans
from astra_ep.volumes.slices import COLLAPSED, DIVERGED, LOST, UNCONVERGED, UNSOUND, Slice, merged

_ENDINGS = {
    **dict.fromkeys(LOST, " could not be reconstructed (marked NaN)"),
    COLLAPSED: " collapsed (the image is kept, but is not to be trusted)",
    DIVERGED: " diverged (the image is kept, but is not to be trusted)",
}


class NoImageError(ValueError):
    """No slice of a volume could be reconstructed."""


class EmptyMaskError(NoImageError):
    """The mask leaves no voxel to reconstruct."""


class Report:
    """Gathers the slices' troubles into one warning for each kind.

    It calls them by their `names`, and counts their `statuses`. A run that ended badly gives a
    `ConvergenceWarning`, and any other trouble a `category`.
    """

    def __init__(self, names: Sequence[int], category: type[Warning] = RuntimeWarning) -> None:
        self.statuses: Counter[str] = Counter()
        self._names, self._category, self._masked = names, category, 0
        self._calibrations: list[Mapping[str, Any]] = []
        self._unconverged: list[int] = []
        self._texts: dict[tuple[str, str], dict[int, str]] = {}

    def add(self, finished: Slice, to_be_continued: bool = False) -> None:
        """Take note of a slice. One that is to be continued need not have converged."""
        index, status = self._names[finished.index], finished.status
        self.statuses[status] += 1
        self._masked += finished.masked
        self._calibrations += finished.calibrations
        if status == UNCONVERGED and not to_be_continued:
            self._unconverged.append(index)
        texts = [("", text) for text in finished.warned]
        if status in _ENDINGS:
            texts.append((status, finished.reason))
        for ending, text in texts:
            kind = ending, re.sub(r"[\d.]+", "", text)  # the same words with other figures
            self._texts.setdefault(kind, {})[index] = text

    @property
    def calibration(self) -> dict[str, Any]:
        """The calibration of the whole detector."""
        return merged(self._calibrations)

    def check_mask(self) -> None:
        """Raise if all slices are masked."""
        if self._masked == self.statuses.total():
            raise EmptyMaskError("mask: it is empty; expected at least one voxel that is not 0")

    def check(self) -> None:
        """Raise if no slice has an image."""
        self.check_mask()
        if self._masked + sum(self.statuses[status] for status in LOST) == self.statuses.total():
            raise NoImageError(" ".join(map(str, self.warnings())))

    def warnings(self) -> list[Warning]:
        """Return the warnings, lost and unsound slices first."""
        found: list[Warning] = []
        for (ending, _), texts in sorted(self._texts.items(), reverse=True):
            first = min(texts)
            heading = named(texts) + _ENDINGS.get(ending, "")
            example = f" (slice {first})" if len(set(texts.values())) > 1 else ""
            category = ConvergenceWarning if ending in UNSOUND else self._category
            found.append(category(": ".join(filter(None, (heading, texts[first]))) + example))
        if self._unconverged:
            found.append(
                ConvergenceWarning(
                    f"{named(self._unconverged)} did not converge. Allow more iterations."
                )
            )
        return found

    def summary(self) -> str:
        """Return words such as "38 converged, 2 collapsed"."""
        return ", ".join(f"{count} {status}" for status, count in self.statuses.most_common())


def named(indices: Iterable[int]) -> str:
    """Return words such as "Slice 4" or "Slices 0-2, 7"."""
    ordered = sorted(indices)
    return ("Slices " if len(ordered) > 1 else "Slice ") + spans(ordered)
