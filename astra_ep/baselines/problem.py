"""What every baseline takes, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from astra_ep.operators import Grid


class Problem:
    """A sinogram and its matrix, checked and packed once for any number of solves.

    Parameters
    ----------
    sinogram : array_like
        One finite value for each row of `matrix`, in any shape.
    matrix : scipy sparse matrix
        Rays by row-major pixels of the whole grid. Float32 entries stay float32.
    shape : (int, int)
        Rows and columns of the image.
    mask : array_like of bool, optional
        The pixels to reconstruct; the others are 0 and take no part in any penalty.
    bounds : (float or None, float or None)
        Least and greatest pixel value; None leaves that side open.
    """

    def __init__(
        self,
        sinogram: ArrayLike,
        matrix: sparse.sparray | sparse.spmatrix,
        shape: tuple[int, int],
        *,
        mask: ArrayLike | None = None,
        bounds: tuple[float | None, float | None] = (0.0, None),
    ) -> None:
        if not sparse.issparse(matrix):
            raise TypeError(f"matrix must be a SciPy sparse matrix, got {type(matrix).__name__}")
        rays, pixels = matrix.shape
        if np.shape(shape) != (2,) or min(shape) < 1 or shape[0] * shape[1] != pixels:
            raise ValueError(f"shape must be (rows, columns) of {pixels} pixels, got {shape}")
        self.sinogram = np.array(sinogram, dtype=float).ravel()
        if self.sinogram.size != rays:
            raise ValueError(f"sinogram has {self.sinogram.size} values; matrix has {rays} rays")
        if not np.isfinite(self.sinogram).all():
            raise ValueError("sinogram holds NaN or infinity; drop those rays from it and matrix")

        self.mask = np.ones(shape, dtype=bool) if mask is None else np.array(mask, dtype=bool)
        if self.mask.shape != tuple(shape):
            raise ValueError(f"mask has shape {self.mask.shape}; it needs the image's, {shape}")
        if not self.mask.any():
            raise ValueError("mask selects no pixel; at least one is needed")
        self.grid = Grid(self.mask)

        lower, upper = bounds
        self.lower = -np.inf if lower is None else float(lower)
        self.upper = np.inf if upper is None else float(upper)
        if not self.lower < self.upper:
            raise ValueError(f"bounds must be (least, greatest) in that order, got {bounds}")

        precision = np.float32 if matrix.dtype == np.float32 else np.float64
        self.matrix = sparse.csr_array(matrix, dtype=precision)[:, self.mask.ravel()]
        self.matrix.eliminate_zeros()
        if not np.isfinite(self.matrix.data).all():
            raise ValueError("matrix holds NaN or infinity; every entry must be finite")
        if not self.matrix.nnz:
            raise ValueError("no ray of matrix crosses the mask; at least one must")
        magnitudes = abs(self.matrix)
        self.ray_lengths = magnitudes.sum(axis=1).astype(float)
        self.coverage = magnitudes.sum(axis=0).astype(float)


@dataclass(frozen=True)
class Estimate:
    """A baseline's answer.

    Attributes
    ----------
    image : ndarray
        The reconstruction, 0 outside the mask.
    converged : bool
        False if the solver stopped at its limit of iterations.
    iterations : int
        Iterations done in this call.
    state : ndarray
        The solver's variables, which it reads when given this estimate as ``start``.
    """

    image: NDArray[np.float64] = field(repr=False)
    converged: bool
    iterations: int
    state: NDArray[np.float64] = field(repr=False)


def check_settings(weight: float, iterations: int, tolerance: float) -> None:
    """Refuse values that no baseline can run with."""
    for name, value in (("weight", weight), ("tolerance", tolerance)):
        if not 0 <= value < np.inf:
            raise ValueError(f"{name} must be finite and at least 0, got {value!r}")
    if not isinstance(iterations, int | np.integer) or iterations < 1:
        raise ValueError(f"iterations must be a whole number of at least 1, got {iterations!r}")


def starting_state(start: Estimate | None, size: int) -> NDArray[np.float64]:
    """Return a copy of the variables in `start`, or zeros without one."""
    if start is None:
        return np.zeros(size)
    if not isinstance(start, Estimate) or start.state.shape != (size,):
        raise ValueError("start must be an Estimate from the same method and the same problem")
    return start.state.copy()
