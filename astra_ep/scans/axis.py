"""Where the rotation axis is, and whether the object stays on the detector.

The axis is given as TomoPy's `center`: column k covers k to k + 1, so the middle is columns / 2.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage, signal

from astra_ep.measurement.bad_views import stray_views
from astra_ep.measurement.calibration.air import find_air
from astra_ep.scans.corrections import finite_mean


def find_axis(sinograms: np.ndarray, theta: np.ndarray) -> float | None:
    """Return the axis of (rows, views, columns) line integrals, or None if they do not show it.

    While the object stays on the detector, its centre of mass circles the axis, whatever the
    angles. Otherwise views are matched with the mirror images of those half a turn away.
    """
    sinogram, live = filled(finite_mean(cleared(sinograms), axis=0))
    if not live.any():
        return None
    smooth = ndimage.median_filter(sinogram, size=(1, 3))
    floor = _noise_floor(sinogram)
    if np.percentile(smooth.max(1), 50) <= floor or not np.ptp(smooth):
        return None
    if any(shadowed_edges(sinogram[None])):
        return _mirror_axis(smooth, theta[live])
    # Air and zingers have a long lever on the centre of mass, so both are left out.
    peak = smooth.max()
    inside = ndimage.maximum_filter1d(smooth > max(floor, 0.02 * peak), 9, axis=1)
    calm = np.where(abs(sinogram - smooth) > 0.3 * peak, smooth, sinogram)
    return _mass_axis(calm * inside, theta[live])


def shadowed_edges(sinograms: np.ndarray) -> tuple[bool, bool]:
    """Return whether the object covers the first and the last column in any of the sinograms."""
    whole = [s for s, live in map(filled, cleared(sinograms)) if live.any()]
    peak = max((np.percentile(sinogram, 99) for sinogram in whole), default=0.0)
    shadowed = np.zeros(2, bool)
    for sinogram in whole:
        floor = _noise_floor(sinogram)
        edges = np.median([sinogram[:, :3], sinogram[:, -3:]], axis=2)
        shadowed |= np.percentile(edges, 90, axis=1) > max(0.05 * peak, floor)
        # A faint shadow in all views stands out of the noise only in their mean.
        shadowed |= edges.mean(1) > max(0.05 * peak, floor / np.sqrt(len(sinogram)))
    return bool(shadowed[0]), bool(shadowed[1])


def axis_direction(frames: np.ndarray) -> str | None:
    """Return "vertical" or "horizontal" if some (views, rows, columns) clearly show the axis so.

    Turning moves nothing along the axis, so sums across it are the same in all views.
    """
    changes = []
    for across in (2, 1):
        profiles = np.nan_to_num(finite_mean(frames, axis=across))
        profiles -= profiles.mean(1, keepdims=True)
        changes.append(profiles.std(0).mean())
    if min(frames.shape) < 2 or max(changes) <= 3 * min(changes):
        return None
    return "vertical" if changes[0] < changes[1] else "horizontal"


def covers_full_turn(theta: np.ndarray) -> bool:
    """Return whether the angles go all the way round, with no gap of a quarter turn."""
    around = np.sort(theta % (2 * np.pi))
    return bool(np.diff(around, append=around[0] + 2 * np.pi).max() < np.pi / 2)


def cleared(sinograms: np.ndarray) -> np.ndarray:
    """Return (rows, views, columns) with NaN for bad views, and without what the air reads."""
    sinograms = np.where(np.isfinite(sinograms), sinograms, np.nan)
    sinograms[:, stray_views(sinograms)] = np.nan
    return sinograms - np.reshape(find_air(sinograms).offsets, (-1, 1))


def filled(sinogram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the views that are mostly alive with their gaps interpolated, and which they are."""
    finite = np.isfinite(sinogram)
    live = finite.mean(1) > 0.5
    columns = np.arange(sinogram.shape[1])
    views = zip(sinogram[live], finite[live], strict=True)
    return np.array([np.interp(columns, columns[ok], view[ok]) for view, ok in views]), live


def _noise_floor(sinogram: np.ndarray) -> float:
    """Return four times the noise, judged from second differences where the signal is weakest."""
    if sinogram.shape[1] < 3:
        return 0.0
    curvature = abs(np.diff(sinogram, 2, axis=1))
    level = ndimage.uniform_filter1d(sinogram, 5, axis=1)[:, 1:-1]
    return 4 * float(np.median(curvature[level <= np.percentile(level, 25)])) / (0.6745 * 6**0.5)


def _mass_axis(sinogram: np.ndarray, theta: np.ndarray) -> float:
    mass = sinogram.sum(1)
    moment = sinogram @ (np.arange(sinogram.shape[1]) + 0.5)
    circle = np.column_stack([np.ones_like(theta), np.cos(theta), np.sin(theta)])
    # A short arc cannot tell an offset of the axis from an offset of the object.
    if len(theta) < 3 or np.linalg.cond(circle) > 100:
        raise ValueError("theta covers too short an arc to find the rotation axis. Give --center.")
    return float(np.linalg.lstsq(circle * mass[:, None], moment, rcond=None)[0][0])


def _mirror_axis(sinogram: np.ndarray, theta: np.ndarray) -> float | None:
    views, opposite = opposite_views(sinogram, theta)
    width = sinogram.shape[1]

    def overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Entry m sums a[k] * b[m - k], the columns that an axis at (m + 1) / 2 pairs."""
        return signal.fftconvolve(a, b, axes=1).sum(0)

    ones = np.ones_like(views)
    squares = overlap(views**2, ones) + overlap(ones, opposite**2)
    mismatch = squares - 2 * overlap(views, opposite)
    total = overlap(views, ones) + overlap(ones, opposite)
    spread = squares - total**2 / (2 * overlap(ones, ones))
    # Dividing by the spread keeps two stretches of air from passing for a match.
    tiny = 1e-9 * squares.max()
    cost = (mismatch + tiny) / (spread + tiny)
    # Only a full turn can have its axis near an edge.
    least = max(4, width // 16) if covers_full_turn(theta) else width // 2
    best = least + int(np.argmin(cost[least : len(cost) - least]))
    if cost[best] > 0.25 or cost[best] > min(cost[best - 1], cost[best + 1]):
        return None
    before, at, after = mismatch[best - 1 : best + 2] / overlap(ones, ones)[best - 1 : best + 2]
    bend = before - 2 * at + after
    shift = np.clip((before - after) / (2 * bend), -1, 1) if bend > 0 else 0
    return float(best + shift + 1) / 2


def opposite_views(sinogram: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return views, and what is seen half a turn on from each, estimated from the nearest two."""
    angles, first = np.unique(np.round(theta % (2 * np.pi), 6), return_index=True)
    step = np.median(np.diff(angles)) if len(angles) > 1 else 0
    views, opposite = [], []
    for angle, view in zip(angles, first, strict=True):
        offsets = (angles - angle) % (2 * np.pi) - np.pi
        near, *others = np.argsort(abs(offsets))[:4]
        apart = [k for k in others if abs(offsets[k] - offsets[near]) > step / 2]
        if apart and abs(offsets[near]) <= min(2.5 * step, np.radians(10)):
            share = offsets[near] / (offsets[near] - offsets[apart[0]])
            views.append(sinogram[view])
            opposite.append((1 - share) * sinogram[first[near]] + share * sinogram[first[apart[0]]])
    if not views or sinogram.shape[1] < 8:
        raise ValueError(
            "Cannot find the rotation axis: the object is wider than the detector, and no two "
            "views are half a turn apart. Give --center."
        )
    return np.array(views), np.array(opposite)
