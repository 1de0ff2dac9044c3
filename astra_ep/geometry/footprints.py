"""Entries of a projection matrix, from rays that cross a grid line by line.

A line is a row of the image for steep rays and a column for flat ones, and cell ``j`` of a line
spans ``[j, j + 1)``. In each line a thin ray is smeared evenly over an interval, and shares its
weight among the cells by their overlap with it. A wide ray is the average of the thin rays
between its two edges.
"""

import math

import numpy as np

from astra_ep.runtime.jit import kernel

_LEAST_SHARE = 1e-7  # smaller shares of a ray's weight are rounding errors
_ONE = np.uint64(1)  # unsigned indices spare the test for negative ones


@kernel
def _covered(end: float, inverse_smear: float) -> float:
    """Return the share of the interval ``[0, smear]`` that lies below ``end``."""
    return min(max(end * inverse_smear, 0.0), 1.0)


@kernel
def _covered_integral(end: float, inverse_smear: float) -> float:
    """Return the integral of `_covered` up to ``end``."""
    share = _covered(end, inverse_smear)
    return share * (end - share / (2 * inverse_smear))


@kernel
def _share_out(rays: tuple, cells: int, firsts: np.ndarray, values: np.ndarray) -> None:
    """Find each ray's first cell in a line, and its weights in that cell and the next ones."""
    lefts, rights, offsets, inverse_smears, weights, wide = rays
    for k in range(len(values)):
        for ray in range(len(firsts)):
            left, inverse = lefts[ray] + offsets[ray], inverse_smears[ray]
            first = min(max(np.floor(left), 0.0), cells)
            begin = first + k - left
            if wide:
                right_begin = begin + lefts[ray] - rights[ray]
                share = _covered_integral(begin + 1, inverse) - _covered_integral(begin, inverse)
                share -= _covered_integral(right_begin + 1, inverse)
                share += _covered_integral(right_begin, inverse)
            else:
                share = _covered(begin + 1, inverse) - _covered(begin, inverse)
            firsts[ray] = np.int32(first)
            values[k, ray] = (
                share * weights[ray] if share > _LEAST_SHARE and first + k < cells else 0
            )


@kernel
def trace(
    rays: tuple,
    lines: tuple[int, int],
    cursors: np.ndarray,
    out: tuple[np.ndarray, np.ndarray],
    most: int,
) -> None:
    """Append each entry in a range of lines to ``out``, at its pixel's cursor, which advances.

    ``rays`` holds, for each ray: its number, its two edges in line 0, their step from line to
    line, the offset and length of the smear, and its weight. ``cursors`` is (lines, cells).
    With empty ``out`` arrays (ray numbers, values) the entries are only counted, and counting
    stops once there are more than ``most``.
    """
    numbers, lefts, rights, steps, offsets, smears, weights = rays
    count, cells, total = len(numbers), cursors.shape[1], 0
    wide, longest = False, 0.0
    for ray in range(count):
        wide |= rights[ray] > lefts[ray]
        longest = max(longest, rights[ray] - lefts[ray] + smears[ray])
    # Rounding lets the two edges of a wide ray drift apart, by far less than half a cell.
    reach = min(math.ceil(longest + 0.5 * wide) + 1, cells)
    lefts, rights, inverse_smears = lefts.copy(), rights.copy(), np.empty(count)
    for ray in range(count):
        inverse_smears[ray] = 1 / max(smears[ray], 1e-30)
    firsts, values = np.empty(count, np.uint32), np.empty((reach, count), np.float32)
    cursor = np.zeros(cells + reach, np.uint64)
    for line in range(lines[1]):
        if line >= lines[0]:
            _share_out(
                (lefts, rights, offsets, inverse_smears, weights, wide), cells, firsts, values
            )
            for cell in range(cells):
                cursor[cell] = cursors[line, cell]
            if len(out[0]):
                _append(numbers, firsts, values, cursor, out)
            else:
                for k in range(reach):
                    shifted = cursor[k:]
                    for ray in range(count):
                        shifted[firsts[ray]] += np.uint64(values[k, ray] != 0)
            for cell in range(cells):
                total += np.int64(cursor[cell]) - cursors[line, cell]
                cursors[line, cell] = cursor[cell]
            if total > most:
                return
        # Stepping in single precision keeps to the very positions that ASTRA's rays take.
        for ray in range(count):
            lefts[ray] += steps[ray]
            rights[ray] += steps[ray]


@kernel
def _append(
    numbers: np.ndarray,
    firsts: np.ndarray,
    values: np.ndarray,
    cursor: np.ndarray,
    out: tuple[np.ndarray, np.ndarray],
) -> None:
    out_rays, out_values = out
    for ray in range(len(numbers)):
        cell = np.uint64(firsts[ray])
        for k in range(len(values)):
            if values[k, ray] != 0:
                place = cursor[cell]
                out_rays[place], out_values[place] = numbers[ray], values[k, ray]
                cursor[cell] = place + _ONE
            cell += _ONE


@kernel
def merge(
    starts: np.ndarray,
    middles: np.ndarray,
    pixels: tuple[int, int],
    out: tuple[np.ndarray, np.ndarray],
) -> None:
    """Sort by ray the entries of a range of pixels, which ascend before and from ``middles``."""
    rays, values = out
    longest = 0
    for pixel in range(*pixels):
        longest = max(longest, middles[pixel] - starts[pixel])
    held_rays, held_values = np.empty(longest, rays.dtype), np.empty(longest, values.dtype)
    for pixel in range(*pixels):
        place, second = np.uint64(starts[pixel]), np.uint64(middles[pixel])
        end = np.uint64(starts[pixel + 1])
        if second == end:
            continue
        while place < second and rays[place] < rays[second]:
            place += _ONE
        held = second - place
        for k in range(held):
            held_rays[k], held_values[k] = rays[place + k], values[place + k]
        for k in range(held):
            while second < end and rays[second] < held_rays[k]:
                rays[place], values[place] = rays[second], values[second]
                place, second = place + _ONE, second + _ONE
            rays[place], values[place] = held_rays[k], held_values[k]
            place += _ONE
