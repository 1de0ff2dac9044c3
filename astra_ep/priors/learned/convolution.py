"""The layers of the networks, on (channels, slices, rows, columns) arrays."""

import itertools
from typing import Any

import numpy as np

from astra_ep.runtime.blocks import on_line
from astra_ep.runtime.formulas import larger
from astra_ep.runtime.jit import inlined, kernel
from astra_ep.runtime.simd import (
    LANES,
    WIDE,
    advance,
    load,
    loader,
    pointer,
    splat,
    store,
    store_all,
)
from astra_ep.runtime.threads import current_pool, even_spans, map_spans

_OUTPUTS, STRIP = 4, 2 * WIDE  # the tile of sums that stays in the registers
_BAND = 2**12  # voxels of a slice that stay in the cache with all their channels
_load_strip = loader(STRIP)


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
    source, layer = np.ascontiguousarray(source), grouped(taps, bias)
    (_, slices, rows, columns), pool = source.shape, current_pool()
    bands = max(rows // max(_BAND // columns, 16), 1)
    depths = pool.spans(slices, 2 if bands < 2 * pool.size else slices)
    out = np.empty((len(bias), slices, rows, columns), np.float32) if onto is None else onto
    if out is source and ((size[0] > 1 and len(depths) > 1) or (size[1] > 1 and bands > 1)):
        out = out.copy()  # tiles read each other's margins
    floor = np.float32(0 if rectify else -np.inf)
    pool.map(
        lambda tile: _convolve(source, floor, *layer, size, onto is not None, out, *tile),
        itertools.product(depths, even_spans(rows, bands)),
    )
    return out


def grouped(taps: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a layer's weights as `multiply` takes them."""
    groups = taps.reshape(-1, _OUTPUTS, taps.shape[1]).transpose(0, 2, 1)
    return np.ascontiguousarray(groups), np.ascontiguousarray(bias, np.float32)


def add_doubled(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """Add a volume half as fine, with each voxel repeated, as far as this one reaches."""
    map_spans(lambda *span: _add_doubled(fine, coarse, *span), len(fine), 1)
    return fine


def halved(fine: np.ndarray, rectify: bool = False) -> np.ndarray:
    """Return the mean over each 2 x 2 x 2 block, with zeros for what an odd side lacks.

    A lone slice is its own neighbour.
    """
    out = np.zeros((len(fine), *(-(-n // 2) for n in fine.shape[1:])), np.float32)
    floor = np.float32(0 if rectify else -np.inf)
    map_spans(lambda *span: _halve(fine, floor, out, *span), len(fine), 1)
    return out


@kernel
def _add_doubled(fine: np.ndarray, coarse: np.ndarray, first: int, last: int) -> None:
    for channel in range(first, last):
        for z, y in np.ndindex(fine.shape[1:3]):
            source, target = coarse[channel, z // 2, y // 2], fine[channel, z, y]
            for x in range(len(target) // 2):
                target[2 * x] += source[x]
                target[2 * x + 1] += source[x]


@kernel
def _halve(fine: np.ndarray, floor: float, out: np.ndarray, first: int, last: int) -> None:
    eighth = np.float32(0.125 if fine.shape[1] > 1 else 0.25)
    for channel in range(first, last):
        for z, y in np.ndindex(fine.shape[1:3]):
            source, target = fine[channel, z, y], out[channel, z // 2, y // 2]
            for x in range(len(source) // 2):
                target[x] += eighth * (max(source[2 * x], floor) + max(source[2 * x + 1], floor))
            if len(source) % 2:
                target[-1] += eighth * max(source[-1], floor)


@kernel
def _convolve(
    source: np.ndarray,
    floor: float,
    taps: np.ndarray,
    bias: np.ndarray,
    size: tuple[int, int, int],
    add: bool,
    out: np.ndarray,
    depth: tuple[int, int],
    band: tuple[int, int],
) -> None:
    """Convolve a tile. Slices are copied with margins, so that a tap is a shift of the start."""
    inputs, slices, height, columns = source.shape
    top, left, rows = size[1] // 2, size[2] // 2, band[1] - band[0]
    width = columns + left  # a row's right margin is the next one's left
    # An odd number of cache lines, so that the channels spread over the cache.
    length = ((rows + 2 * top) * width + 2 * left + STRIP + 31) // 32 * 32 + 16
    copies = on_line(np.zeros(size[0] * inputs * length + 16, np.float32))
    sums = on_line(np.empty(len(bias) * length + 16, np.float32))
    shifts, plane = np.empty(taps.shape[1], np.int64), height * columns
    for z in range(depth[0], depth[1]):
        for k in range(0 if z == depth[0] else size[0] - 1, size[0]):
            near, copy = z + k - size[0] // 2, (z + k) % size[0] * inputs * length
            if not 0 <= near < slices:
                copies[copy : copy + inputs * length] = 0
                continue
            for channel in range(inputs):
                for y in range(max(band[0] - top, 0), min(band[1] + top, height)):
                    line = advance(pointer(source), (channel * slices + near) * plane + y * columns)
                    at = copy + channel * length + (y - band[0] + top) * width + left
                    _put(line, False, advance(pointer(copies), at), columns)
        for tap, (channel, k, i, j) in enumerate(np.ndindex(inputs, size[0], size[1], size[2])):
            shifts[tap] = ((z + k) % size[0] * inputs + channel) * length + i * width + j
        span, total = (0, rows * width), pointer(sums)
        multiply(pointer(copies), shifts, floor, taps, bias, span, False, total, total, length)
        for channel, y in np.ndindex(len(bias), rows):
            line = advance(pointer(out), (channel * slices + z) * plane + (band[0] + y) * columns)
            _put(advance(pointer(sums), channel * length + y * width), add, line, columns)


@inlined
def _put(source: Any, add: bool, target: Any, count: int) -> None:
    whole = count // LANES * LANES
    for x in range(0, whole, LANES):
        store(target, x, load(source, x) + load(target, x) if add else load(source, x))
    for x in range(whole, count):
        target[x] = source[x] + target[x] if add else source[x]


@kernel
def multiply(
    source: Any,
    shifts: np.ndarray,
    floor: float,
    taps: np.ndarray,
    bias: np.ndarray,
    span: tuple[int, int],
    add: bool,
    onto: Any,
    out: Any,
    stride: int,
) -> None:
    """Apply a `grouped` layer to whole strips of a span, whose taps lie at these shifts.

    The source is raised to ``floor``. Channels of ``out``, and of ``onto`` if that is to be added,
    lie ``stride`` apart.
    """
    shift, count, like = pointer(shifts), taps.shape[1], _load_strip(out, 0)
    least = splat(floor, like)
    for start in range(span[0], span[1], STRIP):
        for group in range(len(taps)):
            weights: Any = advance(pointer(taps), group * count * _OUTPUTS)
            first, own = group * _OUTPUTS * stride + start, advance(pointer(bias), group * _OUTPUTS)
            a, b = splat(own[0], like), splat(own[1], like)
            c, d = splat(own[2], like), splat(own[3], like)
            if add:
                a, b = a + _load_strip(onto, first), b + _load_strip(onto, first + stride)
                c += _load_strip(onto, first + 2 * stride)
                d += _load_strip(onto, first + 3 * stride)
            for tap in range(count):
                u = larger(_load_strip(source, start + shift[tap]), least)
                w = advance(weights, tap * _OUTPUTS)
                a, b, c, d = a + w[0] * u, b + w[1] * u, c + w[2] * u, d + w[3] * u
            store_all(out, first, stride, (a, b, c, d))
