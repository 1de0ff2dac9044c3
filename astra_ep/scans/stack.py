"""Stacks of frames that are read on demand, and their rearrangements."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from astra_ep.scans.errors import UnreadableError, reading

_BLOCK_BYTES = 2**26


@dataclass(frozen=True)
class Stack:
    """Frames of shape (frames, rows, columns) in the file or folder `source`.

    `read(frames, rows)` takes two ascending index arrays and returns those rows of those frames.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[np.ndarray, np.ndarray], np.ndarray]
    source: str = ""

    def take(self, chosen: np.ndarray) -> Stack:
        """Return the frames with these ascending indices."""
        return replace(
            self,
            shape=(len(chosen), *self.shape[1:]),
            read=lambda frames, rows: self.read(chosen[frames], rows),
        )

    def swapped(self) -> Stack:
        """Return the stack with frames and rows exchanged, which turns sinograms into frames."""
        return replace(
            self,
            shape=(self.shape[1], self.shape[0], self.shape[2]),
            read=lambda frames, rows: self.read(rows, frames).swapaxes(0, 1),
        )

    def transposed(self) -> Stack:
        """Return the stack with rows and columns exchanged."""
        count, height, width = self.shape

        def read(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
            step = max(1, _BLOCK_BYTES // (height * width * self.dtype.itemsize))
            blocks = (frames[start : start + step] for start in range(0, len(frames), step))
            parts = [self.read(block, np.arange(height))[:, :, rows] for block in blocks]
            return np.concatenate(parts).swapaxes(1, 2)

        return replace(self, shape=(count, width, height), read=read)

    def flipped(self, up_down: bool, left_right: bool) -> Stack:
        """Return the stack with its rows, its columns or both in reverse."""

        def read(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
            values = self.read(frames, self.shape[1] - 1 - rows[::-1] if up_down else rows)
            return values[:, :: -1 if up_down else 1, :: -1 if left_right else 1]

        return replace(self, read=read)

    def guarded(self, source: Path | str) -> Stack:
        """Return the stack with errors that name `source`."""

        def read(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
            with reading(source):
                return self.read(frames, rows)

        return replace(self, read=read, source=str(source))

    def spread_rows(self, most: int) -> np.ndarray:
        """Return the indices of up to `most` rows that are spread evenly over a frame."""
        count = min(most, self.shape[1])
        return (2 * np.arange(count) + 1) * self.shape[1] // (2 * count)


def mapped(shape: tuple[int, ...], dtype: np.dtype, array: Callable[[], np.ndarray]) -> Stack:
    """Return the stack that `array()` maps: anew for each read, so that pages do not pile up."""
    return Stack(shape, dtype, lambda frames, rows: array()[np.ix_(frames, rows)])


def joined(stacks: Sequence[Stack]) -> Stack:
    """Return the frames of several stacks, one after the other."""
    first = stacks[0]
    for stack in stacks:
        if stack.shape[1:] != first.shape[1:]:
            raise UnreadableError(
                f"{stack.source} has frames of {stack.shape[1:]} pixels, but {first.source} "
                f"has {first.shape[1:]}"
            )
    starts = np.cumsum([0] + [stack.shape[0] for stack in stacks])

    def read(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        groups = np.split(frames, np.searchsorted(frames, starts[1:-1]))
        parts = zip(stacks, starts, groups, strict=False)
        return np.concatenate(
            [s.read(group - start, rows) for s, start, group in parts if len(group)]
        )

    dtype = np.result_type(*{stack.dtype for stack in stacks})
    return Stack((int(starts[-1]), *first.shape[1:]), dtype, read)
