"""The fast way to a projector's matrix: trace its rays in a compiled kernel.

Rays are placed in single precision, as in ASTRA, so that one which runs along a pixel edge falls
on the same side, and data simulated with ASTRA fit the matrix.

Rays cross the grid line by line: rows if they are steep, and else columns. Cell ``j`` of a line
spans ``[j, j + 1)``. In each line a thin ray is smeared evenly over an interval, and shares its
weight among the cells by their overlap with it. A wide ray is the average of the thin rays
between its two edges.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from astra_ep.geometry.projector import Projector, window
from astra_ep.operators import StoredOperator
from astra_ep.runtime.jit import inlined, kernel
from astra_ep.runtime.threads import ThreadPool

TRACED_KERNELS = ("linear", "line", "strip", "distance_driven", "line_fanflat")

_LEAST_SHARE = 1e-7  # smaller shares of a ray's weight are rounding errors
_single = partial(np.asarray, dtype=np.float32)


def traced_matrix(projector: Projector, most: int, pool: ThreadPool) -> StoredOperator | None:
    """Return the matrix, or None if it has more than `most` entries."""
    rays = _rays(projector)
    # Each span has its own cursor for every pixel, which must be small beside its entries.
    spans = pool.spans(len(rays[0]), least=32 * max(projector.image_shape))

    def trace(cursors: np.ndarray, into: StoredOperator) -> None:
        pool.map(
            lambda k: _trace(rays, spans[k], cursors[k], (into.rays, into.values), most),
            range(len(spans)),
        )

    counts = np.zeros((len(spans), *projector.image_shape), np.int64)
    trace(counts, projector.allocate(counts[0]))
    if counts.sum() > most:
        return None
    operator = projector.allocate(counts.sum(0))
    trace(operator.starts[:-1].reshape(projector.image_shape) + counts.cumsum(0) - counts, operator)
    return operator


def _views(projector: Projector) -> np.ndarray:
    """Return each view's ray direction or source, first detector edge, and detector step.

    The shape is (3, 2, views): the three vectors, then x and y.
    """
    geometry, detectors = projector.proj_geom, projector.sinogram_shape[1]
    if "Vectors" in geometry:
        beam, centre, step = np.asarray(geometry["Vectors"], float).T.reshape(3, 2, -1)
        return _single([beam, centre - detectors / 2 * _single(step).astype(float), step])
    angles = np.array(geometry["ProjectionAngles"], np.float32)
    turn = np.float32(2 * np.pi)
    while (turns := (angles >= turn).astype(np.float32) - (angles < 0)).any():
        angles -= turns * turn
    width = float(np.float32(geometry["DetectorWidth"]))
    beam_y = -geometry["DistanceOriginSource"] if geometry["type"] == "fanflat" else 1
    edge_y = geometry.get("DistanceOriginDetector", 0)
    x, y = _single([[0, -detectors / 2 * width, width], [beam_y, edge_y, 0]])[..., None]
    cos, sin = np.cos(angles.astype(float)), np.sin(angles.astype(float))
    return _single(np.stack([x * cos - y * sin, x * sin + y * cos], axis=1))


def _rays(projector: Projector) -> tuple[np.ndarray, ...]:
    """Return the rays as `_trace` takes them."""
    kind, detectors = projector.kernel, projector.sinogram_shape[1]
    beam, edge, step = np.repeat(_views(projector), detectors, axis=2)
    places = np.resize(np.arange(detectors, dtype=np.float32), beam.shape[1])
    if kind == "strip":
        ends = [edge + places * step, edge + places * step + step]
    else:
        ends = [edge + (places + 0.5) * step] * 2
    direction = beam - ends[0] if kind == "line_fanflat" else beam
    if not np.hypot(*direction).all():
        raise ValueError("proj_geom has a ray of no direction: a zero vector, or a zero distance.")

    extent = _single([window(projector.vol_geom, "X"), window(projector.vol_geom, "Y")])
    pixel = (extent[:, 1] - extent[:, 0]) / _single(projector.image_shape[::-1])
    corner = _single([extent[0, 0] + pixel[0] / 2, extent[1, 1] - pixel[1] / 2])  # of pixel (0, 0)
    is_steep, rays = abs(direction[0]) < abs(direction[1]), np.arange(len(places))
    along, across, sign = 1 - is_steep, 1 * is_steep, _single(np.where(is_steep, 1, -1))
    slope, per_cell = direction[along, rays] / direction[across, rays], 1 / pixel[along]
    crossings = [end[along, rays] + (corner[across] - end[across, rays]) * slope for end in ends]
    first, second = (sign * (crossing - corner[along]) * per_cell for crossing in crossings)
    left, right = np.minimum(first, second), np.maximum(first, second)
    width = abs(step[along, rays] - step[across, rays] * slope) * per_cell
    weight = pixel[across] * np.hypot(1, slope.astype(float))
    if kind == "linear":
        offset, smear = np.zeros(len(rays)), np.ones(len(rays))
    elif kind == "distance_driven":
        left = right = left + 0.5
        offset, smear = -width / 2, width
    else:
        offset = 0.5 - abs(slope) / 2
        smear = 0.5 + abs(slope) / 2 - offset
    if kind == "strip":
        weight /= width
    line_step = -pixel[across] * slope * per_cell
    return is_steep, left, right, line_step, *np.array([offset, smear, weight], float)


@inlined
def _share_below(end: float, width: float, inverse_smear: float) -> float:
    """Return how much of a ray lies below ``end``, which counts from where its footprint begins."""
    share = min(max(end * inverse_smear, 0.0), 1.0)
    if not width:
        return share
    right = min(max((end - width) * inverse_smear, 0.0), 1.0)
    return share * end - right * (end - width) - (share**2 - right**2) / (2 * inverse_smear)


@kernel
def _trace(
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
