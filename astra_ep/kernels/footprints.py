"""Entries of a projection matrix, from rays that cross a grid lane by lane.

A lane is a row of the image for steep rays and a column for flat ones, and cell ``j`` of a lane
spans ``[j, j + 1)``. In each lane a thin ray is smeared evenly over an interval, and shares its
weight among the cells by their overlap with it. A wide ray is the average of the thin rays
between its two edges.
"""

import math

import numpy as np

from astra_ep.kernels.jit import kernel

_LEAST_SHARE = 1e-7  # smaller shares of a ray's weight are rounding errors


@kernel
def _covered(end: float, smear: float) -> float:
    """Return the share of the interval ``[0, smear]`` that lies below ``end``."""
    if end <= 0:
        return 0.0
    return 1.0 if end >= smear else end / smear


@kernel
def _covered_integral(end: float, smear: float) -> float:
    """Return the integral of `_covered` up to ``end``."""
    if end <= 0:
        return 0.0
    return end - smear / 2 if end >= smear else end * end / (2 * smear)


@kernel
def trace(
    rays: tuple,
    lanes: tuple[int, int],
    cursors: np.ndarray,
    out: tuple[np.ndarray, np.ndarray],
    most: int,
) -> None:
    """Append each entry in a range of lanes to ``out``, at its pixel's cursor, which advances.

    ``rays`` holds, for each ray: its number, its two edges in lane 0, their step from lane to
    lane, the offset and length of the smear, and its weight. ``cursors`` is (lanes, cells).
    With empty ``out`` arrays (ray numbers, values) the entries are only counted. The work
    stops once there are more than ``most``.
    """
    numbers, lefts, rights, steps, offsets, smears, weights = rays
    out_rays, out_values = out
    writing, cells, total = len(out_rays) > 0, cursors.shape[1], 0
    lefts, rights = lefts.copy(), rights.copy()
    for lane in range(lanes[1]):
        if lane >= lanes[0]:
            cursor = cursors[lane].copy()
            for ray in range(len(numbers)):
                left, right = lefts[ray] + offsets[ray], rights[ray] + offsets[ray]
                smear = smears[ray]
                if right + smear < 0 or left >= cells:
                    continue
                first, below = math.floor(left), 0.0
                for cell in range(max(first, -1), min(math.floor(right + smear) + 1, cells)):
                    if right > left:
                        upto = _covered_integral(cell + 1 - left, smear)
                        upto -= _covered_integral(cell + 1 - right, smear)
                    else:
                        upto = _covered(cell + 1 - left, smear)
                    share, below = upto - below, upto
                    if cell >= 0 and share > _LEAST_SHARE:
                        if writing:
                            out_rays[cursor[cell]] = numbers[ray]
                            out_values[cursor[cell]] = share * weights[ray]
                        cursor[cell] += 1
                        total += 1
            cursors[lane] = cursor
            if total > most:
                return
        # Stepping in single precision keeps to the very positions that ASTRA's rays take.
        for ray in range(len(numbers)):
            lefts[ray] += steps[ray]
            rights[ray] += steps[ray]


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
        place, second, end = starts[pixel], middles[pixel], starts[pixel + 1]
        while place < second < end and rays[place] < rays[second]:
            place += 1
        held = second - place if second < end else 0
        for k in range(held):
            held_rays[k], held_values[k] = rays[place + k], values[place + k]
        for k in range(held):
            while second < end and rays[second] < held_rays[k]:
                rays[place], values[place] = rays[second], values[second]
                place, second = place + 1, second + 1
            rays[place], values[place] = held_rays[k], held_values[k]
            place += 1
