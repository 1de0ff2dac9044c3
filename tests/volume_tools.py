"""Geometries, objects and a plain projector for the tests in 3D."""

import astra
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from astra_ep.geometry import operator_for
from astra_ep.recipe import Recipe


def parallel(shape, views=10, height=1.0, rows=None):
    angles = 0.1 + np.arange(views) * np.pi / views
    return astra.create_proj_geom("parallel3d", 1, height, rows or shape[0], shape[2], angles)


def cone(shape, views=10):
    angles, source = 0.1 + np.arange(views) * 2 * np.pi / views, 3 * shape[2]
    return astra.create_proj_geom("cone", 2, 2, shape[0] + 4, shape[2] + 4, angles, source, source)


def grid(shape, voxel=(1, 1, 1), centre=(0, 0, 0)):
    sides = zip(shape[::-1], voxel[::-1], centre[::-1], strict=True)
    window = [middle + sign * n * h / 2 for n, h, middle in sides for sign in (-1, 1)]
    return astra.create_vol_geom(shape[1], shape[2], shape[0], *window)


def turned(proj_geom, rotation_vector):
    """The same scanner, rotated as a whole about the volume's centre."""
    vec = proj_geom if "Vectors" in proj_geom else astra.geom_2vec(proj_geom)
    vectors = Rotation.from_rotvec(rotation_vector).apply(vec["Vectors"].reshape(-1, 3))
    return vec | {"Vectors": vectors.reshape(-1, 12).round(12)}


def rays_of(proj_geom):
    """Return a point and the direction of each ray, as (rows, views, columns, xyz)."""
    vec = proj_geom if "Vectors" in proj_geom else astra.geom_2vec(proj_geom)
    beam, centre, u, v = vec["Vectors"].reshape(-1, 4, 1, 3).swapaxes(0, 1)
    rows, columns = (np.arange(vec[f"Detector{k}Count"]) for k in ("Row", "Col"))
    point = (
        centre
        + (columns - columns.mean())[:, None] * u
        + (rows - rows.mean())[:, None, None, None] * v
    )
    cone = vec["type"].startswith("cone")
    return (
        point,
        np.broadcast_to(point - beam if cone else beam, point.shape),
        centre - beam if cone else beam,
    )


def joseph(volume, proj_geom, voxel=(1, 1, 1), centre=(0, 0, 0)):
    """ASTRA's forward projection as its source has it, by SciPy's interpolation."""
    point, ray, middle = (each[..., ::-1] for each in rays_of(proj_geom))
    point = (point - centre) / voxel + (np.array(volume.shape) - 1) / 2
    data = np.zeros(point.shape[:3])
    for view, direction in enumerate(abs(middle[:, 0] / voxel)):
        axis = 2 - direction[::-1].argmax()
        step = ray[:, view] / voxel / (ray[:, view] / voxel)[..., axis, None]
        for plane in range(volume.shape[axis]):
            places = point[:, view] + (plane - point[:, view, :, axis, None]) * step
            values = ndimage.map_coordinates(
                volume, np.moveaxis(places, -1, 0), order=1, mode="grid-constant"
            )
            data[:, view] += values * np.linalg.norm(step * voxel, axis=-1)
    return data


def ball_chords(proj_geom, centre, radius):
    """Return the length of each ray inside a ball at (x, y, z)."""
    point, ray, _ = rays_of(proj_geom)
    miss = np.linalg.norm(np.cross(point - centre, ray), axis=-1) / np.linalg.norm(ray, axis=-1)
    return 2 * np.sqrt(np.maximum(radius**2 - miss**2, 0))


def ball(shape, centre, radius, voxel=(1, 1, 1)):
    """Return the share of each voxel inside a ball at (x, y, z)."""
    axes = [((np.arange(4 * n) + 0.5) / 4 - n / 2) * h for n, h in zip(shape, voxel, strict=True)]
    inside = (
        sum((each - c) ** 2 for each, c in zip(np.ix_(*axes), centre[::-1], strict=True))
        < radius**2
    )
    return inside.reshape(shape[0], 4, shape[1], 4, shape[2], 4).mean((1, 3, 5))


def blobs(shape, seed=0, size=3.0):
    """Return smooth solid shapes of value one, with partly filled voxels, inside a cylinder."""
    field = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=[2 * n for n in shape]), 2 * size
    )
    y, x = np.ogrid[-1 : 1 : 2j * shape[1], -1 : 1 : 2j * shape[2]]
    solid = (field > np.median(field)) & (np.hypot(y, x) < 0.9)
    return solid.reshape(shape[0], 2, shape[1], 2, shape[2], 2).mean((1, 3, 5))


def scanned(truth, proj_geom=None, noise=0.2, seed=0):
    """Return noisy data and the operator."""
    operator = operator_for(proj_geom or parallel(truth.shape), grid(truth.shape))
    return np.random.default_rng(seed).normal(operator.forward(truth), noise), operator


def psnr(volume, truth):
    return -10 * np.log10(np.mean((volume - truth) ** 2))


def count_budget_in_slices(monkeypatch):
    """Let each GiB of ``memory_budget`` hold one slice of a slab, whatever the solver needs."""
    monkeypatch.setattr(Recipe, "volume_bytes", lambda _, shape, rays: 0.79 * 2**30 * shape[0])
