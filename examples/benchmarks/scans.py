"""The data that the benchmarks reconstruct."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import astra
import numpy as np
from scipy import ndimage

from astra_ep import phantoms, read_scan
from astra_ep.geometry.projector import Projector

from ..paper.cases import HEAD_SIZE, MissingDataError, head_slice

NOISE = 0.005  # of the sinogram's maximum
FINER = 2
UNSEEN_PICTURES = (
    "coffee",
    "rocket",
    "retina",
    "hubble_deep_field",
    "microaneurysms",
    "stereo_motorcycle",
)


@dataclass
class Scan:
    """A sinogram, its geometry and, if it is simulated, the true image."""

    sinogram: np.ndarray
    proj_geom: dict
    truth: np.ndarray | None = None

    @property
    def size(self) -> int:
        """Pixels along a side of the image, which is as wide as the detector."""
        return self.sinogram.shape[1]

    def projector(self) -> Projector:
        """Return the projector that the methods share."""
        return Projector.create(self.proj_geom, astra.create_vol_geom(self.size), None)

    def psnr(self, image: np.ndarray) -> float:
        """Return the peak signal-to-noise ratio in dB, within the inscribed disc."""
        errors = (image - self.truth)[phantoms.disc(self.size)]
        return float(20 * np.log10(self.truth.max() / np.sqrt(np.mean(errors**2))))


def picture(subject: str, size: int) -> np.ndarray:
    """Return "phantom", "clusters", "head" with a slice number or none, or a scikit-image name."""
    if subject == "phantom":
        return phantoms.shepp_logan(size)
    if subject == "clusters":
        return phantoms.grey_clusters(size, seed=7)
    if subject.startswith("head"):
        image = head_slice(int(subject[4:] or 38), HEAD_SIZE)
    else:
        from skimage import data

        image = getattr(data, subject)()
        image = image[0] if isinstance(image, tuple) else image
        image = image.mean(2) if image.ndim == 3 else image
        image = image[: min(image.shape), : min(image.shape)] / image.max()
    image = ndimage.zoom(image, size / len(image), grid_mode=True, mode="grid-constant").clip(0)
    return image * np.pad(phantoms.disc(size - 4 * FINER), 2 * FINER)


def simulated(
    subject: str, size: int, views: int, noise: float = NOISE, arc: float = 180, fan: bool = False
) -> Scan:
    """Scan a finer copy of a `picture`, so that no method's model fits exactly."""
    return scanned(picture(subject, FINER * size), views, noise, arc, fan)


def scanned(fine: np.ndarray, views: int, noise: float, arc: float, fan: bool = False) -> Scan:
    """Scan a picture that is `FINER` times as fine as the image."""
    size = len(fine) // FINER
    angles = np.radians(np.arange(views) * arc / views)
    proj_geom = astra.create_proj_geom("parallel", 1.0, size, angles)
    if fan:
        proj_geom = astra.create_proj_geom("fanflat", 2.1, size, angles, 2 * size, 2 * size)
    fine_grid = astra.create_vol_geom(*fine.shape, *[-size / 2, size / 2] * 2)
    projector = Projector.create(proj_geom, fine_grid, "strip_fanflat" if fan else "strip")
    clean = projector.forward(fine).reshape(views, size)
    noisy = np.random.default_rng(0).normal(clean, noise * clean.max())
    return Scan(noisy, proj_geom, fine.reshape(size, FINER, size, FINER).mean((1, 3)))


def measured_tooth(size: int, views: int) -> Scan:
    """Return about `views` evenly spaced views of the tooth, binned to about `size` columns."""
    path = Path(os.environ.get("ASTRA_EP_DATA", ""), "tomopy", "tooth.h5")
    if not path.is_file():
        raise MissingDataError("ASTRA_EP_DATA must name a folder that holds tomopy/tooth.h5")
    binning = max(1, 640 // size)
    scan = read_scan(path, bin=binning, every=max(1, round(len(read_scan(path).theta) / views)))
    sinogram = scan[:][0]
    proj_geom = astra.create_proj_geom("parallel", 1, sinogram.shape[1], scan.theta)
    offset = sinogram.shape[1] / 2 - scan.center / binning
    return Scan(sinogram, astra.geom_postalignment(proj_geom, offset))
