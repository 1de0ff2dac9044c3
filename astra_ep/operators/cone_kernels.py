"""Projections of an upright cone beam, a tile of columns of voxels at a time.

A row of ``frames`` holds a view's four vectors and its marching axis. A line that is resampled has
a ``margin`` of zeros at either end.
"""

from typing import Any

import numpy as np

from astra_ep.operators.tents import add_resampled, interpolate
from astra_ep.runtime.blocks import copy_turned, on_line
from astra_ep.runtime.jit import inlined, kernel
from astra_ep.runtime.simd import LANES, WIDE, advance, load_wide, pointer, store

_HIGH, _BROAD = 4, 2 * LANES  # a tile's rows and columns
# Of a pixel's shadow: its first column and their count; that column's distance and the step to the
# next, over the reach; the first row's z, the slices a row and the rows a slice; its rows' range.
_FIRST, _COUNT, _SIDE, _SLOPE, _Z, _STEP, _ROWS, _LOW, _TOP = range(9)


@kernel
def _shadows(frame: np.ndarray, top: int, left: int, slices: int, out: np.ndarray) -> None:
    """Fill in a column for each pixel of a tile. Its rows are named above."""
    sy, sx, (uy, ux) = frame[1], frame[2], (frame[7], frame[8])
    oy, ox, sz, rise, up = frame[4] - sy, frame[5] - sx, frame[0], frame[3] - frame[0], frame[9]
    along_y, depth = frame[12] == 1, 1 / (oy * ux - ox * uy)
    for k in range(_HIGH * _BROAD):
        ry, rx = top + k // _BROAD - sy, left + k % _BROAD - sx
        shrink = (ry * ux - rx * uy) * depth
        inverse = depth / shrink
        column = (oy * rx - ox * ry) * inverse
        reach = max(abs((ry if along_y else rx) * inverse / shrink), 1e-9)
        z, rows = sz + rise * shrink, 1 / (up * shrink)
        first = np.floor(column - reach) + 1
        out[_FIRST, k], out[_COUNT, k] = first, np.ceil(column + reach) - first
        out[_SIDE, k], out[_SLOPE, k] = (first - column) / reach, 1 / reach
        out[_Z, k], out[_STEP, k], out[_ROWS, k] = z, up * shrink, rows
        out[_LOW, k], out[_TOP, k] = (-1 - z) * rows, (slices - z) * rows


@inlined
def _column(shadows: np.ndarray, k: int, nth: int, count: int) -> tuple[int, np.float32]:
    """Return one of a pixel's columns and its weight, which is zero off the detector."""
    column = int(shadows[_FIRST, k]) + nth
    weight = max(1 - abs(shadows[_SIDE, k] + nth * shadows[_SLOPE, k]), 0.0)
    return min(max(column, 0), count - 1), np.float32(weight * ((column >= 0) & (column < count)))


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
            _turn(pointer(lines[view]), lines.shape[2], turned, True)
        for row in range(rows):
            given, own = data[rows - 1 - row if falling else row, view], turned[row]
            for c in range(columns):
                squared = flat[view, c] + (rise[view, row] * inverse[view, c]) ** 2
                lengths[c] = squared if power == 2 else np.sqrt(squared)
            source, target = (given, own) if power else (own, given)
            for c in range(columns):
                target[c] = source[c] * lengths[c]
        if power:
            _turn(pointer(lines[view]), lines.shape[2], turned, False)


