"""Entries of a projection matrix, from rays that cross a grid line by line.

A line is a row of the image for steep rays and a column for flat ones, and cell ``j`` of a line
spans ``[j, j + 1)``. In each line a thin ray is smeared evenly over an interval, and shares its
weight among the cells by their overlap with it. A wide ray is the average of the thin rays
between its two edges.
"""

import numpy as np

from astra_ep.runtime.jit import inlined, kernel

_LEAST_SHARE = 1e-7  # smaller shares of a ray's weight are rounding errors


@inlined
def _share_below(end: float, width: float, inverse_smear: float) -> float:
    """Return how much of a ray lies below ``end``, which counts from where its footprint begins."""
    share = min(max(end * inverse_smear, 0.0), 1.0)
    if not width:
        return share
    right = min(max((end - width) * inverse_smear, 0.0), 1.0)
    return share * end - right * (end - width) - (share**2 - right**2) / (2 * inverse_smear)


@kernel
def trace(
    rays: tuple,
    span: tuple[int, int],
    cursors: np.ndarray,
    out: tuple[np.ndarray, np.ndarray],
    most: int,
) -> None:
    """Append each entry of a span of rays to ``out``, at its pixel's cursor, which advances.

    ``rays`` holds, for each ray: whether it is steep, its two edges in line 0, their step from
    line to line, the offset and length of the smear, and its weight. With empty ``out`` arrays
    (ray numbers, values) the entries are only counted, until there are more than ``most``.
    """
    is_steep, lefts, rights, steps, offsets, smears, weights = rays
    (numbers, values), total = out, 0
    for ray in range(*span):
        lines = cursors if is_steep[ray] else cursors.T
        left, right, step = lefts[ray], rights[ray], steps[ray]
        offset, smear, weight = offsets[ray], smears[ray], weights[ray]
        inverse = 1 / max(smear, 1e-30)
        for line in range(len(lines)):
            begin, width = left + offset, np.float64(right) - left
            first = int(min(max(begin, 0), lines.shape[1]))
            end = int(max(min(begin + width + smear + 1, lines.shape[1]), 0))
            below = _share_below(first - begin, width, inverse)
            for cell in range(np.uint64(first), np.uint64(end)):
                above = _share_below(cell + 1.0 - begin, width, inverse)
                if above - below > _LEAST_SHARE:
                    place = np.uint64(lines[line, cell])
                    if len(numbers):
                        numbers[place], values[place] = ray, (above - below) * weight
                    lines[line, cell] += 1
                    total += 1
                below = above
            # Stepping in single precision keeps to the very positions that ASTRA's rays take.
            left, right = left + step, right + step
        if total > most:
            return
