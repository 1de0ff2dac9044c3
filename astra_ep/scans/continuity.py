"""What the views show of their angles: near ones are alike, and opposite ones mirrored."""

from __future__ import annotations

import numpy as np

from astra_ep.scans.axis import Section, despiked, mirror_mismatch
from astra_ep.scans.corrections import thinned

#: The share of another mean square, below which one is clearly less.
CLEARLY = 0.4
_LEAST_VIEWS = 8


def roughness(section: Section, ranks: np.ndarray) -> float:
    """Return the mean square change from view to view, in the order of their `ranks`."""
    views = thinned(section.sinogram, 1, 256)[np.argsort(ranks[section.views], kind="stable")]
    return _square(np.diff(views, axis=0)) + _floor(section) if len(views) > 1 else np.nan


def frames_were_sorted(section: Section, theta: np.ndarray) -> bool:
    """Return whether the angles jump about, while the frames are smoother in their own order."""
    steps = np.diff(np.unwrap(theta[section.views]))
    if len(steps) < _LEAST_VIEWS or abs(np.sign(steps[steps != 0]).sum()) > 0.6 * np.sum(
        steps != 0
    ):
        return False
    return roughness(section, np.arange(len(theta))) < CLEARLY * roughness(section, theta)


def ends_where_it_began(
    section: Section, theta: np.ndarray, closed: np.ndarray, parallel: bool
) -> bool:
    """Return whether the last view repeats the first, as under `closed`, or is a step short."""
    turn, views = abs(closed[-1] - closed[0]) / np.pi, section.sinogram
    if (
        not _has_both_ends(section, theta)
        or not np.isclose(turn, [2, 1 + (not parallel)], atol=0.01).any()
    ):
        return False
    starts, both = [views[0], views[0]], np.ones(views.shape[1], bool)
    if turn < 1.5:
        columns = np.arange(views.shape[1])
        for k, angles in enumerate((closed, theta)):
            try:
                center = section.axis(angles) or np.nan
            except ValueError:
                return False
            starts[k] = np.interp(2 * center - 1 - columns, columns, views[0], np.nan, np.nan)
            both &= np.isfinite(starts[k])
    if both.sum() < 16:
        return False
    repeated = _square((views[-1] - starts[0])[both]) + _floor(section)
    step = min(_square((views[k] - views[k - 1])[both]) for k in (1, -1))
    # Over half a turn, a shifted axis may fit the open range just as well.
    between = _square((views[-1] - (views[-2] + starts[1]) / 2)[both])
    return repeated < CLEARLY * (step if turn > 1.5 else min(step, between))


def is_no_half_turn(section: Section, theta: np.ndarray) -> bool:
    """Return whether the second half mirrors the first, or the last view is no mirrored first."""
    if not _has_both_ends(section, theta):
        return False
    views, half = despiked(section.sinogram), len(theta) // 2
    _, early, late = np.intersect1d(section.views + half, section.views, return_indices=True)
    change = thinned(views, 0, 128).var(0).mean()  # over the scan
    step = max(_square(views[1] - views[0]), _square(views[-1] - views[-2]))

    def least_gap(ours: np.ndarray, theirs: np.ndarray) -> float:
        gaps, width = mirror_mismatch(views[ours], views[theirs])[0], views.shape[1]
        return float(gaps[3 * width // 4 : 5 * width // 4].min())

    # An axis between two columns leaves a gap of up to half a column's shift.
    slack = _square(np.diff(views[0])) / 4
    usual = roughness(section, theta)
    if len(early) and least_gap(thinned(early, 0, 64), thinned(late, 0, 64)) < CLEARLY * change:
        return usual < 2 * change
    return least_gap(np.array([0]), np.array([-1])) > 4 * step + slack + CLEARLY * change


def _has_both_ends(section: Section, theta: np.ndarray) -> bool:
    ends = [0, len(theta) - 2, len(theta) - 1]
    return len(section.views) >= _LEAST_VIEWS and bool(np.isin(ends, section.views).all())


def _square(gaps: np.ndarray) -> float:
    return float(np.mean(np.square(gaps)))


def _floor(section: Section) -> float:
    """Return a mean square below which exact data differ by rounding only."""
    return 1e-8 * _square(section.sinogram[0]) + 1e-30
