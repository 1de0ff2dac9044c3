"""A cosine transform between two scalings by the root of the diagonal.

The rays fix broad features far more firmly than their diagonal says, and the priors on neighbours
far less. The scaling evens out what varies over the image, and the transform what varies with the
frequency. Only low frequencies need that, so it is done by small matrix products.
"""

import functools
import math
from typing import Any

import numpy as np

from astra_ep.engines.lean.products import products
from astra_ep.operators.response import PointResponse
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.threads import current_pool

BAND = 0.5  # the share of each axis's frequencies that is transformed
LEAST_MODES, MOST_MODES = 16, 128
REACH = 0.12  # of the image's side, over which the point response counts
_RUN = 2**16  # pixels in one task


class CosineBasis:
    """The lowest frequencies of a box, and how the rays and a Laplacian weigh each.

    Both weights are relative to their matrices' diagonals.
    """

    def __init__(self, shape: tuple[int, ...], response: PointResponse) -> None:
        counts = [min(n, max(LEAST_MODES, min(int(BAND * n), MOST_MODES))) for n in shape]
        frequencies = [np.arange(k) / (2 * n) for k, n in zip(counts, shape, strict=True)]
        self._waves = [_cosines(f, n) for f, n in zip(frequencies, shape, strict=True)]
        self._transposes = [np.ascontiguousarray(each.T) for each in self._waves]
        self.rays = response.spectrum(frequencies, REACH * max(shape), even=True).clip(0)
        ripples = [1 - np.cos(2 * np.pi * f) for f, n in zip(frequencies, shape, strict=True)]
        self.laplacian = functools.reduce(np.add.outer, ripples) / max(sum(n > 1 for n in shape), 1)

    def filtered(self, box: np.ndarray, scale: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Return ``S (I + C^T diag(gains) C) S box``, where ``S = diag(scale)``."""
        (first, *others), (back, *backs) = self._waves, self._transposes
        out, low = np.empty_like(box), np.empty((len(first), *box.shape[1:]), np.float32)
        source, factor, target, lines = (
            each.reshape(len(each), -1) for each in (box, scale, out, low)
        )
        width, depth = max(256, _RUN // len(box)), max(1, _RUN // lines.shape[1])
        strips = [(slice(None), slice(k, k + width)) for k in range(0, lines.shape[1], width)]

        def analyse(strip: Any) -> None:
            lines[strip] = products(first, (source[strip] * factor[strip])[None])[0]

        def amplify(k: int) -> None:
            modes = low[k : k + depth]
            for axis, pair in enumerate(zip(others, backs, strict=True), 1):
                modes = _transformed(modes, axis, *pair)
            modes = modes * gains[k : k + depth]
            for axis in range(len(others), 0, -1):
                modes = _transformed(modes, axis, backs[axis - 1], others[axis - 1])
            low[k : k + depth] = modes

        def synthesise(strip: Any) -> None:
            change = products(back, lines[strip].copy()[None])[0]
            _finish(change, source, factor, strip[1].start, target)

        pool = current_pool()
        pool.map(analyse, strips)
        pool.map(amplify, range(0, len(low), depth))
        pool.map(synthesise, strips)
        return out


@kernel
def _finish(
    change: np.ndarray, box: np.ndarray, scale: np.ndarray, start: int, out: np.ndarray
) -> None:
    for row in range(len(change)):
        added, own, factor, target = (
            change[row],
            box[row, start:],
            scale[row, start:],
            out[row, start:],
        )
        for k in range(len(added)):
            target[k] = factor[k] * (factor[k] * own[k] + added[k])


def _cosines(frequencies: np.ndarray, size: int) -> np.ndarray:
    waves = np.cos(2 * np.pi * np.outer(frequencies, np.arange(size) + 0.5))
    return (waves / np.linalg.norm(waves, axis=1, keepdims=True)).astype(np.float32)


def _transformed(
    box: np.ndarray, axis: int, matrix: np.ndarray, transpose: np.ndarray
) -> np.ndarray:
    """Apply a matrix along an axis."""
    before, after = box.shape[:axis], box.shape[axis + 1 :]
    if after:
        box = products(matrix, box.reshape(math.prod(before), box.shape[axis], -1))
    else:
        box = products(box.reshape(-1, box.shape[axis]), transpose[None])
    return box.reshape(*before, len(matrix), *after)
