"""ASTRA's 3D geometries, in the coordinates of the voxels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import astra
import numpy as np

from astra_ep import checks
from astra_ep.checks import checked_value
from astra_ep.geometry.projector import Geometry, Projector, window

KINDS = ("parallel3d", "parallel3d_vec", "cone", "cone_vec")
SLACK = 0.01  # of a voxel, by which rays may stray from where they are taken to be
_FAR = 2**24  # slices; as good as infinity
_POINTS = 12


@dataclass(frozen=True, eq=False)
class Views:
    """A scan of a (slices, rows, columns) volume. Make one with `Views.create`.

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
    """

    shape: tuple[int, int, int]
    vectors: np.ndarray
    detector: tuple[int, int]
    voxel: np.ndarray
    divergent: bool
    rays_a_side: int = 1

    @classmethod
    def create(cls, proj_geom: Geometry, vol_geom: Geometry) -> Views:
        """Check and convert the geometries."""
        kind = checked_value("proj_geom['type']", checks.choice(KINDS), proj_geom["type"])
        if "GridSliceCount" not in vol_geom:
            raise ValueError("vol_geom is 2D; a 3D projection geometry needs a 3D one.")
        slices, rows, columns = (
            int(vol_geom[f"Grid{name}Count"]) for name in ("Slice", "Row", "Col")
        )
        detector = int(proj_geom["DetectorRowCount"]), int(proj_geom["DetectorColCount"])
        low, high = np.array([window(vol_geom, axis) for axis in "ZYX"], float).T
        if min(slices, rows, columns, *detector) < 1 or not (high > low).all():
            raise ValueError(
                f"vol_geom has {(slices, rows, columns)} voxels from {low} to {high}, and the "
                f"detector {detector} pixels; each count must be positive, and each window rise."
            )
        voxel = (high - low) / (slices, rows, columns)
        given = proj_geom if kind.endswith("_vec") else astra.geom_2vec(proj_geom)
        world = np.array(given["Vectors"], float).reshape(-1, 4, 3)[..., ::-1]
        if not (world.size and np.isfinite(world).all()):
            raise ValueError("proj_geom must hold finite numbers, for one view or more.")
        (beam, centre, across, up), origin = (world / voxel).swapaxes(0, 1), low / voxel + 0.5
        divergent = kind.startswith("cone")
        _check_frames(centre - beam if divergent else beam, across, up)
        first = centre - origin - (detector[1] - 1) / 2 * across - (detector[0] - 1) / 2 * up
        vectors = np.stack([beam - origin if divergent else beam, first, across, up], axis=1)
        return cls((slices, rows, columns), vectors, detector, voxel, divergent)

    @property
    def data_shape(self) -> tuple[int, int, int]:
        """Detector rows, views and detector columns."""
        return self.detector[0], len(self.vectors), self.detector[1]

    def part(self, slices: range, rows: range) -> Views:
        """Return the scan of some neighbouring slices by some evenly spaced detector rows."""
        vectors = self.vectors.copy()
        vectors[:, 1] += rows.start * vectors[:, 3]
        vectors[:, 3] *= rows.step
        vectors[:, int(not self.divergent) : 2, 0] -= slices.start
        shape, detector = (len(slices), *self.shape[1:]), (len(rows), self.detector[1])
        return replace(self, shape=shape, vectors=vectors, detector=detector)

    def of_each_ray(self) -> Views:
        """Return it with a detector pixel for each of its rays."""
        count, vectors = self.rays_a_side, self.vectors.copy()
        vectors[:, 2:] /= count
        vectors[:, 1] -= (count - 1) / 2 * vectors[:, 2:].sum(1)
        detector = count * self.detector[0], count * self.detector[1]
        return replace(self, vectors=vectors, detector=detector, rays_a_side=1)

    def halved(self) -> Views:
        """Return it with voxels and detector pixels twice as large. An odd last pixel is lost."""
        vectors = self.vectors.copy()
        vectors[:, 1] += vectors[:, 2:].sum(1) / 2
        vectors[:, 2:] *= 2
        vectors[:, int(not self.divergent) : 2] -= 0.5
        slices, rows, columns = ((n + 1) // 2 for n in self.shape)
        detector = self.detector[0] // 2, self.detector[1] // 2
        return replace(
            self,
            shape=(slices, rows, columns),
            vectors=vectors / 2,
            detector=detector,
            voxel=2 * self.voxel,
        )

    def permuted(self, order: tuple[int, int, int], turned: bool) -> Views:
        """Return it with the volume's axes in this order, and perhaps the detector's exchanged."""
        vectors = self.vectors[:, [0, 1, 3, 2] if turned else slice(None)][..., order]
        slices, rows, columns = (self.shape[axis] for axis in order)
        detector = self.detector[::-1] if turned else self.detector
        return replace(
            self,
            shape=(slices, rows, columns),
            vectors=vectors,
            detector=detector,
            voxel=self.voxel[list(order)],
        )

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

    def slice_projector(self) -> Projector:
        """Return the 2D projector that all slices share, given that they have `own_rows`."""
        (_, rows, columns), side = self.shape, self.voxel[2]
        beam, first, across, _ = self.vectors[..., 1:].swapaxes(0, 1)
        centre = first + (self.detector[1] - 1) / 2 * across - [(rows - 1) / 2, (columns - 1) / 2]
        # Row numbers grow with y in ASTRA's 3D volumes and fall with y in its 2D images.
        vectors = np.hstack([each[:, ::-1] * [side, -side] for each in (beam, centre, across)])
        edges = [sign * side * count / 2 for count in (columns, rows) for sign in (-1, 1)]
        views = astra.create_proj_geom("parallel_vec", self.detector[1], vectors)
        projector = Projector.create(views, astra.create_vol_geom(rows, columns, *edges), None)
        return projector.supersampled(self.rays_a_side)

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
        corners = np.array([(y, x) for y in (-1, self.shape[1]) for x in (-1, self.shape[2])])
        across = ((corners - point[..., None, 1:]) * normal[..., None, 1:]).sum(-1)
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


def _check_frames(ray: np.ndarray, across: np.ndarray, up: np.ndarray) -> None:
    frames = np.stack([ray, across, up], axis=1)
    flat = abs(np.linalg.det(frames)) <= 1e-6 * np.linalg.norm(frames, axis=2).prod(1)
    if flat.any():
        raise ValueError(
            f"proj_geom: in view {flat.argmax()} the rays run along the detector, or a vector is "
            "zero; the ray's direction and the detector's two steps must span all three axes."
        )
