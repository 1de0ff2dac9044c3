"""Products of small single-precision matrices.

BLAS takes longer over these sizes, may not know the processor's widest vectors, and has a global
count of threads.
"""

from typing import Any

import numpy as np

from astra_ep.runtime.blocks import on_line
from astra_ep.runtime.jit import inlined, kernel
from astra_ep.runtime.simd import WIDE, advance, loader, pointer, splat, store_all

_ROWS, _STRIP = 4, 2 * WIDE  # the tile of sums that stays in the registers
_load_strip = loader(_STRIP)


@kernel
def products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return ``a @ b[k]`` for each matrix of a stack. Both are C-contiguous."""
    (rows, depth), columns = a.shape, b.shape[2]
    out = np.empty((len(b), rows, columns), np.float32)
    room = on_line(np.zeros((depth + _ROWS) * _STRIP + 16, np.float32))
    strip, sums = room[: depth * _STRIP], room[depth * _STRIP :]
    for k in range(len(b)):
        for first in range(0, columns, _STRIP):
            count = min(_STRIP, columns - first)
            for d in range(depth):
                source, target = b[k, d, first:], strip[d * _STRIP :]
                for x in range(count):
                    target[x] = source[x]
            for top in range(0, rows, _ROWS):
                if count == _STRIP and top + _ROWS <= rows:
                    _tile(a, top, pointer(strip), advance(pointer(out[k, top]), first), columns)
                    continue
                _tile(a, top, pointer(strip), pointer(sums), _STRIP)
                for row in range(min(_ROWS, rows - top)):
                    source, target = sums[row * _STRIP :], out[k, top + row, first:]
                    for x in range(count):
                        target[x] = source[x]
    return out


@inlined
def _tile(a: np.ndarray, top: int, strip: Any, out: Any, stride: int) -> None:
    last, depth = len(a) - 1, a.shape[1]  # past the last row, the tile repeats it
    p, q = advance(pointer(a), top * depth), advance(pointer(a), min(top + 1, last) * depth)
    r = advance(pointer(a), min(top + 2, last) * depth)
    s = advance(pointer(a), min(top + 3, last) * depth)
    w = x = y = z = splat(0, _load_strip(strip, 0))
    for d in range(depth):
        u = _load_strip(strip, d * _STRIP)
        w, x, y, z = w + p[d] * u, x + q[d] * u, y + r[d] * u, z + s[d] * u
    store_all(out, 0, stride, (w, x, y, z))
