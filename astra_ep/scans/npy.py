"""NumPy's .npy files."""

from __future__ import annotations

import math

import numpy as np

from astra_ep.scans.errors import UnreadableError, damaged
from astra_ep.scans.recording import Recording, Request
from astra_ep.scans.stack import mapped


def read_npy(request: Request) -> Recording:
    """Return the array in a .npy file, without reading it."""
    path = request.path
    with path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        end = file.tell() + math.prod(shape) * dtype.itemsize
    if len(shape) not in (2, 3):
        raise UnreadableError(
            f"its shape is {shape}, not (views, columns) or (views, rows, columns)"
        )
    if (size := path.stat().st_size) < end and not dtype.hasobject:
        raise damaged(f"it has {size} of the {end} bytes that it declares")
    frames = shape if len(shape) == 3 else (1, *shape)
    return Recording(mapped(frames, dtype, lambda: np.load(path, mmap_mode="r").reshape(frames)))
