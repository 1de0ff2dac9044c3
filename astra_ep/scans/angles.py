"""Projection angles: their checks and their units."""

from __future__ import annotations

from typing import Any

import numpy as np

from astra_ep import checks

# Two turns and a little: no scan in degrees is this short, and few in radians are longer.
_LONGEST_SPAN = 4.1 * np.pi
# One turn and a little: without a unit, a span up to this is taken for radians.
ONE_TURN = 2.1 * np.pi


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


def to_radians(theta: Any, views: int, unit: str, *, trusted: bool = False) -> np.ndarray:
    """Return angles in "degrees" or "radians" as radians.

    Angles that are plainly of the other unit are an error, unless the user gave the unit.
    """
    angles = _finite_angles(theta, views)
    span = np.ptp(angles)
    mislabelled = span <= ONE_TURN if unit == "degrees" else span > _LONGEST_SPAN
    if mislabelled and not trusted and (unit == "degrees" or look_like_degrees(angles)):
        raise ValueError(
            f"theta is said to be in {unit}, but it spans {span:.4g}. "
            "Give the true unit with --angle-unit degrees or --angle-unit radians."
        )
    radians = np.radians(angles) if unit == "degrees" else angles
    return radians % (2 * np.pi) if np.ptp(radians) > _LONGEST_SPAN else radians


def look_like_degrees(angles: np.ndarray) -> bool:
    """Return whether angles are round numbers, or span a half or a whole turn in degrees."""
    ends = np.array([angles.min(), angles.max()])
    span, step = np.ptp(ends), np.ptp(ends) / max(1, len(np.unique(angles)) - 1)
    whole = any(-0.5 < turn - span < 2 * step + 0.5 for turn in (180, 360))
    return whole or all(abs(2 * angles - np.round(2 * angles)) < 0.1) or all(ends % 0.25 == 0)


def counts_frames(column: np.ndarray) -> bool:
    """Return whether some values may be the frames' numbers."""
    return column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def along(logged: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Return the degrees in a scanner's table, turning the same way as its header's."""
    logged = np.unwrap(logged, period=360)
    return logged if (logged[-1] - logged[0]) * (stated[-1] - stated[0]) >= 0 else -logged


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
    wanted = f"theta must hold one angle for each of the {views} projections"
    try:
        angles = checks.array(theta)
    except checks.UnsuitableError:
        raise ValueError(f"{wanted}; got {checks.describe(theta)}.") from None
    if angles.shape != (views,):
        raise ValueError(f"{wanted}; got {angles.size} in shape {angles.shape}.")
    if (bad := np.flatnonzero(~np.isfinite(angles))).size:
        raise ValueError(
            f"theta must be finite, but angle {bad[0]} is {angles[bad[0]]} "
            f"({bad.size} of {views} are NaN or infinite)."
        )
    return angles.astype(np.float64)
