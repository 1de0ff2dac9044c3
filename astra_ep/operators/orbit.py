"""Views that circle an axis: how densely they sample the object, and how often each line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from astra_ep.operators.beam import Beam

_LEAST_VIEWS = 3
_STRAY = 0.1  # radians, by which a view may look or lie out of the orbit's plane
_GAP = 4  # times the usual step between views, from which an arc is missing
_FADE = np.radians(20), 0.1  # before the end of an arc, and the detector's share before its ends
_WIDEST = np.radians(8)  # gap between the views of a dense scan
_NARROW = np.radians(5)  # a cone that halves their worth
_DENSE, _MANY = 0.2, 64  # its views, for each voxel of the width and in all


@dataclass(frozen=True, eq=False)
class Orbit:
    """The lines of the detector's middle row, in the plane of the orbit.

    Attributes
    ----------
    angles : (views,) array
        Of the direction from the source to the axis.
    fan, offsets : (views, columns) arrays
        Each line's angle from that direction, and its signed distance from the axis.
    radii : (views,) array or None
        From the source to the axis; None for a parallel beam.
    width : float
        Of a slice in voxels, or infinite if the axis does not cross the slices squarely.
    cone : float
        The largest angle at which rays leave the plane.
    """

    angles: np.ndarray
    fan: np.ndarray
    offsets: np.ndarray
    radii: np.ndarray | None
    width: float
    cone: float = 0.0

    @classmethod
    def of(cls, views: Beam, columns: np.ndarray | None = None) -> Orbit | None:
        """Return that of some or all columns, or None unless the rows lie across an axis."""
        beam, first, across, up = (views.vectors * views.voxel).swapaxes(0, 1)
        if len(beam) < _LEAST_VIEWS or views.detector[1] < 2:
            return None
        edges = np.array([first, first + (views.detector[0] - 1) * up])
        first = edges.mean(0)
        along = _unit(across)
        *plane, axis = np.linalg.svd(along, full_matrices=False)[2]
        axis = _unit(up.mean(0)) if views.planar else axis
        extent = np.multiply(views.shape, views.voxel)
        rise = np.ptp(beam @ axis) / extent.max() if views.divergent else abs(_unit(beam) @ axis)
        if max(abs(along @ axis).max(), np.max(rise)) > _STRAY or abs(_unit(up) @ axis).min() < 0.9:
            return None
        cone = np.arcsin(abs(_unit(edges - beam) @ axis).max()) if views.divergent else 0.0
        middle = (extent - views.voxel) / 2
        beam, first, across = (
            each @ (plane[0] + 1j * plane[1])
            for each in (beam - middle * views.divergent, first - middle, across)
        )
        columns = np.arange(views.detector[1]) if columns is None else columns
        points = first[:, None] + columns * across[:, None]
        width = np.hypot(*views.shape[1:]) / 2**0.5 if abs(axis[0]) > np.cos(_STRAY) else np.inf
        if not views.divergent:  # the axis is the point that all views see in the same column
            ray = beam / abs(beam)
            centre = _fitted(-ray.imag, ray.real, (first / ray).imag)
            offsets = ((points - centre) / ray[:, None]).imag
            return cls(np.angle(ray), np.zeros((len(ray), 1)), offsets, None, width)
        inward = _fitted(2 * beam.real, 2 * beam.imag, abs(beam) ** 2) - beam
        fan = np.angle((points - beam[:, None]) / inward[:, None])
        radii = abs(inward)
        return cls(np.angle(inward), fan, radii[:, None] * np.sin(fan), radii, width, cone)

    @property
    def density(self) -> float:
        """The directions of its lines for each voxel of the width, or 0 if they are too few.

        Those of a wide cone count for less, since it leaves some frequencies unmeasured.
        """
        directions = np.sort(self.angles % np.pi)
        gaps = np.diff(directions, append=directions[0] + np.pi)
        distinct = np.count_nonzero(gaps > 1e-4) if self.radii is None else len(gaps)
        dense = gaps.max() < _WIDEST and distinct >= max(_DENSE * self.width, _MANY)
        return float(dense * distinct / self.width / (1 + (self.cone / _NARROW) ** 2))

    def weights(self) -> np.ndarray:
        """Return (views, columns): each view's angle, shared between the two that see a line.

        The shares fade towards the ends of an arc and of the detector, which gives Parker's
        weights for a short scan and Wang's for an offset detector (Noo et al., 2002).
        """
        turn = 2 * np.pi
        angles, place, repeats = np.unique(
            np.round(self.angles % turn, 6), return_inverse=True, return_counts=True
        )
        gaps = np.diff(angles, append=angles[0] + turn)
        usual = np.quantile(gaps, 0.9, method="lower") if len(gaps) > 1 else 0.0
        missing = gaps > _GAP * usual
        spans = np.where(missing, usual, gaps)
        steps = ((spans + np.roll(spans, 1)) / 2 / repeats)[place]
        table = np.linspace(0, turn, 4096, endpoint=False)
        cover = np.ones(len(table))
        for start, gap in zip(angles[missing], gaps[missing], strict=True):
            apart = abs((table - start - gap / 2 + np.pi) % turn - np.pi)
            cover *= _rise((apart - (gap - usual) / 2) / _FADE[0])
        low, high = self.offsets.min(1, keepdims=True), self.offsets.max(1, keepdims=True)
        pitch = (high - low) / (self.offsets.shape[1] - 1)

        def trust(angle: np.ndarray, offset: np.ndarray) -> np.ndarray:
            inside = np.minimum(offset - low, high - offset) + pitch / 2
            return np.interp(angle % turn, table, cover) * _rise(inside / (high - low) / _FADE[1])

        own = trust(self.angles[:, None], self.offsets) + 1e-12
        other = trust(self.angles[:, None] + np.pi + 2 * self.fan, -self.offsets)
        return steps[:, None] * own / (own + other)


def density(views: Beam | None) -> float:
    """Return the `Orbit.density` of a beam, or 0 if it has no orbit."""
    orbit = views and Orbit.of(views, np.zeros(1))
    return orbit.density if orbit else 0.0


def is_wide_cone(views: Beam) -> bool:
    """Return whether FDK leaves broad shadows beside level faces."""
    orbit = Orbit.of(views, np.zeros(1))
    return orbit is not None and orbit.cone > _NARROW / 2


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _rise(share: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * share.clip(0, 1)) ** 2


def _fitted(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> complex:
    """Return the factors on x and y that explain the values, but for a constant."""
    design = np.c_[x - x.mean(), y - y.mean()]
    return complex(*np.linalg.lstsq(design, values - values.mean(), rcond=1e-4)[0])
