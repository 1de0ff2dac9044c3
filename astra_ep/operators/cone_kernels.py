"""Projections of an upright cone beam, a tile of columns of voxels at a time.

A row of ``frames`` holds a view's four vectors and its marching axis. Every line, of voxels or of
the detector, has a ``margin`` of zeros at either end.
"""

from typing import Any

import numpy as np

from astra_ep.runtime.blocks import copy_turned, on_line
from astra_ep.runtime.formulas import clip, floor, magnitude, positive
from astra_ep.runtime.jit import inlined, kernel
from astra_ep.runtime.simd import (
    LANES,
    WIDE,
    advance,
    first_of,
    load_wide,
    pick,
    pointer,
    splat,
    store,
)

_HIGH, _BROAD = 4, 2 * LANES  # a tile's rows and columns
_RAMP = np.arange(WIDE, dtype=np.float32)


@inlined
def _shadow(frame: Any, y: int, x: int) -> tuple[float, float, float, float]:
    """Return a pixel's place and reach in columns, the first row's z there, and the rows' step."""
    ray, offset = (y - frame[1], x - frame[2]), (frame[4] - frame[1], frame[5] - frame[2])
    inverse = 1 / (ray[0] * frame[8] - ray[1] * frame[7])
    zoom = (offset[0] * frame[8] - offset[1] * frame[7]) * inverse
    column = (offset[0] * ray[1] - offset[1] * ray[0]) * inverse
    reach = abs(zoom * (ray[0] if frame[12] == 1 else ray[1]) * inverse)
    return column, max(reach, 1e-9), frame[0] + (frame[3] - frame[0]) / zoom, frame[9] / zoom


@inlined
def _places(start: float, step: float, reach: float) -> tuple[int, Any, Any]:
    """Return the first element under a vector of tents, and each one's own first and its distance.

    The tents lie at ``start`` and each ``step`` on. Distances are signed, and in units of `reach`.
    """
    places = step * load_wide(pointer(_RAMP), 0) + start
    first = floor(places + (1 - reach))
    return int(first_of(first)), first - first_of(first), (first - places) * (1 / reach)


@inlined
def _picked(line: Any, index: Any) -> Any:
    return pick(load_wide(line, 0), load_wide(line, WIDE), index)


@inlined
def _resample(
    line: Any, start: float, step: float, reach: float, power: int, span: range, out: Any
) -> None:
    """Fill whole vectors of ``out[k]`` with the line's sum under a tent at ``start + k * step``."""
    taps = int(np.ceil(2 * reach))
    if power == 1 and step <= 2 and taps == 2:  # the two common cases, unrolled
        for k in range(span.start, span.stop, WIDE):
            first, index, near = _places(start + k * step, step, reach)
            a, b = _picked(advance(line, first), index), _picked(advance(line, first + 1), index)
            store(out, k, a * _tent(near) + b * _tent(near + 1 / reach))
    elif power == 1 and step <= 2 and taps == 3:
        for k in range(span.start, span.stop, WIDE):
            first, index, near = _places(start + k * step, step, reach)
            a, b = _picked(advance(line, first), index), _picked(advance(line, first + 1), index)
            far = _picked(advance(line, first + 2), index) * _tent(near + 2 / reach)
            store(out, k, a * _tent(near) + b * _tent(near + 1 / reach) + far)
    else:
        for k in range(span.start, span.stop, WIDE):
            first, index, near = _places(start + k * step, step, reach)
            total = splat(0, near)
            for window in range(0, int(np.ceil(step)) * WIDE, 2 * WIDE):
                within = clip(index - window, 0, 2 * WIDE - 1)
                own = _tent(within + window - index)  # 1 in this window, and 0 in the others
                for tap in range(taps):
                    weight = own * _tent(near + tap / reach)
                    values = _picked(advance(line, first + window + tap), within)
                    total += values * (weight * weight if power == 2 else weight)
            store(out, k, total)


@inlined
def _tent(distance: Any) -> Any:
    return positive(1 - magnitude(distance))


