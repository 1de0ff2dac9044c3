"""The layers of the network for volumes, on (channels, slices, rows, columns) arrays."""

from typing import Any

import numpy as np

from astra_ep.runtime.blocks import on_line
from astra_ep.runtime.formulas import clip
from astra_ep.runtime.jit import inlined, kernel
from astra_ep.runtime.simd import LANES, WIDE, advance, load, load_wide, pointer, splat, store
from astra_ep.runtime.threads import current_pool, map_spans

_OUTPUTS, _STRIP = 4, 3 * WIDE  # the tile of sums that stays in the registers


def convolve(
    source: np.ndarray,
    taps: np.ndarray,
    bias: np.ndarray,
    size: tuple[int, int, int],
    rectify: bool = True,
    onto: np.ndarray | None = None,
) -> np.ndarray:
    """Return ``onto + bias + taps * max(source, 0)``, with zeros beyond the source.

    ``taps`` is (outputs, inputs times the odd ``size``), and the outputs come in fours. ``onto``
    is overwritten.
    """
    source = np.ascontiguousarray(source)
    grouped = taps.reshape(-1, _OUTPUTS, taps.shape[1]).transpose(0, 2, 1)
    layer = np.ascontiguousarray(grouped), np.ascontiguousarray(bias, np.float32)
    out = np.empty((len(bias), *source.shape[1:]), np.float32) if onto is None else onto
    if (
        out is source and size[0] > 1 and current_pool().size > 1
    ):  # threads read each other's slices
        out = out.copy()
    floor = np.float32(0 if rectify else -np.inf)
    map_spans(
        lambda *span: _convolve(source, floor, *layer, size, onto is not None, out, *span),
        source.shape[1],
        2,
    )
    return out


def add_doubled(
    fine: np.ndarray, coarse: np.ndarray, corner: tuple[int, int] = (0, 0)
) -> np.ndarray:
    """Add a volume half as fine to the part of its double that begins at this slice and row."""
    _add_doubled(fine, coarse, *corner)
    return fine


@kernel
def _add_doubled(fine: np.ndarray, coarse: np.ndarray, slices: int, rows: int) -> None:
    for channel in range(len(fine)):
        for z in range(fine.shape[1]):
            for y in range(fine.shape[2]):
                source = coarse[channel, (z + slices) // 2, (y + rows) // 2]
                target = fine[channel, z, y]
                for x in range(len(target) // 2):
                    target[2 * x] += source[x]
                    target[2 * x + 1] += source[x]


@kernel
def _convolve(
    source: np.ndarray,
    floor: float,
    taps: np.ndarray,
    bias: np.ndarray,
    size: tuple[int, int, int],
    add: bool,
    out: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Convolve some slices. Each is copied with margins, so that a tap is a shift of the start."""
    inputs, slices, rows, columns = source.shape
    top, left = size[1] // 2, size[2] // 2
    width = columns + left  # a row's right margin is the next one's left
    # An odd number of cache lines, so that the channels spread over the cache.
    length = ((rows + 2 * top) * width + 2 * left + _STRIP + 31) // 32 * 32 + 16
    copies = on_line(np.zeros(size[0] * inputs * length + 16, np.float32))
    sums = on_line(np.empty(len(bias) * length + 16, np.float32))
    shifts, plane = np.empty(taps.shape[1], np.int64), rows * columns
    for z in range(first, last):
        for k in range(0 if z == first else size[0] - 1, size[0]):
            near, copy = z + k - size[0] // 2, (z + k) % size[0] * inputs * length
            if not 0 <= near < slices:
                copies[copy : copy + inputs * length] = 0
                continue
            for channel, y in np.ndindex(inputs, rows):
                line = advance(pointer(source), (channel * slices + near) * plane + y * columns)
                at = copy + channel * length + (y + top) * width + left
                _rectify(line, floor, advance(pointer(copies), at), columns)
        for tap, (channel, k, i, j) in enumerate(np.ndindex(inputs, size[0], size[1], size[2])):
            shifts[tap] = ((z + k) % size[0] * inputs + channel) * length + i * width + j
        _multiply(copies, shifts, taps, bias, rows * width, sums, length)
        for channel, y in np.ndindex(len(bias), rows):
            line = advance(pointer(out), (channel * slices + z) * plane + y * columns)
            _put(advance(pointer(sums), channel * length + y * width), add, line, columns)


@inlined
def _rectify(source: Any, floor: float, target: Any, count: int) -> None:
    whole = count // LANES * LANES
    for x in range(0, whole, LANES):
        store(target, x, clip(load(source, x), floor, np.inf))
    for x in range(whole, count):
        target[x] = max(source[x], floor)


@inlined
def _put(source: Any, add: bool, target: Any, count: int) -> None:
    whole = count // LANES * LANES
    for x in range(0, whole, LANES):
        store(target, x, load(source, x) + load(target, x) if add else load(source, x))
    for x in range(whole, count):
        target[x] = source[x] + target[x] if add else source[x]


@kernel
def _multiply(
    copies: np.ndarray,
    shifts: np.ndarray,
    taps: np.ndarray,
    bias: np.ndarray,
    count: int,
    sums: np.ndarray,
    stride: int,
) -> None:
    source, shift = pointer(copies), pointer(shifts)
    like = load_wide(source, 0)
    for start in range(0, count, _STRIP):
        for group in range(len(taps)):
            weights: Any = advance(pointer(taps), group * len(shifts) * _OUTPUTS)
            a0 = a1 = a2 = splat(bias[group * _OUTPUTS], like)
            b0 = b1 = b2 = splat(bias[group * _OUTPUTS + 1], like)
            c0 = c1 = c2 = splat(bias[group * _OUTPUTS + 2], like)
            d0 = d1 = d2 = splat(bias[group * _OUTPUTS + 3], like)
            for tap in range(len(shifts)):
                at = advance(source, start + shift[tap])
                u, v, w = load_wide(at, 0), load_wide(at, WIDE), load_wide(at, 2 * WIDE)
                t = splat(weights[tap * _OUTPUTS], u)
                a0, a1, a2 = a0 + t * u, a1 + t * v, a2 + t * w
                t = splat(weights[tap * _OUTPUTS + 1], u)
                b0, b1, b2 = b0 + t * u, b1 + t * v, b2 + t * w
                t = splat(weights[tap * _OUTPUTS + 2], u)
                c0, c1, c2 = c0 + t * u, c1 + t * v, c2 + t * w
                t = splat(weights[tap * _OUTPUTS + 3], u)
                d0, d1, d2 = d0 + t * u, d1 + t * v, d2 + t * w
            target = advance(pointer(sums), group * _OUTPUTS * stride + start)
            for k, row in enumerate(((a0, a1, a2), (b0, b1, b2), (c0, c1, c2), (d0, d1, d2))):
                store(target, k * stride, row[0])
                store(target, k * stride + WIDE, row[1])
                store(target, k * stride + 2 * WIDE, row[2])
