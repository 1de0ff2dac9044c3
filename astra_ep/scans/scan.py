"""A scan as every reader returns it: stacks of frames that are read on demand."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

#: Limits on what a file may declare, checked before any of it is read.
MAX_GIB = 256.0
MAX_SIDE = 2**15
MAX_FRAMES = 2**18
MAX_SINOGRAM = 2**28


@dataclass(frozen=True)
class Stack:
    """Frames of shape (frames, rows, columns) in a file.

    `read(frames, rows)` takes two ascending index arrays and returns those rows of those frames.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def take(self, chosen: np.ndarray) -> Stack | None:
        """Return the frames with these indices, or None if there are none."""
        if not len(chosen):
            return None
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


@dataclass(frozen=True)
class Scan:
    """Projections, with the flat fields, dark fields and angles that came with them."""

    projections: Stack
    flats: Stack | None = None
    darks: Stack | None = None
    theta: np.ndarray | None = None
    theta_unit: str | None = None


def check_size(name: str, stack: Stack, max_gib: float) -> None:
    """Refuse a stack that is empty, not numeric or declared larger than the limits."""
    shape = " x ".join(map(str, stack.shape))
    if stack.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds values of type {stack.dtype}; real numbers are needed.")
    if 0 in stack.shape:
        raise ValueError(f"{name} is empty: its shape is {shape}.")
    frames, rows, columns = stack.shape
    if max(rows, columns) > MAX_SIDE or frames > MAX_FRAMES or frames * columns > MAX_SINOGRAM:
        raise ValueError(
            f"{name} declares {shape} values, above the size limit of {MAX_FRAMES} frames, "
            f"{MAX_SIDE} rows or columns, and {MAX_SINOGRAM} values in a sinogram."
        )
    if (gib := math.prod(stack.shape) * stack.dtype.itemsize / 2**30) > max_gib:
        raise ValueError(
            f"{name} declares {shape} values ({gib:.4g} GiB), above the size limit of "
            f"{max_gib:g} GiB. If that is its true size, raise --max-size."
        )
