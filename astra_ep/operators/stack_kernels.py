"""Projections of a stack of slices, a tile of pixels at a time.

Within a tile the slices are laid side by side, so that one weight serves a long vector of them.
``blocks`` is (blocks of slices, views, columns with their margins, `DEPTH`). ``entries`` has a
column for each pair of detector columns that a footprint may touch, and as rows the fields of
`Footprints`, the pair's place in the footprint, and the view.
"""

import numpy as np

from astra_ep.runtime.blocks import copy_turned, on_line
from astra_ep.runtime.formulas import clip, floor, magnitude
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import LANES, advance, load, loader, pointer, splat, store, store_indices

DEPTH = 2 * LANES
MARGIN = 2  # columns at each end of the detector, which take what misses it
TILE_ROWS, TILE_COLUMNS = 4, 32
_PIXELS = TILE_ROWS * TILE_COLUMNS
_RAMP = np.arange(LANES, dtype=np.float32)
_load_deep = loader(DEPTH)
_RUN = 16  # entries in one pass over a tile, so that their columns stay in the first-level cache


@kernel
def _weigh(
    entries: np.ndarray,
    span: tuple[int, int],
    corner: tuple[int, int],
    width: int,
    power: int,
    places: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Fill a tile's (entries, pixels) places in a block, and its (entries, 2, pixels) weights."""
    for e in range(span[0], span[1]):
        origin, per_row, per_column, reach, peak, skip, view = entries[:, e]
        centre = origin + MARGIN + corner[0] * per_row + corner[1] * per_column
        whole = np.floor(centre)  # keep the single-precision part small
        place = advance(pointer(places), e * places.shape[1])
        left = advance(pointer(weights), 2 * e * weights.shape[2])
        ramp, slope = per_column * load(pointer(_RAMP), 0), peak / reach
        for pixel in range(0, _PIXELS, LANES):
            u = ramp + (
                centre - whole + pixel // TILE_COLUMNS * per_row + pixel % TILE_COLUMNS * per_column
            )
            first = floor(u + (skip + 1 - reach))
            columns = clip(first + whole, 0, width - 2)
            store_indices(place, pixel, DEPTH * columns, np.int32(view * width * DEPTH))
            for k in range(2):
                rise = slope * (first + k - u)
                weight = clip(peak - magnitude(rise), 0, peak)
                store(left, k * weights.shape[2] + pixel, weight * weight if power == 2 else weight)


@kernel
def _tables(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # Rows are a little longer than a tile, so that they do not fall into one cache set.
    places = np.empty((count, _PIXELS + 16), np.int32)
    weights = np.empty((count, 2, _PIXELS + 8), np.float32)
    return places, weights, on_line(np.zeros(_PIXELS * DEPTH + 16, np.float32))[: _PIXELS * DEPTH]


@kernel
def _scatter(
    tile: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    span: tuple[int, int],
    block: np.ndarray,
) -> None:
    source, target, at, weight = pointer(tile), pointer(block), pointer(places), pointer(weights)
    for first in range(span[0], span[1], _RUN):
        for pixel in range(_PIXELS):
            values = _load_deep(source, pixel * DEPTH)
            for e in range(first, min(first + _RUN, span[1])):
                line = advance(target, at[e * (_PIXELS + 16) + pixel])
                a = splat(weight[2 * e * (_PIXELS + 8) + pixel], values)
                b = splat(weight[(2 * e + 1) * (_PIXELS + 8) + pixel], values)
                store(line, 0, a * values + _load_deep(line, 0))
                store(line, DEPTH, b * values + _load_deep(line, DEPTH))


@kernel
def _gather(block: np.ndarray, places: np.ndarray, weights: np.ndarray, tile: np.ndarray) -> None:
    source, target, at, weight = pointer(block), pointer(tile), pointer(places), pointer(weights)
    tile[:] = 0
    for first in range(0, len(places), _RUN):
        for pixel in range(0, _PIXELS, 2):  # four sums, which do not wait for each other
            a, c = _load_deep(target, pixel * DEPTH), _load_deep(target, (pixel + 1) * DEPTH)
            b = d = splat(0, a)
            for e in range(first, min(first + _RUN, len(places))):
                place = advance(at, e * (_PIXELS + 16) + pixel)
                share = advance(weight, 2 * e * (_PIXELS + 8) + pixel)
                one, other = advance(source, place[0]), advance(source, place[1])
                a += share[0] * _load_deep(one, 0)
                b += share[_PIXELS + 8] * _load_deep(one, DEPTH)
                c += share[1] * _load_deep(other, 0)
                d += share[_PIXELS + 9] * _load_deep(other, DEPTH)
            store(target, pixel * DEPTH, a + b)
            store(target, (pixel + 1) * DEPTH, c + d)


@kernel
def _exchange(
    volume: np.ndarray, corner: tuple[int, int, int], tile: np.ndarray, fetch: bool
) -> bool:
    """Copy a tile from the volume, or to it. Return whether what was fetched is not all zero."""
    slices, rows, columns = volume.shape
    deep, high = min(DEPTH, slices - corner[0]), min(TILE_ROWS, rows - corner[1])
    wide, seen = min(TILE_COLUMNS, columns - corner[2]), False
    if fetch and deep * high * wide < tile.size:
        tile[:] = 0
    plane = rows * columns
    for y in range(high):
        line = advance(pointer(volume), corner[0] * plane + (corner[1] + y) * columns + corner[2])
        lanes = advance(pointer(tile), y * TILE_COLUMNS * DEPTH)
        for z in range(0, deep, LANES):
            for x in range(0, wide, LANES):
                here, there = advance(line, z * plane + x), advance(lanes, x * DEPTH + z)
                slices, columns_left = min(deep - z, LANES), min(wide - x, LANES)
                if fetch:
                    copy_turned(here, plane, there, DEPTH, slices, columns_left)
                else:
                    copy_turned(there, DEPTH, here, plane, columns_left, slices)
    if fetch:
        for k in range(tile.size):
            seen |= tile[k] != 0
    return seen


@kernel
def project(
    volume: np.ndarray,
    entries: np.ndarray,
    group: tuple[int, int],
    span: tuple[int, int],
    blocks: np.ndarray,
) -> None:
    """Add the projections of a group of blocks, for a span of entries that ends with a view."""
    places, weights, tile = _tables(entries.shape[1])
    for top in range(0, volume.shape[1], TILE_ROWS):
        for left in range(0, volume.shape[2], TILE_COLUMNS):
            weighed = False
            for block in range(group[0], group[1]):
                if _exchange(volume, (block * DEPTH, top, left), tile, True):
                    if not weighed:
                        _weigh(entries, span, (top, left), blocks.shape[2], 1, places, weights)
                    weighed = True
                    _scatter(tile, places, weights, span, blocks[block])


@kernel
def back_project(
    blocks: np.ndarray, entries: np.ndarray, bands: tuple[int, int], power: int, volume: np.ndarray
) -> None:
    """Fill some bands of `TILE_ROWS` rows, with the weights raised to the power 1 or 2."""
    places, weights, tile = _tables(entries.shape[1])
    for top in range(bands[0] * TILE_ROWS, bands[1] * TILE_ROWS, TILE_ROWS):
        for left in range(0, volume.shape[2], TILE_COLUMNS):
            _weigh(entries, (0, len(places)), (top, left), blocks.shape[2], power, places, weights)
            for block in range(len(blocks)):
                _gather(blocks[block], places, weights, tile)
                _exchange(volume, (block * DEPTH, top, left), tile, False)
