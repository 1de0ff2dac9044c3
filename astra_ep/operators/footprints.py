"""Where the pixels of a slice fall on the detector of a parallel beam."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from astra_ep.operators.beam import Beam


class Footprints(NamedTuple):
    """Joseph's weights, each an array over the views.

    The pixel in row y and column x of a slice falls on the detector's column
    ``origin + y * per_row + x * per_column``. Its weight is ``peak`` there, and falls in a straight
    line to zero at ``reach`` columns to either side.
    """

    origin: np.ndarray
    per_row: np.ndarray
    per_column: np.ndarray
    reach: np.ndarray
    peak: np.ndarray

    @classmethod
    def of(cls, views: Beam) -> "Footprints":
        """Return those of a beam whose rays stay within the slices."""
        beam, first, across, _ = views.vectors[..., 1:].swapaxes(0, 1)
        normal = beam[:, ::-1] * [1, -1]
        per_pixel = normal / (normal * across).sum(1, keepdims=True)
        marching = np.where(abs(beam[:, 1]) >= abs(beam[:, 0]), 1, 0), np.arange(len(beam))
        return cls(
            origin=-(per_pixel * first).sum(1),
            per_row=per_pixel[:, 0],
            per_column=per_pixel[:, 1],
            reach=abs(per_pixel.T[::-1][marching]),
            peak=np.linalg.norm(beam * views.voxel[1:], axis=1) / abs(beam.T[marching]),
        )

    def spectra(self, frequencies: np.ndarray, kernel: str, width: float = 1.0) -> np.ndarray:
        """Return (views, frequencies): the Fourier transform of a kernel's weights.

        Frequencies are in cycles a column, and a detector is ``width`` columns wide.
        """
        narrow = np.minimum(abs(self.per_row), abs(self.per_column))
        boxes = {
            "linear": (self.reach, self.reach),
            "line": (self.reach, narrow),
            "strip": (self.reach, narrow, width),
            "distance_driven": (self.reach, width),
        }[kernel]
        spectra = (self.peak * self.reach)[:, None]
        for box in boxes:
            spectra = spectra * np.sinc(np.float32(np.reshape(box, (-1, 1)) * frequencies))
        return spectra


def row_shares(heights: np.ndarray, slices: int) -> sparse.csr_matrix:
    """Return (detector rows, slices): how much of each slice the rows at these heights see."""
    near = np.floor(heights).astype(int)[:, None] + [0, 1]
    shares = 1 - abs(heights[:, None] - near)
    row, _ = seen = np.nonzero((near >= 0) & (near < slices) & (shares > 0))
    return sparse.csr_matrix((shares[seen], (row, near[seen])), (len(heights), slices), np.float32)
