"""Projection angles: their checks and their units."""

from __future__ import annotations

from typing import Any

import numpy as np

from astra_ep import checks

# Two turns and a little: no scan in degrees is this short, and few in radians are longer.
_LONGEST_SPAN = 4.1 * np.pi
# One turn and a little: without a unit, a span up to this is taken for radians.
_ONE_TURN = 2.1 * np.pi


def checked_theta(theta: Any, views: int) -> np.ndarray:
    """Return `theta` as float64 radians, one angle for each of `views` projections.

    Degrees are told from radians by the span, so a stage that has kept turning is no obstacle.
    The order is free, and angles may repeat.
    """
    angles = _finite_angles(theta, views)
    if (span := np.ptp(angles)) > _LONGEST_SPAN:
        raise ValueError(
            f"theta must be in radians, but it spans {span:.4g}, which looks like degrees. "
            "Convert degrees with numpy.radians(theta); for radians over more than two turns, "
            "pass theta % (2 * numpy.pi)."
        )
    return angles


def to_radians(theta: Any, views: int, unit: str | None, *, trusted: bool = False) -> np.ndarray:
    """Return angles from a file or a range in radians.

    `unit` is "degrees", "radians" or None, which lets the span decide. A span that contradicts
    the unit is an error, unless the unit is `trusted` because the user gave it.
    """
    angles = _finite_angles(theta, views)
    span = np.ptp(angles)
    if unit is None:
        unit = unit_of_span(angles)
    elif not trusted and (span > _LONGEST_SPAN if unit == "radians" else span <= _ONE_TURN):
        raise ValueError(
            f"theta is said to be in {unit}, but it spans {span:.4g}. "
            "Give the true unit with --angle-unit degrees or --angle-unit radians."
        )
    radians = np.radians(angles) if unit == "degrees" else angles
    return radians % (2 * np.pi) if np.ptp(radians) > _LONGEST_SPAN else radians


def unit_of_span(angles: np.ndarray) -> str:
    """Return the unit that angles without one are taken to have."""
    return "radians" if np.ptp(angles) <= _ONE_TURN else "degrees"


def unfilled(theta: np.ndarray) -> np.ndarray:
    """Mark the stored angles that a scan never filled in: NaN, or the zeros after it broke off."""
    marked = ~np.isfinite(theta)
    runs = np.diff(np.flatnonzero(np.r_[True, theta[1:] != theta[:-1], True]))
    # Each angle may be exposed several times, and the last may well be zero.
    if len(runs) > 1 and theta[-1] == 0 and runs[-1] > runs[:-1].max():
        before = theta[: -runs[-1]]
        step = np.median(abs(np.diff(np.unique(before)))) if len(runs) > 2 else 0
        marked[len(before) + (runs[:-1].max() if abs(before[-1]) < 1.5 * step else 0) :] = True
    return marked


def named_unit(text: str) -> str | None:
    """Return the unit that a header or an attribute names, if it names exactly one."""
    words = set("".join(c if c.isalpha() else " " for c in text.lower()).split())
    degrees = "\N{DEGREE SIGN}" in text or bool(words & {"deg", "degs", "degree", "degrees"})
    radians = bool(words & {"rad", "rads", "radian", "radians"})
    if degrees == radians:
        return None
    return "degrees" if degrees else "radians"


def _finite_angles(theta: Any, views: int) -> np.ndarray:
    try:
        angles = checks.array(theta)
    except checks.UnsuitableError:
        raise ValueError(
            f"theta must hold one angle for each of the {views} projections; "
            f"got {checks.describe(theta)}."
        ) from None
    if angles.shape != (views,):
        raise ValueError(
            f"theta must hold one angle for each of the {views} projections; "
            f"got {angles.size} in shape {angles.shape}."
        )
    if (bad := np.flatnonzero(~np.isfinite(angles))).size:
        raise ValueError(
            f"theta must be finite, but angle {bad[0]} is {angles[bad[0]]} "
            f"({bad.size} of {views} are NaN or infinite)."
        )
    return angles.astype(np.float64)
