"""One image and its simulated measurement."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from astra_ep import phantoms
from astra_ep.geometry import parallel_matrix, random_ray_matrix

HEAD_SLICES = (38, 80, 100)
HEAD_SIZE = 256
HEAD_SOURCE = "https://graphics.stanford.edu/data/voldata/CThead.tar.gz"


class MissingDataError(Exception):
    """A CT slice is absent or is not the expected file."""


class Case(NamedTuple):
    """What is measured, and how.

    `subject` is ``binary-P``, ``grey-P``, ``head-SLICE`` or ``shepp-logan``. `alpha` is rays
    per pixel of the disc, and `noise` the noise's standard deviation over `size`. `image`
    seeds the rays, the noise and the clusters.
    """

    subject: str
    size: int
    alpha: float
    noise: float
    image: int

    @property
    def binary(self) -> bool:
        """Whether the image and the matrix hold only 0 and 1."""
        return self.subject.startswith("binary")

    @property
    def noise_std(self) -> float:
        """The noise in the sinogram's units."""
        return self.noise * self.size

    def truth(self) -> np.ndarray:
        """Return the image, which is 0 outside the disc."""
        if self.subject == "shepp-logan":
            return phantoms.shepp_logan(self.size)
        kind, number = self.subject.split("-")
        if kind == "head":
            return head_slice(int(number), self.size)
        clusters = phantoms.binary_clusters if self.binary else phantoms.grey_clusters
        return clusters(self.size, int(number), self.image)

    def measure(self, parallel: bool = False) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the sinogram and matrix of random rays, or of the nearest count of whole views."""
        rays = max(1, round(self.alpha * phantoms.disc(self.size).sum()))
        if parallel:
            angles = np.linspace(0, np.pi, max(1, round(rays / self.size)), endpoint=False)
            matrix = parallel_matrix(self.size, angles, self.size, binary=self.binary)
        else:
            matrix = random_ray_matrix(self.size, rays, seed=self.image, binary=self.binary)
        clean = matrix @ self.truth().ravel()
        return np.random.default_rng([self.image, 1]).normal(clean, self.noise_std), matrix

    def error(self, image: np.ndarray) -> float:
        """Return the fraction of wrong pixels for a binary case, and E2 for any other."""
        mask = phantoms.disc(self.size)
        if self.binary:
            return phantoms.wrong_pixels(image, self.truth(), mask) / int(mask.sum())
        return phantoms.e2_error(image, self.truth(), mask)


def head_slice(number: int, size: int) -> np.ndarray:
    """Return a slice of the Chapel Hill CT head, averaged down to `size` and scaled to [0, 1]."""
    folder = os.environ.get("ASTRA_EP_DATA")
    path = Path(folder or "", "cthead", f"CThead.{number}")
    if not folder or not path.is_file() or path.stat().st_size != 2 * HEAD_SIZE**2:
        raise MissingDataError(
            f"ASTRA_EP_DATA ({folder or 'not set'}) must name a folder that holds "
            f"cthead/CThead.{number}, of {2 * HEAD_SIZE**2} bytes, from {HEAD_SOURCE}"
        )
    counts = np.fromfile(path, ">i2").reshape(HEAD_SIZE, HEAD_SIZE).clip(0)
    borders = np.linspace(0, HEAD_SIZE, size + 1)[:, None]
    overlap = np.diff(np.clip(borders - np.arange(HEAD_SIZE), 0, 1), axis=0)
    image = overlap @ counts @ overlap.T * phantoms.disc(size)
    return image / image.max()
