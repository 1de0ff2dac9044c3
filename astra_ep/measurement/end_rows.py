"""A cone beam's first and last rows, which often see a stage or a holder that no grid holds.

Their misfit would pass for noise and for hardening in all other rows.
"""

import math
from typing import NamedTuple

import numpy as np

from astra_ep.measurement.flaws import Rays
from astra_ep.measurement.sinogram import Sinogram
from astra_ep.notes import Note
from astra_ep.runtime.sampling import spaced

_LEAST_ROWS, _END, _VIEWS = 16, 1 / 6, 32  # an end is that share of the rows
_CLEAR, _ODD = 2.5, 2.0  # a row's misfit over that of the rows between the ends: worst and least
_SIDE = 16  # the detector's columns, over those at each of its sides
_FADE = 0.04  # of the rows: a step in the weights would draw its cone into the image
_LEFT = 1e-3  # of its weight, that a row keeps


class EndRows(NamedTuple):
    """How many rows at each end have lost their weight."""

    first: int = 0
    last: int = 0

    def weighted(self, weights: np.ndarray, sinogram: Sinogram) -> np.ndarray:
        """Return flat weights after that loss."""
        if not any(self):
            return weights
        count = sinogram.operator.data_shape[0]
        rows, factors = np.arange(1, count + 1), np.ones(count, weights.dtype)
        for lost, inwards in zip(self, (rows, rows[::-1]), strict=True):
            rise = np.clip((inwards - lost) / (_FADE * count + 1), 0, 1)
            factors *= np.maximum(np.sin(np.pi / 2 * rise) ** 2, _LEFT) if lost else 1
        return np.ravel(weights.reshape(count, -1) * factors[:, None])

    def learned(self, rays: Rays, projected: np.ndarray, sinogram: Sinogram) -> "EndRows":
        """Add those that the residual of some rays shows, as these have weighted them."""
        views, count = sinogram.operator.views, len(rays.target)
        if not (views and views.divergent and views.detector[0] >= _LEAST_ROWS):
            return self
        some, end = np.s_[:, spaced(rays.target.shape[1], _VIEWS)], round(_END * count)
        target, weights, fitted = (x.reshape(rays.target.shape)[some] for x in (*rays, projected))
        width = -(-target.shape[2] // _SIDE)
        squares = weights * (target - fitted) ** 2, (energy := weights * target**2)
        misfit, signal, sides = (
            np.sqrt(each.mean((1, 2))) for each in (*squares, energy[..., np.r_[:width, -width:0]])
        )
        usual, strong = (np.quantile(each[end:-end], 0.9) + 1e-30 for each in (misfit, signal))
        excess = misfit / usual / np.maximum(signal / strong, 1)  # edges miss in proportion
        excess *= sides > _ODD * usual  # what stays on the detector has only not been fitted yet

        def grown(lost: int, inwards: np.ndarray) -> int:
            if inwards[: min(lost + 2, end)].max() < _CLEAR:
                return lost
            return max(lost, int(np.flatnonzero(inwards[:end] > _ODD)[-1]) + 1)

        return EndRows(grown(self.first, excess), grown(self.last, excess[::-1]))

    def refined(self, fine: Sinogram, coarse: Sinogram) -> "EndRows":
        """Return them for the rows of a finer detector."""
        factor = fine.operator.data_shape[0] / coarse.operator.data_shape[0]
        return EndRows(*(math.ceil(lost * factor) for lost in self))

    def note(self) -> Note | None:
        """Say which they are."""
        ends = [f"{name} {lost}" for name, lost in self._asdict().items() if lost]
        text = (
            f"the detector's {' and '.join(ends)} miss the image by far more than its other rows, "
            "as where they see a stage, and have lost their weight; robust=False keeps them"
        )
        return Note("end rows", text, warns=True) if ends else None
