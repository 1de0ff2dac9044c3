"""Move each view of (rows, views, columns) data on the detector."""

from typing import NamedTuple

import numpy as np

from astra_ep.measurement.flaws import Rays
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.threads import current_pool

LOBES = 8  # of Lanczos's window: fewer blur the data, which the noise's model does not know


def shifted(
    values: np.ndarray, shifts: np.ndarray, lobes: int | None = None, transposed: bool = False
) -> np.ndarray:
    """Read each view at an offset, given as (views, 2) rows and columns; or apply the transpose.

    The values at the detector's edges go on beyond it. One lobe interpolates linearly.
    """
    lobes = lobes or LOBES
    for move, offsets in zip((_across_rows, _along_rows), shifts.T, strict=True):
        if offsets.any():
            whole = np.floor(offsets)
            distance = np.arange(1 - lobes, lobes + 1) - (offsets - whole)[:, None]
            taps = np.sinc(distance) * np.sinc(distance / lobes) if lobes > 1 else 1 - abs(distance)
            taps = (taps / taps.sum(1, keepdims=True)).astype(values.dtype)
            source, values = np.array(values, order="C"), np.zeros(values.shape, values.dtype)
            move(source, whole.astype(np.int64) + 1 - lobes, taps, transposed, values)
    return values


class Warp(NamedTuple):
    """Undoes a ``roll`` of the detector about its middle, in radians, and then ``shifts``.

    Those are (views, 2) rows and columns, or (1, 2) for all views.
    """

    shifts: np.ndarray
    roll: float = 0.0

    @property
    def moves(self) -> bool:
        """Whether it does anything."""
        return bool(self.roll or self.shifts.any())

    def apply(self, values: np.ndarray, lobes: int | None = None) -> np.ndarray:
        """Return the values as they would have been recorded."""
        for order, shifts in self._passes(values.shape):
            values = shifted(values.transpose(order), shifts, lobes).transpose(np.argsort(order))
        return values

    def transposed(self, values: np.ndarray, lobes: int | None = None) -> np.ndarray:
        """Apply the transpose, which is nearly the inverse."""
        for order, shifts in reversed(self._passes(values.shape)):
            moved = shifted(values.transpose(order), shifts, lobes, True)
            values = moved.transpose(np.argsort(order))
        return values

    def of_rays(self, rays: Rays) -> Rays:
        """Move rays, which lose their weight as they near a gap or the detector's edge."""
        if not self.moves:
            return rays
        target, weights = rays
        known = weights > 0
        framed = np.pad(known.astype(weights.dtype), ((1, 1), (0, 0), (1, 1)))
        trust = (2 * self.apply(framed, 1)[1:-1, :, 1:-1] - 1).clip(0) ** 2
        moved = self.apply(filled(target, known)), self.apply(weights, 1) * trust
        return Rays(*map(np.ascontiguousarray, moved))

    def _passes(self, shape: tuple[int, ...]) -> list[tuple[tuple[int, ...], np.ndarray]]:
        """Return the order of the axes and the shifts of each pass. A roll is three shears."""
        rows, columns = (np.arange(n) - (n - 1) / 2 for n in shape[::2])
        across = (1, 0, 2), np.outer(rows, [0, np.tan(self.roll / 2)])
        upright = (1, 2, 0), np.outer(columns, [0, -np.sin(self.roll)])
        last = (0, 1, 2), np.broadcast_to(self.shifts, (shape[1], 2))
        return [across, upright, across, last] if self.roll else [last]


def filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the values with the gaps interpolated along each row, and lost rows across them."""
    if known.all():
        return values
    values = np.array(values, order="C")
    _fill_gaps(values, np.ascontiguousarray(known))
    rows = known.any(2, keepdims=True)
    if not rows.all():
        _fill_gaps(values.transpose(2, 1, 0), np.broadcast_to(rows, known.shape).transpose(2, 1, 0))
    return values


def slope(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the derivative across the rows (axis 0) or the columns (2), to the fourth order."""
    out = np.empty_like(values)

    def fill(view: int) -> None:
        widths = [(2 * (k == axis),) * 2 for k in range(3)]
        y = np.moveaxis(np.pad(values[:, view : view + 16], widths, "edge"), axis, 0)
        steps = (8 * (y[3:-1] - y[1:-3]) - (y[4:] - y[:-4])) / 12
        out[:, view : view + 16] = np.moveaxis(steps, 0, axis)

    current_pool().map(fill, range(0, values.shape[1], 16))
    return out


@kernel
def _fill_gaps(values: np.ndarray, known: np.ndarray) -> None:
    for i, j in np.ndindex(values.shape[:2]):
        line, last = values[i, j], -1
        for k in range(len(line)):
            if known[i, j, k]:
                for gap in range(last + 1, k):
                    share = (k - gap) / (k - last) if last >= 0 else 0.0
                    line[gap] = line[k] + (share * (line[last] - line[k]) if share else 0)
                last = k
        if last >= 0:
            line[last + 1 :] = line[last]


@kernel
def _along_rows(
    source: np.ndarray, starts: np.ndarray, taps: np.ndarray, transposed: bool, out: np.ndarray
) -> None:
    columns = source.shape[2]
    line = np.empty(columns + taps.shape[1], source.dtype)
    for row, view in np.ndindex(source.shape[:2]):
        given, target = source[row, view], out[row, view]
        for k in range(len(line)):
            line[k] = 0 if transposed else given[min(max(k + starts[view], 0), columns - 1)]
        for tap in range(taps.shape[1]):
            if transposed:
                _add_scaled(taps[view, tap], given, line[tap : tap + columns])
            else:
                _add_scaled(taps[view, tap], line[tap : tap + columns], target)
        for k in range(len(line) * transposed):
            target[min(max(k + starts[view], 0), columns - 1)] += line[k]


@kernel
def _across_rows(
    source: np.ndarray, starts: np.ndarray, taps: np.ndarray, transposed: bool, out: np.ndarray
) -> None:
    for view, row in np.ndindex(source.shape[1], len(source)):
        for tap in range(taps.shape[1]):
            other = min(max(row + starts[view] + tap, 0), len(source) - 1)
            read, written = (row, other) if transposed else (other, row)
            _add_scaled(taps[view, tap], source[read, view], out[written, view])


@kernel
def _add_scaled(factor: float, source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(target)):
        target[k] += factor * source[k]
