"""Where a chunk of slices lies in the call of `tomopy.recon` that it is part of.

TomoPy does not tell a callable. Nor does ``ndarray.base``: the call may itself be for one block of
the user's arrays. So the call's own arguments are read from TomoPy's frame.
"""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Call(NamedTuple):
    """The arguments that TomoPy cuts into chunks, and the callable that it gives them to."""

    tomo: np.ndarray
    center: np.ndarray
    recon: np.ndarray
    algorithm: Callable[..., Any]


def call_of(chunk: np.ndarray) -> Call | None:
    """Return the running call of `tomopy.recon` whose volume holds a chunk, if there is one."""
    for innermost in sys._current_frames().values():  # TomoPy may wait in another thread
        for frame, _ in traceback.walk_stack(innermost):
            where = frame.f_globals.get("__name__"), frame.f_code.co_name
            if where == ("tomopy.recon.algorithm", "_dist_recon"):
                call = Call(*map(frame.f_locals.__getitem__, Call._fields))
                if np.may_share_memory(chunk, call.recon):
                    return call
    return None


def first_slice(chunk: np.ndarray, whole: np.ndarray) -> int:
    """Return the index at which a chunk begins in the contiguous array that it is a view of."""
    return (chunk.ctypes.data - whole.ctypes.data) // chunk[:1].nbytes


def place_in_std(std: np.ndarray | None, *chunks: Any) -> tuple[int, int]:
    """Return the slices in all, and a chunk's first, for a caller that is not TomoPy.

    They are the chunk's own, unless it is a view of an array that has as many slices as `std`.
    """
    for chunk in chunks:
        whole = getattr(chunk, "base", None)
        if (
            std is not None
            and isinstance(whole, np.ndarray)
            and chunk.flags.c_contiguous
            and whole.shape == (*std.shape[:1], *chunk.shape[1:])
        ):
            return len(whole), first_slice(chunk, whole)
    return len(chunks[0]), 0
