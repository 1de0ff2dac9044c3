"""Propagation-based phase contrast: its fringes, and Paganin's filter (J. Microsc. 206, 2002)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from astra_ep.measurement.resampling import filled
from astra_ep.measurement.scatter import scatter
from astra_ep.scans.cone import Cone
from astra_ep.scans.keywords import Keywords
from astra_ep.scans.lengths import PixelSize
from astra_ep.units import METRES

_HC = 1.239841984e-9  # keV m
_REACH = 8  # of the filter's lengths, beyond which its weights sum to next to nothing
_FRINGE, _AIR = 3, 3  # columns beside the object, and beyond those
_FAINTEST, _SIGMAS = 0.01, 6  # a fringe's depth, over the shadow's and over its own error


@dataclass(frozen=True)
class Paganin:
    """The filter for one material. Its `lengths` are in the detector's rows and columns."""

    lengths: tuple[float, float]

    @classmethod
    def of(cls, given: Keywords, pixel: PixelSize | None, cone: Cone | None) -> Paganin | None:
        """Return the filter that the keywords ask for. A cone acts as a shorter parallel beam."""
        if not given.phase:
            if given.energy:
                raise ValueError("--energy is for Paganin's filter. Give --phase too.")
            return None
        zoom = cone.magnification if cone else 1.0
        pixel = cone.pitch if cone else pixel
        distance, unit = (
            (cone.detector, cone.pitch.unit) if cone else given.detector_distance or (0, "")
        )
        needs = {
            "--energy": given.energy,
            "--detector-distance": unit,
            "--pixel-size": pixel and pixel.unit,
        }
        if not (given.energy and pixel and all(needs.values())):
            missing = " and ".join(flag for flag, known in needs.items() if not known)
            raise ValueError(f"--phase needs {missing} too. Give lengths with a unit, such as mm.")
        area = _HC / given.energy * distance * METRES[unit] / zoom * given.phase / (4 * math.pi)
        length = math.sqrt(area) * zoom / METRES[pixel.unit]
        return cls((length / pixel.height, length / pixel.width))

    @property
    def reach(self) -> int:
        """The rows on either side that a filtered one depends on."""
        return math.ceil(_REACH * self.lengths[0])

    @property
    def blur(self) -> float:
        """Its kernel's standard deviation in columns, by which it may blur other materials."""
        return math.sqrt(2) * self.lengths[1]

    def apply(self, integrals: np.ndarray) -> np.ndarray:
        """Filter (rows, views, columns) line integrals. Gaps are bridged, and stay gaps.

        The Laplacian is that of the pixels, which blurs less (Paganin et al., J. Opt. 22, 2020).
        """
        known = np.isfinite(integrals)
        passed = filled(np.exp(-np.where(known, integrals, 0)), known)
        down, across = (
            np.square(2 * length * np.sin(np.pi / 2 * np.arange(n) / n), dtype=np.float32)
            for length, n in zip(self.lengths, passed.shape[::2], strict=True)
        )
        spectrum = fft.dctn(passed, axes=(0, 2)) / (1 + down[:, None, None] + across)
        passed = fft.idctn(spectrum, axes=(0, 2))
        return -np.log(np.where(known & (passed > 0), passed, np.nan))

    def __str__(self) -> str:
        return f"Paganin's filter, over {self.lengths[1]:.3g} pixels"


def shows_fringes(sinograms: np.ndarray) -> bool:
    """Return whether (rows, views, columns) line integrals dip below the air on both sides."""
    lines = sinograms.reshape(-1, sinograms.shape[-1])
    lines = lines[:: len(lines) // 2000 + 1]
    if lines.shape[1] < 4 * (_FRINGE + _AIR) or not np.isfinite(lines).any():
        return False
    top = np.nanquantile(lines, 0.99)
    for side in (lines, lines[:, ::-1]):
        edges = (side > max(0.1 * top, _SIGMAS * scatter(lines))).argmax(1)
        roomy = edges >= _FRINGE + _AIR
        before = edges[roomy, None] - 1 - np.arange(_FRINGE + _AIR)
        outside = np.take_along_axis(side[roomy], before, 1)
        dips = outside[:, _FRINGE:].mean(1, keepdims=True) - outside[:, :_FRINGE]
        if len(dips := dips[np.isfinite(dips).all(1)]) < 8:
            return False
        floor = np.maximum(_FAINTEST * top, _SIGMAS * dips.std(0) / len(dips) ** 0.5)
        if not np.any(dips.mean(0) > floor):
            return False
    return True
