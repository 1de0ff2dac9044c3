"""The arrays of one reconstruction, checked against its geometry and copied."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from astra_ep.grid import Grid
from astra_ep.operators import Operator
from astra_ep.options import Options
from astra_ep.runtime.threads import ThreadPool

Warn = Callable[[Warning], None]


@dataclass(frozen=True)
class Problem:
    """Flat double-precision arrays; pixel arrays follow ``grid``."""

    operator: Operator
    grid: Grid
    pool: ThreadPool
    data: np.ndarray  # zero at the rays left out
    weights: np.ndarray  # relative ray precisions, zero at the rays left out
    lengths: np.ndarray  # of each ray inside the mask
    pixel_energy: float  # the mean over pixels of the sum of their squared entries
    lower: np.ndarray
    upper: np.ndarray | None  # None: taken from the data
    initial: np.ndarray | None
    scale: float  # a typical grey value
    signal: float  # the data's root mean square, weighted

    @property
    def rays(self) -> int:
        """The number of rays in use."""
        return int(np.count_nonzero(self.weights))


def make_problem(sinogram: Any, operator: Operator, options: Options, warn: Warn) -> Problem:
    """Check and copy the input. Rays that are not finite are left out, with a warning."""
    image_shape, ray_shape = operator.image_shape, operator.sinogram_shape
    data = _flat("sinogram", sinogram, ray_shape, finite=False)
    weights = np.ones(len(data))
    if options.ray_mask is not None:
        weights *= _flat("ray_mask", options.ray_mask, ray_shape) != 0
    lost = ~np.isfinite(data) & (weights > 0)
    if options.weights is not None:
        given = _flat("weights", options.weights, ray_shape, finite=False)
        given[~np.isfinite(data) | (weights == 0)] = 0
        if not (np.isfinite(given) & (given >= 0)).all():
            raise ValueError(f"weights: expected finite values, 0 or more, got {given.min()}")
        weights *= given
    if lost.all():
        raise ValueError("sinogram: every ray is NaN or infinite; expected some finite ones")
    if lost.any():
        warn(
            UserWarning(
                f"sinogram: {lost.sum()} of {len(data)} rays are NaN or infinite, and are left out"
            )
        )
    weights[lost] = 0
    if not weights.any():
        raise ValueError("ray_mask, weights: no finite ray is left; expected some above 0")

    mask = np.ones(operator.pixel_count, bool)
    if options.mask is not None:
        mask = _flat("mask", options.mask, image_shape) != 0
    if not mask.any():
        raise ValueError("mask: it is empty; expected at least one pixel that is not 0")
    grid = Grid(mask.reshape(image_shape))
    lengths = abs(operator.forward(mask))
    if not weights[lengths > 0].any():
        raise ValueError("mask: no ray in use crosses it; check the mask and the geometry")
    weights[lengths == 0] = 0
    data[weights == 0] = 0

    def on_grid(name: str, values: Any, finite: bool) -> np.ndarray:
        whole = np.broadcast_to(values, image_shape) if np.ndim(values) == 0 else values
        return _flat(name, whole, image_shape, finite)[grid.columns]

    low, high = options.bounds or (None, None)
    lower = on_grid("bounds (min)", 0.0 if low is None else low, False)
    upper = None if high is None else on_grid("bounds (max)", high, False)
    _check_bounds(lower, upper, defaulted=low is None)
    pool = ThreadPool(options.threads)
    squares = operator.gram_diagonal(1.0 * (weights > 0), grid.columns, pool)
    power = (weights * data**2).sum()
    scale = power / (weights * abs(data) * lengths).sum() if power else 1.0
    return Problem(
        operator=operator,
        grid=grid,
        pool=pool,
        data=data,
        weights=weights,
        lengths=lengths,
        pixel_energy=float(squares.mean()),
        lower=lower,
        upper=upper,
        initial=None if options.initial is None else on_grid("initial", options.initial, True),
        scale=float(scale),
        signal=float(np.sqrt(power / np.count_nonzero(weights))),
    )


def _flat(name: str, values: Any, shape: tuple[int, ...], finite: bool = True) -> np.ndarray:
    """Return a flat copy of an array that has this shape, or is flat already."""
    array = np.asanyarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name}: expected real numbers, got dtype {array.dtype}")
    if array.shape not in (shape, (np.prod(shape),)):
        hint = "; it looks transposed" if array.shape == shape[::-1] else ""
        raise ValueError(f"{name}: expected shape {shape}, got {array.shape}{hint}")
    flat = np.array(np.ma.filled(array.astype(float), np.nan), order="C").ravel()
    if finite and not np.isfinite(flat).all():
        raise ValueError(f"{name}: expected finite values, got NaN or infinity")
    return flat


def _check_bounds(lower: np.ndarray, upper: np.ndarray | None, defaulted: bool) -> None:
    upper = np.full(len(lower), np.inf) if upper is None else upper
    wrong = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if wrong.any():
        first = wrong.argmax()
        raise ValueError(
            f"bounds: expected min <= max, got min {lower[first]:g}"
            f"{' (the default)' if defaulted else ''} and max {upper[first]:g} "
            f"at {wrong.sum()} of {len(wrong)} pixels"
        )
