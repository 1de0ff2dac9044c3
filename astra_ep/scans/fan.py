"""The axis and the sense of rotation of a fan beam. As in `axis`, column k covers k to k + 1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from astra_ep.scans.axis import Section, covers_full_turn, despiked
from astra_ep.scans.cone import Cone
from astra_ep.scans.corrections import thinned

_ROUNDS, _MOST_VIEWS = 4, 256
_LEAST_PAIRS, _MOST_PAIRS = 8, 4000
_MOMENTS, _LEAST_VIEWS = 3, 14
_CLEARLY_LESS = 0.4  # of the other sense's misfit
_LEAST_ROWS, _LEAST_SWAY, _SIGMAS = 4, 0.5, 4


@dataclass(frozen=True, eq=False)
class Fan:
    """A section through a cone beam, with the angles of all views, and the axis if it is known."""

    section: Section
    theta: np.ndarray
    cone: Cone
    known_axis: float | None = None

    @cached_property
    def axis(self) -> float | None:
        """The column of the axis's shadow, found on parallel views; None if they do not show it."""
        if self.known_axis is not None or not len(self.section.views):
            return self.known_axis
        columns = self.section.sinogram.shape[1]
        center = columns / 2
        for _ in range(_ROUNDS):
            parallel, theta = self.rebinned(center)
            found = Section(parallel, np.arange(len(theta)), self.section.shadowed).axis(theta)
            if found is None:
                return None
            center, moved = found, abs(found - center)
            if moved < 0.01 or not 0 < center < columns:
                break
        return center

    def columns(self, angles: np.ndarray, center: float | np.ndarray) -> np.ndarray:
        """Return the indices at which the rays arrive that have these angles to the axis's ray."""
        focus, foot = self.cone.focal_length, self.cone.central_column
        through = center if foot is None else foot
        return through + focus * np.tan(angles + np.arctan((center - through) / focus)) - 0.5

    def rebinned(self, center: float) -> tuple[np.ndarray, np.ndarray]:
        """Return some parallel views with the axis at the same column, and their angles."""
        sinogram, theta = self.section.sinogram, _unwrapped(self.theta[self.section.views])
        pitch = np.ptp(self.columns(np.array([-1e-4, 1e-4]), center)) / 2e-4
        angles = np.arcsin(((np.arange(sinogram.shape[1]) + 0.5 - center) / pitch).clip(-0.9, 0.9))
        order = np.argsort(theta)
        wanted = theta = theta[order]
        if covers_full_turn(theta):
            theta, order = np.r_[theta - 2 * np.pi, theta, theta + 2 * np.pi], np.tile(order, 3)
        complete = (wanted - angles.max() >= theta[0]) & (wanted - angles.min() <= theta[-1])
        wanted = thinned(wanted[complete] if complete.sum() > 2 else wanted, 0, _MOST_VIEWS)
        places = np.interp(wanted[:, None] - angles, theta, np.arange(len(theta)))
        columns = self.columns(angles, center)
        before, after = (
            _at(sinogram, order[f(places).astype(int)], columns) for f in (np.floor, np.ceil)
        )
        return before + places % 1 * (after - before), wanted


