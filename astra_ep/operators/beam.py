"""The geometry of a scan, in the coordinates of its voxels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

SLACK = 0.01  # of a voxel, by which rays may stray from where they are taken to be
_FAR = 2**24  # slices; as good as infinity
LEVEL = np.sin(np.radians(10))  # the slope of a beam that still faces along the slices
_POINTS = 12

Self = TypeVar("Self", bound="Beam")


@dataclass(frozen=True, eq=False)
class Beam:
    """The rays of a scan of a (slices, rows, columns) volume. A slice is one voxel thick.

    Attributes
    ----------
    vectors : (views, 4, 3) array
        The rays' direction or their source, the centre of the detector's first pixel, and the
        steps to the next column and row. All are in voxel indices, in the order of ``shape``.
    detector : (rows, columns)
    voxel : three lengths
    divergent : bool
        Whether the rays come from a source.
    rays_a_side : int
        Each detector pixel averages the square of this many rays.
    kernel : str
        The ASTRA projector whose weights the rays have within a slice.
    sharp : bool
        Whether a slice's value is its mean through its thickness, and not a linear spline's knot.
    blur : three numbers
        The standard deviation of the detector's blur, in voxels along each axis.
    """

    shape: tuple[int, int, int]
    vectors: np.ndarray
    detector: tuple[int, int]
    voxel: np.ndarray
    divergent: bool
    rays_a_side: int = 1
    kernel: str = "linear"
    sharp: bool = False
    blur: tuple[float, ...] = (0.0, 0.0, 0.0)

    @property
    def data_shape(self) -> tuple[int, int, int]:
        """Detector rows, views and detector columns."""
        return self.detector[0], len(self.vectors), self.detector[1]

    @property
    def corners(self) -> np.ndarray:
        """The (row, column) of the four voxels just beyond a slice's corners."""
        return np.array([(y, x) for y in (-1, self.shape[1]) for x in (-1, self.shape[2])])

    @property
    def marching_axes(self) -> np.ndarray:
        """The axis that each view's central ray follows most; in a tie the last, as in ASTRA."""
        beam, first, across, up = self.vectors.swapaxes(0, 1)
        centre = first + (self.detector[1] - 1) / 2 * across + (self.detector[0] - 1) / 2 * up
        return 2 - abs(centre - beam if self.divergent else beam)[:, ::-1].argmax(1)

    def part(self: Self, slices: range, rows: range) -> Self:
        """Return the scan of some neighbouring slices by some evenly spaced detector rows."""
        vectors = self.vectors.copy()
        vectors[:, 1] += rows.start * vectors[:, 3]
        vectors[:, 3] *= rows.step
        vectors[:, int(not self.divergent) : 2, 0] -= slices.start
        shape, detector = (len(slices), *self.shape[1:]), (len(rows), self.detector[1])
        return replace(self, shape=shape, vectors=vectors, detector=detector)

    def plain(self: Self) -> Self:
        """Return it with the rays as they are in ASTRA."""
        return replace(self, sharp=False, blur=Beam.blur)

    def blurred(self: Self, pixels: float) -> Self:
        """Return it with a detector that blurs by a Gaussian of so many of its pixels."""
        steps = np.linalg.norm(self.shifts((np.array(self.shape) - 1) / 2), axis=0).max(0)
        seen = (np.array(self.shape) > 1) & (steps > 0)
        return replace(self, blur=tuple(np.divide(pixels, steps, 0 * steps, where=seen).tolist()))

    def of_each_ray(self: Self) -> Self:
        """Return it with a detector pixel for each of its rays."""
        count, vectors = self.rays_a_side, self.vectors.copy()
        depth = 1 if self.planar else count
        vectors[:, 2:] /= [[count], [depth]]
        vectors[:, 1] -= ((count - 1) * vectors[:, 2] + (depth - 1) * vectors[:, 3]) / 2
        detector = depth * self.detector[0], count * self.detector[1]
        return replace(self, vectors=vectors, detector=detector, rays_a_side=1)

    @property
    def planar(self) -> bool:
        """Whether one row of detectors sees one slice, and all rays stay in its middle."""
        heights = self.vectors[:, :3, 0]
        return self.shape[0] == self.detector[0] == 1 and bool(abs(heights).max() < 1e-6)

    @property
    def is_cone(self) -> bool:
        """Whether the rays come from a source, and are no mere fan."""
        return self.divergent and not self.planar

    @property
    def slopes(self) -> np.ndarray:
        """The sine of the angle at which each view's ray through the middle crosses the slices."""
        beam = self.vectors[:, 0]
        ray = ((np.array(self.shape) - 1) / 2 - beam if self.divergent else beam) * self.voxel
        return np.asarray(abs(ray[:, 0]) / np.linalg.norm(ray, axis=1))

    @property
    def is_steep(self) -> bool:
        """Whether no view looks along the slices, as in laminography and tomosynthesis."""
        return bool(self.slopes.min() > LEVEL)

    def halved(self: Self) -> Self:
        """Return it with voxels and detector pixels twice as large. An odd last pixel is lost.

        A planar beam stays as thick as it is.
        """
        depth = 1 if self.planar else 2
        rays, voxels = self.binned((depth, 2)), np.array([depth, 2, 2])
        rays.vectors[:, int(not self.divergent) : 2] -= (voxels - 1) / 2
        slices, rows, columns = ((n + 1) // 2 for n in self.shape)
        shape, vectors = (slices, rows, columns), rays.vectors / voxels
        blur = tuple(np.divide(self.blur, voxels).tolist())
        return replace(rays, shape=shape, vectors=vectors, voxel=voxels * self.voxel, blur=blur)

    def binned(self: Self, bins: tuple[int, int]) -> Self:
        """Return it with so many rows and columns as one pixel. Any left over are lost."""
        vectors, pixels = self.vectors.copy(), np.array(bins)[::-1, None]
        vectors[:, 1] += ((pixels - 1) / 2 * vectors[:, 2:]).sum(1)
        vectors[:, 2:] *= pixels
        detector = self.detector[0] // bins[0], self.detector[1] // bins[1]
        return replace(self, vectors=vectors, detector=detector)

    def padded(self: Self, pads: tuple[tuple[int, int], ...]) -> Self:
        """Return it with more voxels before and after, along each axis."""
        vectors, (slices, rows, columns) = self.vectors.copy(), np.sum(pads, 1) + self.shape
        vectors[:, int(not self.divergent) : 2] += np.array(pads)[:, 0]
        return replace(self, shape=(int(slices), int(rows), int(columns)), vectors=vectors)

    def widened(self: Self, columns: int, rows: int = 0) -> Self:
        """Return it with so many more columns and rows at either end of the detector."""
        vectors = self.vectors.copy()
        vectors[:, 1] -= columns * vectors[:, 2] + rows * vectors[:, 3]
        detector = self.detector[0] + 2 * rows, self.detector[1] + 2 * columns
        return replace(self, vectors=vectors, detector=detector)

    def shifts(self, point: np.ndarray) -> np.ndarray:
        """Return (2, views, 3): the rows and columns that a voxel's step moves its shadow by."""
        beam, first, across, up = self.vectors.swapaxes(0, 1)
        ray = point - beam if self.divergent else beam
        inverse = np.linalg.inv(np.stack([up, across, ray], axis=2))
        zoom = np.einsum("vk,vk->v", inverse[:, 2], first - beam) if self.divergent else 1.0
        return np.moveaxis(inverse[:, :2], 1, 0) * np.reshape(zoom, (-1, 1))

    def permuted(self: Self, order: tuple[int, int, int], turned: bool) -> Self:
        """Return it with the volume's axes in this order, and perhaps the detector's exchanged."""
        vectors = self.vectors[:, [0, 1, 3, 2] if turned else slice(None)][..., order]
        slices, rows, columns = (self.shape[axis] for axis in order)
        detector = self.detector[::-1] if turned else self.detector
        shape, voxel = (slices, rows, columns), self.voxel[list(order)]
        return replace(self, shape=shape, vectors=vectors, detector=detector, voxel=voxel)

    def row_heights(self) -> np.ndarray | None:
        """Return each detector row's z if its rays stay there, and are alike in all rows."""
        beam, first, across, up = self.vectors.swapaxes(0, 1)
        reach = np.linalg.norm(first, axis=1) + np.linalg.norm(self.shape)
        strays = [
            abs(beam[:, 0]) / np.linalg.norm(beam, axis=1) * reach,
            abs(across[:, 0]) * self.detector[1],
            abs(up[:, 1:]) * self.detector[0],
            np.ptp(first[:, 0]),
            np.ptp(up[:, 0]) * self.detector[0],
        ]
        if self.divergent or any(np.max(stray) > SLACK for stray in strays):
            return None
        heights = first[0, 0] + np.arange(self.detector[0]) * up[0, 0]
        return np.where(abs(heights - heights.round()) < SLACK, heights.round(), heights)

    def own_rows(self) -> np.ndarray | None:
        """Return the detector row at the height of each slice, if each is a 2D problem."""
        heights, square = self.row_heights(), abs(self.voxel[1] / self.voxel[2] - 1) < 1e-4
        if heights is None or not square:
            return None
        at_height = heights == np.arange(self.shape[0])[:, None]
        return at_height.argmax(1) if at_height.any(1).all() else None

    def row_reach(self) -> np.ndarray:
        """Return the first slice that each detector row can touch and the one past its last.

        They may lie beyond the grid, whose slices are imagined to go on.
        """
        half = (1 - 1 / self.rays_a_side) / 2
        if (heights := self.row_heights()) is not None:
            low, high = (heights + sign * half * abs(self.vectors[0, 3, 0]) for sign in (-1, 1))
        else:
            rows = np.arange(self.detector[0])[:, None] + [-half, half]
            ends = np.array([self._heights_crossed(view, rows) for view in self.vectors])
            low, high = ends[:, 0].min(0), ends[:, 1].max(0)
        return np.array([np.floor(low), np.ceil(high) + 1]).clip(-_FAR, _FAR).astype(int).T

    def _heights_crossed(self, view: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the least and greatest z of each row's plane of rays, at a slice's corners."""
        point = view[1] + rows[..., None] * view[3]
        normal = np.cross(point - view[0] if self.divergent else view[0] + 0 * point, view[2])
        across = ((self.corners - point[..., None, 1:]) * normal[..., None, 1:]).sum(-1)
        z = point[..., :1] - across / np.where(normal[..., :1] == 0, 1e-12, normal[..., :1])
        upright = (abs(normal[..., 0]) < 1e-9 * np.linalg.norm(normal, axis=-1)).any(1)
        return np.where(upright, [[-_FAR], [_FAR]], [z.min((1, 2)), z.max((1, 2))])

    def points_along(self, view: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return (rows, columns, points, 3): points spread over each ray's path across the slices.

        The path is that above, in or below the grid. A ray without one gives NaN.
        """
        beam, first, across, up = self.vectors[view]
        point = first + rows[:, None, None] * up + columns[:, None] * across
        ray = point - beam if self.divergent else np.broadcast_to(beam, point.shape)
        ray = np.where(ray == 0, 1e-12, ray)
        walls = [(n - 0.5 - point[..., 1:]) / ray[..., 1:] for n in (0, np.array(self.shape[1:]))]
        enter, leave = np.minimum(*walls).max(-1), np.maximum(*walls).min(-1)
        length = np.where(enter < leave, leave - enter, np.nan)
        along = enter[..., None] + length[..., None] * (np.arange(_POINTS) + 0.5) / _POINTS
        return point[:, :, None] + along[..., None] * ray[:, :, None]
