"""Stacks of frames that are read on demand, and their rearrangements."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.scans.messages import UnreadableError, reading

_BLOCK_BYTES = 2**26
MAX_FRAMES = 2**18

#: What may be logged for each frame. Time counts the views, and the monitor is a rate.
TIME, EXPOSURE, MONITOR = "time", "exposure", "monitor"
#: The source of a flat field that is only a level.
STATED = "the stated level"


@dataclass(frozen=True)
class Stack:
    """Frames of shape (frames, rows, columns) in the file or folder `source`.

    `read(frames, rows)` takes two ascending index arrays and returns those rows of those frames.
    The `log` holds a number for each frame under some of TIME, EXPOSURE and MONITOR.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[np.ndarray, np.ndarray], np.ndarray]
    source: str = ""
    log: dict[str, np.ndarray] = field(default_factory=dict)

    def read_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return these rows of all frames."""
        return self.read(np.arange(self.shape[0]), rows)

    def logged(self, key: str, values: Any) -> Stack:
        """Return the stack with a number for each frame or for all, unless they are unknown."""
        log = {name: known for name, known in self.log.items() if name != key}
        fits = values is not None and np.size(values) in (1, self.shape[0])
        if fits and self.shape[0] <= MAX_FRAMES:  # a stack beyond the limit is about to be refused
            values = np.resize(np.asarray(values, float), self.shape[0])
            log |= {} if np.isnan(values).all() else {key: values}
        return replace(self, log=log)

    def take(self, chosen: np.ndarray) -> Stack:
        """Return the frames with these ascending indices."""
        return replace(
            self,
            shape=(len(chosen), *self.shape[1:]),
            read=lambda frames, rows: self.read(chosen[frames], rows),
            log={key: values[chosen] for key, values in self.log.items()},
        )

    def swapped(self) -> Stack:
        """Return the stack with frames and rows exchanged, which turns sinograms into frames."""
        return replace(
            self,
            shape=(self.shape[1], self.shape[0], self.shape[2]),
            read=lambda frames, rows: self.read(rows, frames).swapaxes(0, 1),
            log={},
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

        return replace(self, read=read, source=STATED if self.source == STATED else str(source))

    def spread_rows(self, most: int) -> np.ndarray:
        """Return the indices of up to `most` rows that are spread evenly over a frame."""
        step = -(-self.shape[1] // most)  # HDF5 reads even steps in one go
        return np.arange(((self.shape[1] - 1) % step + 1) // 2, self.shape[1], step)


def mapped(shape: tuple[int, ...], dtype: np.dtype, array: Callable[[], np.ndarray]) -> Stack:
    """Return the stack that `array()` maps: anew for each read, so that pages do not pile up."""
    return Stack(shape, dtype, lambda frames, rows: array()[np.ix_(frames, rows)])


def level(value: float, like: Stack) -> Stack:
    """Return a flat field of one level, for frames `like` these."""
    frame = np.broadcast_to(np.float32(value), (1, *like.shape[1:]))
    return replace(mapped(frame.shape, frame.dtype, lambda: frame), source=STATED)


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
    keys = [key for key in first.log if all(key in stack.log for stack in stacks)]
    log = {key: np.concatenate([stack.log[key] for stack in stacks]) for key in keys}
    return Stack((int(starts[-1]), *first.shape[1:]), dtype, read, log=log)
