"""What the views show of their angles: near ones are alike, and opposite ones mirrored."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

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


def ends_where_it_began(section: Section, closed: np.ndarray, parallel: bool) -> bool:
    """Return whether the last view repeats the first, as it would under the angles `closed`."""
    turn = round(abs(closed[-1] - closed[0]) / np.pi, 2)
    if not _has_both_ends(section, closed) or turn not in (2, 1 if parallel else 2):
        return False
    views = _smoothed(section)
    step = min(_square(views[k] - views[k - 1]) for k in (1, -1))
    if turn == 2:
        return _square(views[-1] - views[0]) + _floor(section) < CLEARLY * step
    # Another axis would explain a mere shift, so only changes of shape count.
    reshaped = min(_least_gap(views[[k]], views[[k - 1], ::-1]) for k in (1, -1))
    slack = 0.02 * step + 1e-5 * views[0].var()
    return _least_gap(views[:1], views[-1:]) + slack < 0.75 * CLEARLY * reshaped


def is_no_half_turn(section: Section, theta: np.ndarray) -> bool:
    """Return whether the second half mirrors the first, or the last view is no mirrored first."""
    if not _has_both_ends(section, theta):
        return False
    views, half = _smoothed(section), len(theta) // 2
    _, early, late = np.intersect1d(section.views + half, section.views, return_indices=True)
    change, contrast = thinned(views, 0, 128).var(0).mean(), views[0].var()
    halves = (views[thinned(each, 0, 64)] for each in (early, late))
    step = max(_square(views[k] - views[k - 1]) for k in (1, -1))
    closing = _square(views[-1] - views[0])  # a step or none, after a full turn
    if (
        closing <= 4 * step
        and len(early)
        and _least_gap(*halves) + 1e-4 * contrast < CLEARLY * change
    ):
        return True
    flaws = 0.002 * contrast  # of the detector, which mirroring moves
    return _least_gap(views[:1], views[-1:]) > 4 * min(step, closing) + CLEARLY * change + flaws


def _least_gap(views: np.ndarray, others: np.ndarray) -> float:
    """Return the mean square gap to the others' mirror images, about the best axis."""
    gaps, width = mirror_mismatch(views, others)[0], views.shape[1]
    best = 3 * width // 4 + gaps[3 * width // 4 : 5 * width // 4].argmin()
    near = np.polyfit([-1, 0, 1], gaps[best - 1 : best + 2], 2)
    return max(0.0, float(np.polyval(near, np.linspace(-0.5, 0.5, 21)).min()))


def _smoothed(section: Section) -> np.ndarray:
    """Return views that can be shifted by parts of a column."""
    return ndimage.gaussian_filter1d(
        despiked(section.sinogram), 1.2, 1, output=float, mode="nearest"
    )


def _has_both_ends(section: Section, theta: np.ndarray) -> bool:
    ends = [0, len(theta) - 2, len(theta) - 1]
    return min(section.sinogram.shape) >= _LEAST_VIEWS and bool(np.isin(ends, section.views).all())


def _square(gaps: np.ndarray) -> float:
    return float(np.mean(np.square(gaps)))


def _floor(section: Section) -> float:
    """Return a mean square below which exact data differ by rounding only."""
    return 1e-8 * _square(section.sinogram[0]) + 1e-30
