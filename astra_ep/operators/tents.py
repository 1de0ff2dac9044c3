"""Resample a line under evenly spaced tents, a vector at a time.

Both functions fill whole vectors of ``out`` over a ``span``, and read the line beyond the tents.
Wide vectors pick each tent's elements. Narrow ones pick slowly, so for a step near 1 they weigh the
few shifts of the line that all their tents lie in: a band.
"""

from typing import Any

import numpy as np

from astra_ep.runtime.formulas import clip, floor, magnitude, positive
from astra_ep.runtime.jit import inlined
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

_NEAR = (2 * WIDE - 4) / (WIDE - 1)  # the longest step whose taps fit in two vectors
_BAND = 4  # the most shifts in a band
_POINT = 30  # binary places of a band's position, which is a whole number to spare the vector unit
_ONE = 1 << _POINT
_RAMP = np.arange(WIDE, dtype=np.float32)


@inlined
def interpolate(line: Any, start: float, step: float, span: range, out: Any) -> None:
    """Set ``out[k]`` to the line's linear interpolation at ``start + k * step``."""
    shifts = _shifts(step, 1.0)
    if not shifts:
        _resample_picked(line, start, step, 1.0, 1, span, out, False)
        return
    place, stride, offsets = _band(start, step, 1.0, span)
    for k in range(span.start, span.stop, WIDE):
        own, beyond = advance(line, place >> _POINT), offsets - 1 + _fraction(place, 1.0, offsets)
        before, here, after = load_wide(own, 0), load_wide(own, 1), load_wide(own, 2)
        total = here + clip(beyond, 0, 1) * (after - here) + clip(beyond, -1, 0) * (here - before)
        if shifts > 3:
            total += positive(beyond - 1) * (load_wide(own, 3) - after)
        store(out, k, total)
        place += stride


@inlined
def add_resampled(
    line: Any, start: float, step: float, reach: float, power: int, span: range, out: Any
) -> None:
    """Add to ``out[k]`` the line's sum under a tent at ``start + k * step``, to a power."""
    shifts = _shifts(step, reach)
    if not shifts:
        _resample_picked(line, start, step, reach, power, span, out, True)
    elif power == 1:  # a constant power is compiled away
        _resample_banded(line, start, step, reach, 1, shifts, span, out)
    else:
        _resample_banded(line, start, step, reach, 2, shifts, span, out)


@inlined
def _shifts(step: float, reach: float) -> int:
    """Return how many shifts a band has, or 0 where picking is quicker."""
    width = 2 * reach + (WIDE - 1) * abs(step - 1)
    return int(np.ceil(width)) if WIDE == LANES and width <= _BAND else 0


@inlined
def _band(start: float, step: float, reach: float, span: range) -> tuple[int, int, Any]:
    """Return the first band's position, the stride to the next, and each tent's place in a band."""
    lowest = min((WIDE - 1) * (step - 1), 0.0) + 1 - reach
    offsets = load_wide(pointer(_RAMP), 0) * (step - 1) - lowest
    return int((start + span.start * step + lowest) * _ONE), int(WIDE * step * _ONE), offsets


@inlined
def _fraction(place: int, factor: float, like: Any) -> Any:
    return splat(factor / _ONE, like) * (place & (_ONE - 1))


@inlined
def _resample_banded(
    line: Any,
    start: float,
    step: float,
    reach: float,
    power: int,
    shifts: int,
    span: range,
    out: Any,
) -> None:
    place, stride, offsets = _band(start, step, reach, span)
    apart = splat(1 / reach, offsets)
    offsets *= apart
    for k in range(span.start, span.stop, WIDE):
        own, beyond = advance(line, place >> _POINT), offsets + _fraction(place, 1 / reach, offsets)
        total = load_wide(own, 0) * _tent(beyond, power)
        total += load_wide(own, 1) * _tent(beyond - apart, power)
        total += load_wide(own, 2) * _tent(beyond - 2 * apart, power)
        if shifts > 3:
            total += load_wide(own, 3) * _tent(beyond - 3 * apart, power)
        store(out, k, load_wide(out, k) + total)
        place += stride


@inlined
def _resample_picked(
    line: Any, start: float, step: float, reach: float, power: int, span: range, out: Any, add: bool
) -> None:
    taps = int(np.ceil(2 * reach))
    if power == 1 and step <= _NEAR and taps <= 3:  # two vectors hold all taps
        for k in range(span.start, span.stop, WIDE):
            first, index, near = _places(start + k * step, step, reach)
            low, high = load_wide(line, first), load_wide(line, first + WIDE)
            total = pick(low, high, index) * _tent(near, 1)
            total += pick(low, high, index + 1) * _tent(near + 1 / reach, 1)
            if taps == 3:
                total += pick(low, high, index + 2) * _tent(near + 2 / reach, 1)
            store(out, k, load_wide(out, k) + total if add else total)
    else:
        for k in range(span.start, span.stop, WIDE):
            first, index, near = _places(start + k * step, step, reach)
            total = splat(0, near)
            for window in range(0, int(np.ceil(step)) * WIDE, 2 * WIDE):
                within = clip(index - window, 0, 2 * WIDE - 1)
                own = _tent(within + window - index, 1)  # 1 in this window, and 0 in the others
                for tap in range(taps):
                    values = _picked(advance(line, first + window + tap), within)
                    total += values * (own * _tent(near + tap / reach, power))
            store(out, k, load_wide(out, k) + total if add else total)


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
def _tent(distance: Any, power: int) -> Any:
    weight = positive(1 - magnitude(distance))
    return weight * weight if power == 2 else weight
