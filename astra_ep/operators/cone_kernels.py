"""Projections of an upright cone beam, a tile of columns of voxels at a time.

A row of ``frames`` holds a view's four vectors and its marching axis. Every line, of voxels or of
the detector, has a ``margin`` of zeros at either end.
"""

from typing import Any

import numpy as np

from astra_ep.runtime.blocks import copy_turned
from astra_ep.runtime.formulas import clip, floor, magnitude
from astra_ep.runtime.jit import inlined, kernel
from astra_ep.runtime.simd import LANES, advance, first_of, load, pick, pointer, splat, store

_HIGH, _WIDE = 4, 2 * LANES  # a tile's rows and columns
_RAMP = np.arange(LANES, dtype=np.float32)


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
def _resampled(line: Any, start: float, step: float, reach: float, squared: bool) -> Any:
    """Return the sums of a line under tents of this reach, at ``start`` and each ``step`` on."""
    places = step * load(pointer(_RAMP), 0) + start
    first = floor(places + (1 - reach))
    index, distance, total = (
        first - first_of(first),
        (first - places) * (1 / reach),
        splat(0, first),
    )
    near = advance(line, int(first_of(first)))
    for tap in range(int(np.ceil(2 * reach))):
        values = total
        if step > 2:
            for window in range(int(np.ceil(step)) * LANES, LANES, -LANES):
                values = pick(load(near, tap + window), index - window, values)
        values = pick(load(near, tap), index, pick(load(near, tap + LANES), index - LANES, values))
        weight = clip(1 - magnitude(distance), 0, 1)
        total += values * (weight * weight if squared else weight)
        distance += 1 / reach
    return total


@kernel
def _exchange(
    volume: np.ndarray, corner: tuple[int, int, int], tile: np.ndarray, margin: int, fetch: bool
) -> None:
    """Copy the rows from ``corner[0]`` to ``corner[1]`` of some columns to the tile, or back."""
    slices, plane, length = len(volume), volume[0].size, tile.shape[2]
    wide = min(_WIDE, volume.shape[2] - corner[2])
    for y in range(corner[0], corner[1]):
        row = advance(pointer(volume), y * volume.shape[2] + corner[2])
        lines = advance(pointer(tile), (y - corner[0]) * _WIDE * length + margin)
        for z in range(0, slices, LANES):
            for x in range(0, wide, LANES):
                here, there = advance(row, z * plane + x), advance(lines, x * length + z)
                rows, columns = min(slices - z, LANES), min(wide - x, LANES)
                if fetch:
                    copy_turned(here, plane, there, length, rows, columns)
                else:
                    copy_turned(there, length, here, plane, columns, rows)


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
    tile, stretched = (
        np.zeros((_HIGH, _WIDE, slices + 2 * margin), np.float32),
        np.empty(length, np.float32),
    )
    for top in range(0, volume.shape[1], _HIGH):
        for left in range(0, volume.shape[2], _WIDE):
            high, wide = min(_HIGH, volume.shape[1] - top), min(_WIDE, volume.shape[2] - left)
            _exchange(volume, (top, top + high, left), tile, margin, True)
            filled = [(y, x) for y, x in np.ndindex(high, wide) if tile[y, x].any()]
            for view in range(views[0], views[1]):
                for y, x in filled:
                    column, reach, z, step = _shadow(
                        advance(pointer(frames), view * frames.shape[1]), top + y, left + x
                    )
                    first, last = (
                        max(int((-1 - z) / step), 0),
                        min(int((slices - z) / step) + 1, rows),
                    )
                    source = advance(pointer(tile), (y * _WIDE + x) * tile.shape[2] + margin)
                    for r in range(first, last, LANES):
                        store(
                            pointer(stretched),
                            r,
                            _resampled(source, z + r * step, step, 1.0, False),
                        )
                    for c in range(
                        max(int(column - reach + 1), 0), min(int(np.ceil(column + reach)), columns)
                    ):
                        target = advance(pointer(lines), (view * columns + c) * length + margin)
                        weight = max(1 - abs(c - column) / reach, 0.0)
                        for r in range(first, last, LANES):
                            store(target, r, load(target, r) + weight * load(pointer(stretched), r))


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
    tile, summed = (
        np.empty((_HIGH, _WIDE, slices + 2 * margin), np.float32),
        np.zeros(length, np.float32),
    )
    rows = length - 2 * margin
    for top in range(span[0], span[1], _HIGH):
        for left in range(0, volume.shape[2], _WIDE):
            high, wide = min(_HIGH, span[1] - top), min(_WIDE, volume.shape[2] - left)
            tile[:] = 0
            for view, y, x in np.ndindex(len(lines), high, wide):
                column, reach, z, step = _shadow(
                    advance(pointer(frames), view * frames.shape[1]), top + y, left + x
                )
                seen = range(
                    max(int(column - reach + 1), 0), min(int(np.ceil(column + reach)), columns)
                )
                if not len(seen):
                    continue
                total = advance(pointer(summed), margin)
                for c in seen:
                    source = advance(pointer(lines), (view * columns + c) * length + margin)
                    weight = max(1 - abs(c - column) / reach, 0.0)
                    weight, kept = weight * weight if power == 2 else weight, c != seen.start
                    for r in range(0, rows, LANES):
                        share = weight * load(source, r)
                        store(total, r, load(total, r) + share if kept else share)
                target = advance(pointer(tile), (y * _WIDE + x) * tile.shape[2] + margin)
                for k in range(max(int(z), 0), min(int(z + rows * step) + 2, slices), LANES):
                    store(
                        target,
                        k,
                        load(target, k)
                        + _resampled(total, (k - z) / step, 1 / step, 1 / step, power == 2),
                    )
            _exchange(volume, (top, top + high, left), tile, margin, False)