@kernel
def _lines(count: int, length: int) -> np.ndarray:
    """Return lines of zeros that start on cache lines."""
    whole = -(-length // 16) * 16
    return on_line(np.zeros(count * whole + 16, np.float32))[: count * whole].reshape(count, whole)


@kernel
def _exchange(
    volume: np.ndarray, corner: tuple[int, int, int], tile: np.ndarray, margin: int, fetch: bool
) -> None:
    """Copy the rows from ``corner[0]`` to ``corner[1]`` of some columns to the tile, or back."""
    slices, plane, length = len(volume), volume[0].size, tile.shape[1]
    wide = min(_BROAD, volume.shape[2] - corner[2])
    for y in range(corner[0], corner[1]):
        row = advance(pointer(volume), y * volume.shape[2] + corner[2])
        lines = advance(pointer(tile), (y - corner[0]) * _BROAD * length + margin)
        for z in range(0, slices, LANES):
            for x in range(0, wide, LANES):
                here, there = advance(row, z * plane + x), advance(lines, x * length + z)
                rows, columns = min(slices - z, LANES), min(wide - x, LANES)
                if fetch:
                    copy_turned(here, plane, there, length, rows, columns)
                else:
                    copy_turned(there, length, here, plane, columns, rows)


@kernel
def exchange_rays(
    lines: np.ndarray,
    margin: int,
    falling: bool,
    flat: np.ndarray,
    inverse: np.ndarray,
    rise: np.ndarray,
    power: int,
    views: tuple[int, int],
    data: np.ndarray,
) -> None:
    """Copy some views to their lines, times the rays' lengths to a power; for 0, back, times them.

    A ray's length between two planes is the root of its column's ``flat`` plus the square of its
    column's ``inverse`` times its row's ``rise``.
    """
    rows, _, columns = data.shape
    turned, lengths = np.empty((rows, columns), np.float32), np.empty(columns, np.float32)
    for view in range(views[0], views[1]):
        if not power:
            _turn(advance(pointer(lines[view]), margin), lines.shape[2], turned, True)
        for row in range(rows):
            given, own = data[rows - 1 - row if falling else row, view], turned[row]
            for c in range(columns):
                squared = flat[view, c] + (rise[view, row] * inverse[view, c]) ** 2
                lengths[c] = squared if power == 2 else np.sqrt(squared)
            source, target = (given, own) if power else (own, given)
            for c in range(columns):
                target[c] = source[c] * lengths[c]
        if power:
            _turn(advance(pointer(lines[view]), margin), lines.shape[2], turned, False)


@kernel
def _turn(lines: Any, length: int, frame: np.ndarray, fetch: bool) -> None:
    """Copy one view's lines to a (rows, columns) frame, or back."""
    rows, columns = frame.shape
    for row in range(0, rows, LANES):
        for c in range(0, columns, LANES):
            here, there = (
                advance(lines, c * length + row),
                advance(pointer(frame), row * columns + c),
            )
            high, wide = min(rows - row, LANES), min(columns - c, LANES)
            if fetch:
                copy_turned(here, length, there, columns, wide, high)
            else:
                copy_turned(there, columns, here, length, high, wide)


@kernel
def project(
    volume: np.ndarray,
    frames: np.ndarray,
    views: tuple[int, int],
    margin: int,
    rows: int,
    lines: np.ndarray,
) -> None:
    """Add the projections of a span of views to their lines."""
    slices, (_, columns, length) = len(volume), lines.shape
    tile, stretched = _lines(_HIGH * _BROAD, slices + 2 * margin), _lines(1, length)
    for top in range(0, volume.shape[1], _HIGH):
        for left in range(0, volume.shape[2], _BROAD):
            high, wide = min(_HIGH, volume.shape[1] - top), min(_BROAD, volume.shape[2] - left)
            _exchange(volume, (top, top + high, left), tile, margin, True)
            filled = [(y, x) for y, x in np.ndindex(high, wide) if tile[y * _BROAD + x].any()]
            for view in range(views[0], views[1]):
                frame = advance(pointer(frames), view * frames.shape[1])
                for y, x in filled:
                    column, reach, z, step = _shadow(frame, top + y, left + x)
                    first = max(int((-1 - z) / step), 0) // WIDE * WIDE
                    last = min(int((slices - z) / step) + 1, rows)
                    source = advance(pointer(tile), (y * _BROAD + x) * tile.shape[1] + margin)
                    line = pointer(stretched)
                    _resample(source, z, step, 1.0, 1, range(first, last), line)
                    for c in _columns(column, reach, columns):
                        target = advance(pointer(lines), (view * columns + c) * length + margin)
                        weight = max(1 - abs(c - column) / reach, 0.0)
                        for r in range(first, last, WIDE):
                            store(target, r, load_wide(target, r) + weight * load_wide(line, r))


@inlined
def _columns(column: float, reach: float, count: int) -> range:
    return range(max(int(column - reach + 1), 0), min(int(np.ceil(column + reach)), count))


@kernel
def back_project(
    lines: np.ndarray,
    frames: np.ndarray,
    margin: int,
    power: int,
    volume: np.ndarray,
    span: tuple[int, int],
) -> None:
    """Fill a span of the volume's rows, with the weights raised to the power 1 or 2."""
    slices, (_, columns, length) = len(volume), lines.shape
    tile, work = _lines(_HIGH * _BROAD, slices + 2 * margin), _lines(2, max(length, slices + WIDE))
    rows = length - 2 * margin
    for top in range(span[0], span[1], _HIGH):
        for left in range(0, volume.shape[2], _BROAD):
            high, wide = min(_HIGH, span[1] - top), min(_BROAD, volume.shape[2] - left)
            tile[:] = 0
            for view, y, x in np.ndindex(len(lines), high, wide):
                frame = advance(pointer(frames), view * frames.shape[1])
                column, reach, z, step = _shadow(frame, top + y, left + x)
                seen = _columns(column, reach, columns)
                if not len(seen):
                    continue
                total, line = advance(pointer(work), margin), advance(pointer(work), work.shape[1])
                for c in seen:
                    source = advance(pointer(lines), (view * columns + c) * length + margin)
                    weight = max(1 - abs(c - column) / reach, 0.0)
                    weight, kept = weight * weight if power == 2 else weight, c != seen.start
                    for r in range(0, rows, WIDE):
                        share = weight * load_wide(source, r)
                        store(total, r, load_wide(total, r) + share if kept else share)
                first, last = max(int(z), 0) // WIDE * WIDE, min(int(z + rows * step) + 2, slices)
                _resample(total, -z / step, 1 / step, 1 / step, power, range(first, last), line)
                target = advance(pointer(tile), (y * _BROAD + x) * tile.shape[1] + margin)
                for k in range(first, last, WIDE):
                    store(target, k, load_wide(target, k) + load_wide(line, k))
            _exchange(volume, (top, top + high, left), tile, margin, False)