def likelier(one: Fan, other: Fan) -> Fan | None:
    """Return the geometry under which rays that were measured twice clearly agree better.

    Two views share the line through both sources. That holds for any object, however wide, and
    whatever the beam's hardening; but the views must be half a turn apart, less the fan's angle.
    """
    sinogram, views = one.section.sinogram, thinned(np.arange(len(one.section.views)), 0, 1024)
    width = sinogram.shape[1]
    starts = [one.axis or other.axis or width / 2, other.axis or one.axis or width / 2]
    overlap = min(*starts, width - max(starts)) - 1
    first, second = (views[k] for k in np.triu_indices(len(views), 1))

    def ray_angles(fan: Fan) -> np.ndarray:
        theta = fan.theta[fan.section.views]
        return ((theta[second] - theta[first]) % (2 * np.pi) - np.pi) / 2

    reach = abs(ray_angles(one)) * one.cone.focal_length
    pairs = thinned(np.flatnonzero((reach > 0.5) & (reach < 0.95 * overlap)), 0, 4 * _MOST_PAIRS)
    if len(pairs) < _LEAST_PAIRS:
        return None
    first, second = first[pairs], second[pairs]
    # Smoothing makes the noise the same between the columns as on them.
    smooth = ndimage.gaussian_filter1d(despiked(sinogram), max(0.7, width / 1000), axis=1)
    misfits = []
    for fan, center in zip((one, other), starts, strict=True):
        angles, centers = ray_angles(fan), np.array([center])
        for step in max(0.5, width / 400) / np.array([1, 5, 25]):
            tried = centers[:, None] + step * np.arange(-5, 6)[:, None] * (fan.known_axis is None)
            gaps = _at(smooth, first, fan.columns(angles, tried))
            gaps -= _at(smooth, second, fan.columns(-angles, tried))
            squares = np.square(gaps).mean(1)
            centers = tried[squares.argmin()]
        misfits.append(squares.min() + 1e-8 * smooth.var())
    # Fisher's z, for the ratio of two variances.
    z = (
        np.log(misfits[0] / misfits[1]) / 2 * np.sqrt(min(len(pairs), _MOST_PAIRS))
        if all(misfits)
        else 0
    )
    return None if abs(z) < _SIGMAS else other if z > 0 else one


def likelier_sense(one: Fan, other: Fan) -> Fan | None:
    """Return the sense whose views are clearly more like an object's, as over a short arc."""
    if any(one.section.shadowed) or one.axis is None or other.axis is None:
        return None
    ours, theirs = _moments_misfit(one, one.axis), _moments_misfit(other, other.axis)
    return (
        one if ours < _CLEARLY_LESS * theirs else other if theirs < _CLEARLY_LESS * ours else None
    )


def clear_slope(heights: np.ndarray, centers: np.ndarray, reach: float) -> float:
    """Return the columns that the axis's shadow moves by in a row, given it in some rows.

    It is 0 unless it is beyond doubt, and comes to half a column within `reach` rows.
    """
    shown = np.isfinite(centers)
    if shown.sum() < _LEAST_ROWS:
        return 0.0
    (slope, _), covariance = np.polyfit(heights[shown], centers[shown], 1, cov=True)
    clear = abs(slope) > max(_SIGMAS * np.sqrt(covariance[0, 0]), _LEAST_SWAY / reach)
    return float(slope) if clear else 0.0


def _at(sinogram: np.ndarray, views: np.ndarray, columns: np.ndarray) -> np.ndarray:
    columns = columns.clip(0, sinogram.shape[1] - 1)
    left, right = (sinogram[views, side(columns).astype(int)] for side in (np.floor, np.ceil))
    return left + columns % 1 * (right - left)


def _unwrapped(theta: np.ndarray) -> np.ndarray:
    """Return the angles of an arc as numbers that rise along it."""
    around = np.sort(theta % (2 * np.pi))
    start = around[np.diff(around, prepend=around[-1] - 2 * np.pi).argmax()]
    return start + (theta % (2 * np.pi) - start) % (2 * np.pi)


def _moments_misfit(fan: Fan, center: float) -> float:
    """Helgason and Ludwig: moment k of a view has only the harmonics k, k - 2, ... of its angle.

    The wrong sense adds those in between. Beam hardening adds k + 2, which is therefore allowed.
    """
    parallel, theta = fan.rebinned(center)
    if len(theta) < _LEAST_VIEWS:
        return np.nan
    offsets = np.arange(parallel.shape[1]) + 0.5 - center
    calm = despiked(parallel)
    calm -= np.median(calm[:, [0, 1, 2, -3, -2, -1]], axis=1, keepdims=True)  # a drifting beam
    total = 0.0
    for order in range(_MOMENTS):
        weights = np.polynomial.Chebyshev.basis(order)(offsets / abs(offsets).max())
        phases = np.outer(theta, np.arange(order % 2, order + 3, 2))
        basis, moments = np.c_[np.ones_like(theta), np.cos(phases), np.sin(phases)], calm @ weights
        total += np.mean(np.square(moments - basis @ np.linalg.lstsq(basis, moments, None)[0]))
    return float(total)
