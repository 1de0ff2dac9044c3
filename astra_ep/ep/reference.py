"""An earlier image of the same sample, and how to lay it onto the new data."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from astra_ep.measurement import Sinogram
from astra_ep.notes import Note
from astra_ep.operators import Grid

_COARSEST, _STEPS = 1 / 12, 6  # the first blur over the detector's width, and the steps at each
_SETTLED = 0.03  # of a blur, in pixels
_AGREES = 0.1  # of the data's detail, in energy: a reference that leaves less needs no trial


class Reference(NamedTuple):
    """Its value and standard deviation at each pixel of a grid."""

    mean: np.ndarray
    std: np.ndarray

    def aligned(self, grid: Grid, sinogram: Sinogram) -> tuple["Reference", Note]:
        """Shift it, and turn it within the slices, until its projections best match the data.

        Gauss and Newton's steps go from broad to fine. They give little weight to rays that miss
        by much, as those through a change do. The error of interpolating joins its own.
        """
        image, radius = grid.box(self.mean), max(grid.shape[-2:]) / 2
        axes = [axis for axis, n in enumerate(grid.shape) if n > 1]
        y, x = np.ix_(*(np.arange(n, dtype=np.float32) - (n - 1) / 2 for n in grid.shape[-2:]))
        motion, used = np.zeros(grid.ndim + 1), sinogram.weights > 0  # the turn last, at the rim
        columns = sinogram.operator.data_shape[-1] * sinogram.operator.has_views
        for blur in 2.0 ** np.arange(int(np.log2(max(_COARSEST * columns, 1))), -2, -1):
            for _ in range(_STEPS):
                moved = _moved(image, motion, radius, 1)
                slopes = [np.gradient(moved, axis=axis) for axis in axes]
                slopes.append((slopes[-2] * x - slopes[-1] * y) / np.float32(radius))
                missed = sinogram.values - sinogram.operator.forward(grid.values(moved))
                missed, *patterns = (
                    _blurred(each * used, sinogram, blur)[used]
                    for each in (
                        missed,
                        *(sinogram.operator.forward(grid.values(s)) for s in slopes),
                    )
                )
                weights = 1 / (1 + np.square(missed / (2 * np.quantile(abs(missed), 0.7) + 1e-30)))
                normal = np.array(
                    [[np.vdot(a * weights, b) for b in patterns] for a in patterns], float
                )
                normal += 1e-4 * normal.trace() * np.eye(len(normal)) + 1e-30 * np.eye(len(normal))
                step = np.linalg.solve(normal, [np.vdot(a * weights, missed) for a in patterns])
                motion[[*axes, -1]] += step.clip(-2 * blur - 1, 2 * blur + 1)
                if abs(step).max() < _SETTLED * max(blur, 0.5):
                    break
        mean, linear = (_moved(image, motion, radius, order) for order in (3, 1))
        std = np.hypot(_moved(grid.box(self.std), motion, radius, 1), (mean - linear) / 2)
        shift = ", ".join(f"{-each:+.2f}" for each in motion[:-1])
        turn = np.degrees(motion[-1] / radius)
        text = f"it was moved by ({shift}) pixels, and turned by {turn:.2f} degrees"
        return Reference(grid.values(mean), grid.values(std)), Note("reference", text)

    def agrees_with(self, sinogram: Sinogram) -> bool:
        """Return whether it explains most of the data's detail."""
        used = sinogram.weights > 0
        missed = (sinogram.values - sinogram.operator.forward(self.mean)) * used
        left, whole = (
            np.square(x - _blurred(x, sinogram, 4)).sum() for x in (missed, sinogram.values)
        )
        return bool(left < _AGREES * whole)


def _moved(image: np.ndarray, motion: np.ndarray, radius: float, order: int) -> np.ndarray:
    """Read an image at an offset, and turned. Its outermost values go on beyond it."""
    turn, matrix = motion[-1] / radius, np.eye(image.ndim)
    matrix[-2:, -2:] = [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    middle = (np.array(image.shape) - 1) / 2
    offset = middle - matrix @ (middle - motion[:-1])
    return np.asarray(ndimage.affine_transform(image, matrix, offset, order=order, mode="nearest"))


def _blurred(values: np.ndarray, sinogram: Sinogram, width: float) -> np.ndarray:
    operator = sinogram.operator
    widths = [width * (name in ("row", "column")) for name in operator.axes]
    return np.ravel(ndimage.gaussian_filter(values.reshape(operator.data_shape), widths))