@kernel
def _turn(lines: Any, length: int, frame: np.ndarray, fetch: bool) -> None:
    """Copy one view's lines to a (rows, columns) frame, or back."""
    rows, columns = frame.shape
    for row in range(0, rows, LANES):
        for c in range(0, columns, LANES):
            here = advance(lines, c * length + row)
            there = advance(pointer(frame), row * columns + c)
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
    shadows = np.empty((_TOP + 1, _HIGH * _BROAD))
    for top in range(0, volume.shape[1], _HIGH):
        for left in range(0, volume.shape[2], _BROAD):
            high, wide = min(_HIGH, volume.shape[1] - top), min(_BROAD, volume.shape[2] - left)
            _exchange(volume, (top, top + high, left), tile, margin, True)
            filled = [
                k for k in range(high * _BROAD) if k % _BROAD < wide and tile[k, margin:].any()
            ]
            for view in range(views[0], views[1] if filled else 0):
                _shadows(frames[view], top, left, slices, shadows)
                frame = advance(pointer(lines), view * columns * length)
                for k in filled:
                    first = max(int(shadows[_LOW, k]), 0) // WIDE * WIDE
                    last = min(int(shadows[_TOP, k]) + 1, rows)
                    source = advance(pointer(tile), k * tile.shape[1] + margin)
                    z, step = shadows[_Z, k], shadows[_STEP, k]
                    interpolate(source, z, step, range(first, last), pointer(stretched))
                    for nth in range(0, int(shadows[_COUNT, k]), 2):
                        c, a = _column(shadows, k, nth, columns)
                        d, b = _column(shadows, k, nth + 1, columns)
                        one, other = advance(frame, c * length), advance(frame, d * length)
                        for r in range(first, last, WIDE):
                            values = load_wide(pointer(stretched), r)
                            store(one, r, load_wide(one, r) + a * values)
                            store(other, r, load_wide(other, r) + b * values)


@kernel
def back_project(
    lines: np.ndarray,
    frames: np.ndarray,
    margin: int,
    power: int,
    wanted: np.ndarray,
    volume: np.ndarray,
    span: tuple[int, int],
) -> None:
    """Fill a span of the volume's rows, with the weights raised to the power 1 or 2.

    Columns of voxels beyond the last ``wanted`` ones of a tile's row get zeros.
    """
    slices, (_, columns, rows) = len(volume), lines.shape
    length, ends = rows + 2 * margin, np.empty((_HIGH, 2), np.int64)
    tile, totals = _lines(_HIGH * _BROAD, slices + 2 * margin), _lines(_BROAD, length)
    shadows = np.empty((_TOP + 1, _HIGH * _BROAD))
    for top in range(span[0], span[1], _HIGH):
        for left in range(0, volume.shape[2], _BROAD):
            high, wide = min(_HIGH, span[1] - top), min(_BROAD, volume.shape[2] - left)
            tile[:] = 0
            for y in range(high):
                own = np.flatnonzero(wanted[top + y, left : left + wide])
                ends[y, 0], ends[y, 1] = (own[0], own[-1] + 1) if len(own) else (0, 0)
            for view, y in np.ndindex(len(lines) * ends[:high].any(), high):
                if not y:
                    _shadows(frames[view], top, left, slices, shadows)
                frame = advance(pointer(lines), view * columns * rows)
                # A row of sums comes first: vectors just stored are slow to read at an offset.
                for x in range(ends[y, 0], ends[y, 1]):
                    k, total = y * _BROAD + x, advance(pointer(totals), x * length + margin)
                    for nth in range(0, max(int(shadows[_COUNT, k]), 1), 2):
                        c, a = _column(shadows, k, nth, columns)
                        d, b = _column(shadows, k, nth + 1, columns)
                        a, b = (a * a, b * b) if power == 2 else (a, b)
                        one, other = advance(frame, c * rows), advance(frame, d * rows)
                        for r in range(0, rows, WIDE):
                            share = a * load_wide(one, r) + b * load_wide(other, r)
                            store(total, r, load_wide(total, r) + share if nth else share)
                for x in range(ends[y, 0], ends[y, 1]):
                    k, total = y * _BROAD + x, advance(pointer(totals), x * length + margin)
                    z, step, reach = shadows[_Z, k], shadows[_STEP, k], shadows[_ROWS, k]
                    first = max(int(z), 0) // WIDE * WIDE
                    last = min(int(z + rows * step) + 2, slices)
                    target = advance(pointer(tile), k * tile.shape[1] + margin)
                    add_resampled(
                        total, -z * reach, reach, reach, power, range(first, last), target
                    )
            _exchange(volume, (top, top + high, left), tile, margin, False)
