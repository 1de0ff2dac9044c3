"""The axis and the sense of rotation of a fan beam, from its views rebinned to parallel ones.

As in `axis`, sinograms are (rows, views, columns), and column k covers k to k + 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from astra_ep.scans import axis
from astra_ep.scans.cone import Cone
from astra_ep.scans.corrections import finite_mean

_ROUNDS = 4
_MOMENTS, _LEAST_VIEWS = 3, 14
_CLEARLY_LESS = 0.4  # of the other sense's inconsistency
_LEAST_ROWS, _LEAST_SWAY, _SIGMAS = 4, 0.5, 4


class Fan(NamedTuple):
    """A sinogram of live views with its gaps filled, their angles, and the scan's geometry."""

    sinogram: np.ndarray
    theta: np.ndarray
    cone: Cone

    @classmethod
    def of(cls, sinograms: np.ndarray, theta: np.ndarray, cone: Cone) -> Fan:
        """Return the mean of some rows."""
        sinogram, live = axis.filled(finite_mean(axis.cleared(sinograms), axis=0))
        return cls(sinogram, theta[live], cone)

    def find_axis(self) -> float | None:
        """Return the column of the axis's shadow, or None if the views do not show it."""
        if not len(self.theta):
            return None
        center = self.sinogram.shape[1] / 2
        for _ in range(_ROUNDS):
            parallel, theta = self._rebinned(center)
            found = axis.find_axis(parallel[None], theta)
            if found is None:
                return None
            center, moved = found, abs(found - center)
            if moved < 0.01 or not 0 < center < self.sinogram.shape[1]:
                break
        return center

    def inconsistency(self, center: float) -> float | None:
        """Return how far the views are from any object's, or None if nothing can tell."""
        if len(self.theta) < _LEAST_VIEWS:
            return None
        parallel, theta = self._rebinned(center)
        if not any(axis.shadowed_edges(self.sinogram[None])):
            return _moments_misfit(parallel, theta, center)
        if not axis.covers_full_turn(theta):
            return None
        try:
            views, opposite = axis.opposite_views(parallel, theta)
        except ValueError:
            return None
        columns = np.arange(parallel.shape[1])
        mirrored = 2 * center - 1 - columns
        both = (mirrored >= 0) & (mirrored <= columns[-1])
        gaps = (views - _at_columns(opposite, mirrored))[:, both]
        # Rings are the same in all views, whichever way they turn.
        return float(np.var(gaps, axis=0).mean()) if both.any() else None

    def reversed(self) -> Fan:
        """Return the same views turning the other way."""
        return self._replace(theta=-self.theta)

    def _rebinned(self, center: float) -> tuple[np.ndarray, np.ndarray]:
        """Return parallel views with the axis at the same column, and their angles."""
        focus, foot = self.cone.focal_length, self.cone.central_column
        foot = center if foot is None else foot
        slant = np.arctan((center - foot) / focus)
        offsets = (np.arange(self.sinogram.shape[1]) + 0.5 - center) * np.cos(slant) / focus
        fan_angles = np.arcsin(offsets.clip(-0.99, 0.99))
        even = _at_columns(self.sinogram, foot + focus * np.tan(fan_angles + slant) - 0.5)
        whole = axis.covers_full_turn(self.theta)
        theta = self.theta if whole else _unwrapped(self.theta)
        order = np.argsort(theta)
        theta, period = theta[order], 2 * np.pi if whole else None
        columns = zip(even[order].T, fan_angles, strict=True)
        parallel = np.transpose([np.interp(theta - a, theta, c, period=period) for c, a in columns])
        complete = (theta - fan_angles.max() >= theta[0]) & (theta - fan_angles.min() <= theta[-1])
        kept = slice(None) if whole or complete.sum() < 3 else complete
        return parallel[kept], theta[kept]


def turns_backwards(ahead: float | None, back: float | None) -> bool | None:
    """Judge by the inconsistency of either sense. None means that neither is clearly better."""
    if ahead is None or back is None or min(ahead, back) >= _CLEARLY_LESS * max(ahead, back):
        return None
    return back < ahead


def find_lean(fans: list[Fan], heights: np.ndarray, reach: float) -> float:
    """Return the columns that the axis's shadow moves by in a row, given the fans of some rows.

    It is 0 unless it is beyond doubt, and comes to half a column within `reach` rows.
    """
    if not axis.covers_full_turn(fans[0].theta if len(fans[0].theta) else np.zeros(1)):
        return 0.0  # only in a full turn is a row off the central plane symmetric
    centers = np.array([fan.find_axis() for fan in fans], float)
    shown = np.isfinite(centers)
    if shown.sum() < _LEAST_ROWS:
        return 0.0
    (slope, _), covariance = np.polyfit(heights[shown], centers[shown], 1, cov=True)
    clear = abs(slope) > max(_SIGMAS * np.sqrt(covariance[0, 0]), _LEAST_SWAY / reach)
    return float(slope) if clear else 0.0


def _at_columns(sinogram: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.array([np.interp(places, np.arange(len(view)), view) for view in sinogram])


def _unwrapped(theta: np.ndarray) -> np.ndarray:
    """Return the angles of an arc as numbers that rise along it."""
    around = np.sort(theta % (2 * np.pi))
    start = around[np.diff(around, prepend=around[-1] - 2 * np.pi).argmax()]
    return start + (theta % (2 * np.pi) - start) % (2 * np.pi)


def _moments_misfit(parallel: np.ndarray, theta: np.ndarray, center: float) -> float | None:
    """Helgason and Ludwig: moment k of a view has only the harmonics k, k - 2, ... of its angle.

    The wrong sense adds those in between. Beam hardening adds k + 2, which is therefore allowed.
    """
    if len(theta) < _LEAST_VIEWS:
        return None
    offsets = np.arange(parallel.shape[1]) + 0.5 - center
    calm = ndimage.median_filter(parallel, (1, 3))
    calm -= np.median(calm[:, [0, 1, 2, -3, -2, -1]], axis=1, keepdims=True)  # a drifting beam
    total = 0.0
    for order in range(_MOMENTS):
        weights = np.polynomial.Chebyshev.basis(order)(offsets / abs(offsets).max())
        phases = np.outer(theta, np.arange(order % 2, order + 3, 2))
        basis, moments = np.c_[np.ones_like(theta), np.cos(phases), np.sin(phases)], calm @ weights
        total += np.mean(np.square(moments - basis @ np.linalg.lstsq(basis, moments, None)[0]))
    return float(total)
