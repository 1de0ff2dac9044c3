"""The volumes that the benchmarks reconstruct."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path

import astra
import numpy as np
from scipy import ndimage

from astra_ep import phantoms
from astra_ep.geometry import operator_for
from astra_ep.geometry.views import Views
from astra_ep.geometry.volumes import VolumeOperator

from ..paper.cases import MissingDataError
from .scans import FINER


@dataclass
class VolumeScan:
    """Data as (detector rows, views, columns), their geometry, and the true volume."""

    data: np.ndarray
    proj_geom: dict
    truth: np.ndarray

    @property
    def mask(self) -> np.ndarray:
        """The cylinder to which every method is confined."""
        return np.broadcast_to(phantoms.disc(self.truth.shape[1]), self.truth.shape)

    def operator(self) -> VolumeOperator:
        """Return the projector that EP and TV share."""
        slices, *plane = self.truth.shape
        return operator_for(self.proj_geom, astra.create_vol_geom(*plane, slices))

    def psnr(self, volume: np.ndarray) -> float:
        """Return the peak signal-to-noise ratio in dB within the mask, for a peak of 1."""
        pairs = zip(volume, self.truth, self.mask, strict=True)
        return float(-10 * np.log10(np.mean([np.square(a - b)[m].mean() for a, b, m in pairs])))


def parallel(shape: tuple[int, ...], views: int, arc: float = 180) -> dict:
    """Return a parallel beam with a detector row for each slice."""
    angles = np.radians(np.arange(views) * arc / views)
    return astra.create_proj_geom("parallel3d", 1, 1, shape[0], shape[2], angles)


def cone(shape: tuple[int, ...], views: int, arc: float = 360) -> dict:
    """Return a circular orbit three widths from the axis, whose detector sees the whole volume."""
    angles, distance = np.radians(np.arange(views) * arc / views), 3 * shape[2]
    rows, columns = 2 * int(0.6 * shape[0] + 1), shape[2] + 4
    return astra.create_proj_geom("cone", 2, 2, rows, columns, angles, distance, distance)


def subject(name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return "grain", a random texture, or the middle of "bone", "engine" or "printed_cube"."""
    if name == "grain":
        white = np.random.default_rng(0).normal(size=shape)
        volume = ndimage.gaussian_filter(white, 1.5 * FINER)
        volume = (1 + 0.25 * volume / volume.std()).clip(0)
    else:
        path = Path(os.environ.get("ASTRA_EP_DATA", ""), "volumes", f"{name}.npz")
        if not path.is_file():
            raise MissingDataError(f"ASTRA_EP_DATA must name a folder with volumes/{name}.npz")
        whole = np.float32(np.load(path)["volume"])
        depth = min(round(shape[0] * whole.shape[1] / shape[1]), len(whole))
        whole = whole[(len(whole) - depth) // 2 :][:depth]
        volume = ndimage.zoom(whole, np.divide(shape, whole.shape), order=1)
    volume = volume * np.pad(phantoms.disc(shape[1] - 4 * FINER), 2 * FINER)
    return np.float32(volume / volume.max())


def simulated(name: str, shape: tuple[int, ...], proj_geom: dict, noise: float) -> VolumeScan:
    """Scan a finer copy of a `subject` with finer rays, so that no method's model fits exactly."""
    return scanned(subject(name, tuple(FINER * n for n in shape)), proj_geom, noise)


def scanned(fine: np.ndarray, proj_geom: dict, noise: float) -> VolumeScan:
    """Scan a volume that is `FINER` times as fine as the grid."""
    shape = tuple(n // FINER for n in fine.shape)
    window = [sign * n / 2 for n in shape[::-1] for sign in (-1, 1)]
    views = Views.create(proj_geom, astra.create_vol_geom(*fine.shape[1:], len(fine), *window))
    clean = VolumeOperator(replace(views, rays_a_side=FINER)).forward(fine)
    truth = fine.reshape(shape[0], FINER, shape[1], FINER, shape[2], FINER).mean((1, 3, 5))
    return VolumeScan(_noisy(clean, noise), proj_geom, truth)


def foam(shape: tuple[int, ...], views: int, noise: float) -> VolumeScan:
    """Scan a rod with round pores by parallel rays, in closed form, which is quick at any size."""
    proj_geom, radius = parallel(shape, views), 0.46 * shape[2]
    angles = proj_geom["ProjectionAngles"]
    z, across = (np.arange(n, dtype=np.float32) - (n - 1) / 2 for n in shape[:2])
    data = np.tile(_chords(radius, across**2), (len(z), views, 1))
    truth = np.tile(_filled(radius, np.add.outer(across**2, across**2)), (len(z), 1, 1))
    for centre, size in zip(*_pores(shape[0], radius), strict=True):
        offsets = [axis - place for axis, place in zip((z, across, across), centre, strict=True)]
        near = [np.flatnonzero(abs(each) < size + 1) for each in offsets]
        up, down, along = np.ix_(*(each[k] ** 2 for each, k in zip(offsets, near, strict=True)))
        truth[np.ix_(*near)] -= _filled(size, up + down + along)
        shadow = across - (centre[2] * np.cos(angles) + centre[1] * np.sin(angles))[:, None]
        data[near[0]] -= _chords(size, up + np.float32(shadow) ** 2)
    return VolumeScan(_noisy(data, noise), proj_geom, truth)


def _pores(height: int, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres and radii of balls that touch neither each other nor the rod's side."""
    rng, count = np.random.default_rng(0), int(60 * height / radius) + 20
    centres = rng.uniform(-1, 1, (count, 3)) * [height / 2, radius, radius]
    sizes = np.zeros(count)
    for k, centre in enumerate(centres):
        gaps = (np.linalg.norm(centres - centre, axis=1) - sizes)[sizes > 0]
        room = gaps.min(initial=radius - np.hypot(*centre[1:])) - 1.5
        sizes[k] = min(room, rng.uniform(0.05, 0.3) * radius) * (room > 1.5)
    return centres[sizes > 0], sizes[sizes > 0]


def _chords(radius: float, squares: np.ndarray) -> np.ndarray:
    return np.float32(2 * np.sqrt(np.maximum(radius**2 - squares, 0)))


def _filled(radius: float, squares: np.ndarray) -> np.ndarray:
    return np.float32(np.clip(radius + 0.5 - np.sqrt(squares), 0, 1))


def _noisy(clean: np.ndarray, noise: float) -> np.ndarray:
    scatter = np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    return clean + np.float32(noise * clean.max()) * scatter
