"""The axis and the sense of rotation of a fan beam. As in `axis`, column k covers k to k + 1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from astra_ep.scans.axis import Section, covers_full_turn, despiked
from astra_ep.scans.cone import Cone
from astra_ep.scans.corrections import binned, thinned

_ROUNDS, _MOST_VIEWS = 4, 256
_LEAST_PAIRS, _MOST_PAIRS = 8, 4000
_MOMENTS, _LEAST_VIEWS, _MOST_MOMENTS = 3, 14, 30  # a beam's hardening errs alike in many views
_FOCUS_COLUMNS, _SHARPER = 256, 1.13  # the wrong sense reached 1.09 on generated scans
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
        """The column of the axis's shadow, or None if the views do not show it."""
        if self.known_axis is not None or not len(self.section.views):
            return self.known_axis
        columns = self.section.sinogram.shape[1]
        center = columns / 2
        if any(self.section.shadowed) and not covers_full_turn(self.theta[self.section.views]):
            pairs = self.pairs(columns / 4)  # there may be too few parallel views to mirror
            if len(pairs[0]) >= _LEAST_PAIRS:
                misfit, center = self.agreement(pairs, center, columns / 4)
                return center if misfit < 0.25 * self._smooth.var() else None
        for _ in range(_ROUNDS):
            parallel, theta = self.rebinned(center)
            found = Section(parallel, np.arange(len(theta)), self.section.shade).axis(theta)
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

    def pairs(self, overlap: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of views that share a ray, within `overlap` columns of the axis.

        It is the line through both sources. So they are half a turn apart, give or take the fan.
        """
        views = thinned(np.arange(len(self.section.views)), 0, 1024)
        first, second = (views[k] for k in np.triu_indices(len(views), 1))
        reach = abs(self._shared_rays(first, second)) * self.cone.focal_length
        kept = thinned(np.flatnonzero((reach > 0.5) & (reach < 0.95 * overlap)), 0, _MOST_PAIRS)
        return first[kept], second[kept]

    def agreement(
        self, pairs: tuple[np.ndarray, np.ndarray], center: float, reach: float
    ) -> tuple[float, float]:
        """Return the least mean square gap between shared rays, and its axis, near `center`."""
        angles, step = self._shared_rays(*pairs), max(0.5, self._smooth.shape[1] / 400)
        reach *= self.known_axis is None
        for _ in range(3):
            tried = center + np.linspace(-reach, reach, 2 * int(reach / step) + 1)[:, None]
            gaps = _at(self._smooth, pairs[0], self.columns(angles, tried))
            gaps -= _at(self._smooth, pairs[1], self.columns(-angles, tried))
            squares = np.square(gaps).mean(1)
            center, reach, step = tried[squares.argmin(), 0], min(reach, step), step / 5
        return squares.min() + 1e-8 * self._smooth.var(), float(center)

    def _shared_rays(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        theta = self.theta[self.section.views]
        return ((theta[second] - theta[first]) % (2 * np.pi) - np.pi) / 2

    @cached_property
    def _smooth(self) -> np.ndarray:
        """The sinogram, with the same noise between its columns as on them."""
        sinogram = self.section.sinogram
        return ndimage.gaussian_filter1d(despiked(sinogram), max(0.7, sinogram.shape[1] / 1000), 1)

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

    They must for any object, however wide, and whatever the beam's hardening.
    """
    width = one.section.sinogram.shape[1]
    starts = [one.axis or other.axis or width / 2, other.axis or one.axis or width / 2]
    pairs = one.pairs(min(*starts, width - max(starts)) - 1)
    if len(pairs[0]) < _LEAST_PAIRS:
        return None
    fans, reach = zip((one, other), starts, strict=True), max(2.5, width / 80)
    ours, theirs = (fan.agreement(pairs, center, reach)[0] for fan, center in fans)
    return _clearly_less(one, ours, other, theirs, len(pairs[0]))


def likelier_sense(one: Fan, other: Fan) -> Fan | None:
    """Return the sense that the views clearly favour, even on an arc too short to share rays."""
    if (found := likelier(one, other)) or one.axis is None or other.axis is None:
        return found
    ours, theirs = _sharpness(one, one.axis), _sharpness(other, other.axis)
    if max(ours, theirs) > _SHARPER * min(ours, theirs):
        return one if ours > theirs else other
    if any(one.section.shadowed):
        return None
    ours, count = _moments_misfit(one, one.axis)
    theirs, others = _moments_misfit(other, other.axis)
    return _clearly_less(one, ours, other, theirs, min(count, others, _MOST_MOMENTS))


def _clearly_less(one: Fan, ours: float, other: Fan, theirs: float, count: int) -> Fan | None:
    """Judge two mean squares of `count` terms each by Fisher's z."""
    if not min(ours, theirs) > 0 or abs(np.log(ours / theirs)) / 2 * np.sqrt(count) < _SIGMAS:
        return None
    return one if ours < theirs else other


def _sharpness(fan: Fan, center: float) -> float:
    """Return how sparse the back projection of what moves is. The wrong sense smears it."""
    sinogram, theta = (
        thinned(each, 0, 128) for each in (fan.section.sinogram, fan.theta[fan.section.views])
    )
    factor = -(-sinogram.shape[1] // _FOCUS_COLUMNS)
    views = binned(despiked(sinogram)[None], factor)
    views = ndimage.gaussian_filter1d(views - np.median(views, 0), 1, order=2, mode="nearest")
    radius = 0.93 * min(center, sinogram.shape[1] - center)
    y, x = np.mgrid[-radius:radius:factor, -radius:radius:factor].astype(np.float32)
    x, y = (each[np.hypot(x, y) < radius] for each in (x, y))
    image, columns = np.zeros(len(x)), (np.arange(views.shape[1]) + 0.5) * factor - 0.5
    for view, cos, sin in zip(views, np.cos(theta), np.sin(theta), strict=True):
        angles = np.arctan2(x * cos + y * sin, fan.cone.focal_length + x * sin - y * cos)
        image += np.interp(fan.columns(angles, center), columns, view)
    return float(np.mean(image**2) / np.mean(abs(image)) ** 2) if image.any() else np.nan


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


def _moments_misfit(fan: Fan, center: float) -> tuple[float, int]:
    """Helgason and Ludwig: moment k of a view has only the harmonics k, k - 2, ... of its angle.

    The wrong sense adds those in between. Beam hardening adds k + 2, which is therefore allowed.
    The misfit comes with its degrees of freedom.
    """
    parallel, theta = fan.rebinned(center)
    if len(theta) < _LEAST_VIEWS:
        return np.nan, 0
    offsets = np.arange(parallel.shape[1]) + 0.5 - center
    calm = despiked(parallel)
    calm -= np.median(calm[:, [0, 1, 2, -3, -2, -1]], axis=1, keepdims=True)  # a drifting beam
    total = 0.0
    for order in range(_MOMENTS):
        weights = np.polynomial.Chebyshev.basis(order)(offsets / abs(offsets).max())
        phases = np.outer(theta, np.arange(order % 2, order + 3, 2))
        basis, moments = np.c_[np.ones_like(theta), np.cos(phases), np.sin(phases)], calm @ weights
        total += np.mean(np.square(moments - basis @ np.linalg.lstsq(basis, moments, None)[0]))
    return float(total) / (1 - 5 / len(theta)), len(theta) - 5
