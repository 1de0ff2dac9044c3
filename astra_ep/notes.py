"""The record of a choice that was made for the user."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple


class Note(NamedTuple):
    """One sentence for `Result.notes`.

    A note that ``warns`` is also a warning, given once for each ``topic`` in a reconstruction.
    Whatever changes the user's data, geometry, bounds or grid warns.
    """

    topic: str
    text: str
    warns: bool = False
    explains: bool = False  # why the image will miss the data, so that no other cause is sought

    def __str__(self) -> str:
        return f"{self.topic}: {self.text}"


def spans(indices: Iterable[int]) -> str:
    """Return words such as "0-2, 7"."""
    runs = itertools.groupby(enumerate(sorted(indices)), lambda pair: pair[1] - pair[0])
    members = ([index for _, index in run] for _, run in runs)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in members)
