"""From ASTRA's geometries to the coordinates of the voxels, and back."""

from __future__ import annotations

import astra
import numpy as np

from astra_ep import checks
from astra_ep.checks import checked_value
from astra_ep.geometry.projector import Geometry, Projector, window
from astra_ep.operators.beam import Beam

KINDS = ("parallel3d", "parallel3d_vec", "cone", "cone_vec")


class Views(Beam):
    """The beam of ASTRA's geometries. Make one with `create` or `of_slice`."""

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

    @classmethod
    def of_slice(cls, projector: Projector) -> Views | None:
        """Return the beam of a 2D projector, or None if that is a bare matrix."""
        geometry, (rows, columns) = projector.proj_geom, projector.image_shape
        if projector.kernel == "sparse_matrix":
            return None
        given = geometry if "Vectors" in geometry else astra.geom_2vec(geometry)
        (left, right), (_, top) = (window(projector.vol_geom, axis) for axis in "XY")
        side, (_, count) = (right - left) / columns, projector.sinogram_shape
        # Row numbers fall with y in ASTRA's 2D images.
        world = np.array(given["Vectors"], float).reshape(-1, 3, 2)[..., ::-1] / [-side, side]
        divergent = geometry["type"].startswith("fan")
        world[:, int(not divergent) : 2] -= np.array([-top, left]) / side + 0.5
        world[:, 1] -= (count - 1) / 2 * world[:, 2]
        vectors = np.pad(world, ((0, 0), (0, 1), (1, 0)))
        vectors[:, 3, 0] = 1
        kernel, rays = projector.kernel.removesuffix("_fanflat"), projector.rays_per_detector
        return cls(
            (1, rows, columns), vectors, (1, count), np.full(3, side), divergent, rays, kernel
        )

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


def _check_frames(ray: np.ndarray, across: np.ndarray, up: np.ndarray) -> None:
    frames = np.stack([ray, across, up], axis=1)
    flat = abs(np.linalg.det(frames)) <= 1e-6 * np.linalg.norm(frames, axis=2).prod(1)
    if flat.any():
        raise ValueError(
            f"proj_geom: in view {flat.argmax()} the rays run along the detector, or a vector is "
            "zero; the ray's direction and the detector's two steps must span all three axes."
        )
