"""The record of a choice that was made for the user."""

from typing import NamedTuple


class Note(NamedTuple):
    """One sentence for `Result.notes`.

    A note that ``warns`` is also a warning, given once for each ``topic`` in a reconstruction.
    Whatever changes the user's data, geometry, bounds or grid warns.
    """

    topic: str
    text: str
    warns: bool = False

    def __str__(self) -> str:
        return f"{self.topic}: {self.text}"
