"""The arrays of one reconstruction, checked against its geometry and copied."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from astra_ep.ep.reference import Reference
from astra_ep.measurement import Rays, Sinogram
from astra_ep.measurement.calibration import Calibration
from astra_ep.measurement.directions import Translations
from astra_ep.measurement.end_rows import EndRows
from astra_ep.measurement.sinogram import lost_rays_note
from astra_ep.measurement.truncation import Truncation
from astra_ep.notes import Note
from astra_ep.operators import Grid, Operator
from astra_ep.operators.binning import summed_rays
from astra_ep.options import Options

_WEDGE, _WEDGE_VIEWS = np.radians(25), 10


@dataclass(frozen=True)
class Inputs:
    """Flat arrays; those of pixels follow ``grid``."""

    grid: Grid
    sinogram: Sinogram
    lower: np.ndarray
    upper: np.ndarray | None  # None: the prior's choice
    initial: np.ndarray | None = None
    notes: tuple[Note, ...] = ()
    recorded: np.ndarray | None = None  # (rows, views, columns), NaN where left out; for screening
    calibration: Calibration | None = None
    truncation: Truncation | None = None
    bad_views: tuple[int, ...] = ()
    ends: EndRows = field(default_factory=EndRows)
    noise_model: str = "gaussian"
    rough: Callable[[], np.ndarray] | None = None  # gives an image from a far coarser grid
    reference: Reference | None = None
    centred: bool = False  # whether the prior is on the difference from it
    is_coarse: bool = False

    @property
    def top(self) -> np.ndarray:
        """The upper bound, infinite if none was given."""
        return np.broadcast_to(np.inf, self.grid.size) if self.upper is None else self.upper

    @property
    def has_wedge(self) -> bool:
        """Whether many views leave a gap, in which the image creeps."""
        operator = self.sinogram.operator
        many = operator.has_views and operator.data_shape[-2] >= _WEDGE_VIEWS
        return many and Translations(operator, self.grid).widest_gap > _WEDGE

    def coarser(self) -> "Inputs | None":
        """Return the same on a grid half as fine, if the operator allows and any signal is left."""
        grid, members = self.grid.coarser()
        if (binned := self.sinogram.operator.binned(members)) is None:
            return None
        (operator, groups), shape = binned, self.sinogram.operator.data_shape
        rays = Rays(self.sinogram.values.reshape(shape), self.sinogram.weights.reshape(shape))
        rays = self.calibration.correct(rays) if self.calibration else rays
        sums: np.ndarray = np.zeros((3, operator.ray_count), operator.precision)
        summed_rays(groups, *map(np.ravel, rays), self.sinogram.lengths, sums)
        values, variances, lengths = sums
        weights = np.reciprocal(variances, variances)
        values *= weights > 0
        if not values.any():
            return None
        sinogram = Sinogram(operator, values, weights, lengths)
        bounds = _widest(self.lower, members, np.min), _widest(self.top, members, np.max)
        law = self.noise_model.replace("transmission", "gaussian")  # that law is not of sums
        calibration = self.calibration and self.calibration.coarser(Translations(operator, grid))
        return Inputs(
            grid, sinogram, *bounds, calibration=calibration, noise_model=law, is_coarse=True
        )


def _widest(bound: np.ndarray, members: np.ndarray, pick: Callable[..., Any]) -> np.ndarray:
    """Return a bound that holds for all members of each coarse pixel."""
    if not any(bound.strides):  # one for all
        return np.broadcast_to(bound[0], len(members))
    return pick(bound[np.where(members < 0, members.max(1, keepdims=True), members)], axis=1)


def check_inputs(sinogram: Any, operator: Operator, options: Options) -> Inputs:
    """Check and copy the input. Rays that are not finite are left out, with a note."""
    values, weights, notes = checked_rays(sinogram, operator, options)
    mask = np.ones(operator.pixel_count, bool)
    if options.mask is not None:
        mask = _flat("mask", options.mask, operator.image_shape, np.float32) != 0
    if not mask.any():
        raise ValueError("mask: it is empty; expected at least one pixel that is not 0")
    grid = Grid(mask.reshape(operator.image_shape))
    on_grid = operator.restricted(grid.pixels)
    lengths = abs(on_grid.forward(np.ones(grid.size, operator.precision)))
    lengths[lengths < operator.accuracy * lengths.max()] = 0
    if not weights.any(where=lengths > 0):
        raise ValueError("mask: no ray in use crosses it; check the mask and the geometry")
    recorded = None
    if operator.has_views:
        recorded = np.where(weights > 0, values, np.nan).reshape(-1, *operator.data_shape[-2:])
    weights[lengths == 0] = 0
    values[weights == 0] = 0

    def pixels(name: str, given: Any, finite: bool) -> np.ndarray:
        if np.ndim(given) == 0:
            return np.broadcast_to(_flat(name, [given], (1,), finite=finite), grid.size)
        return _flat(name, given, grid.shape, operator.precision, finite)[mask]

    low, high = options.bounds or (None, None)
    inputs = Inputs(
        grid=grid,
        sinogram=Sinogram(on_grid, values, weights, lengths),
        lower=pixels("bounds (min)", 0.0 if low is None else low, False),
        upper=None if high is None else pixels("bounds (max)", high, False),
        initial=None if options.initial is None else pixels("initial", options.initial, True),
        notes=notes,
        recorded=recorded,
        noise_model=options.noise_model or "gaussian",
    )
    if options.reference:
        mean, std = (np.float32(pixels("reference", each, True)) for each in options.reference)
        inputs = replace(inputs, reference=Reference(np.asarray(mean), np.asarray(std)))
    _check_bounds(inputs.lower, inputs.top, defaulted=low is None)
    return inputs


def checked_rays(
    sinogram: Any, operator: Operator, options: Options
) -> tuple[np.ndarray, np.ndarray, tuple[Note, ...]]:
    """Return flat copies of the data and their weights, zero at rays left out, and any note."""
    shape = operator.data_shape
    values = _flat("sinogram", sinogram, shape, operator.precision, finite=False)
    weights = np.ones_like(values)
    if options.ray_mask is not None:
        weights *= _flat("ray_mask", options.ray_mask, shape) != 0
    lost = ~np.isfinite(values) & (weights > 0)
    if options.weights is not None:
        given = _flat("weights", options.weights, shape, finite=False)
        given[~np.isfinite(values) | (weights == 0)] = 0
        if not (np.isfinite(given) & (given >= 0)).all():
            raise ValueError(f"weights: expected finite values, 0 or more, got {given.min()}")
        weights *= given
    if lost.all():
        raise ValueError("sinogram: every ray is NaN or infinite; expected some finite ones")
    weights[lost] = 0
    if not weights.any():
        raise ValueError("ray_mask, weights: no finite ray is left; expected some above 0")
    values[weights == 0] = 0
    return values, weights, lost_rays_note(lost)


def _flat(
    name: str, values: Any, shape: tuple[int, ...], dtype: type = float, finite: bool = True
) -> np.ndarray:
    """Return a flat copy of an array that has this shape, or is flat already.

    One plane serves for all of a volume's.
    """
    array = np.asanyarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name}: expected real numbers, got dtype {array.dtype}")
    if (
        len(shape) == 3
        and name != "sinogram"
        and array.shape in (shape[1:], (shape[1] * shape[2],))
    ):
        array = np.ma.filled(array.astype(dtype), np.nan).reshape(shape[1:])
        array = np.broadcast_to(array, shape)
    if array.shape not in (shape, (np.prod(shape),)):
        hint = "; it looks transposed" if array.shape == shape[::-1] else ""
        raise ValueError(f"{name}: expected shape {shape}, got {array.shape}{hint}")
    flat = np.ma.filled(array.astype(dtype, order="C"), np.nan).ravel()
    if finite and not np.isfinite(flat).all():
        raise ValueError(f"{name}: expected finite values, got NaN or infinity")
    return flat


def _check_bounds(lower: np.ndarray, upper: np.ndarray, defaulted: bool) -> None:
    wrong = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if wrong.any():
        first = wrong.argmax()
        raise ValueError(
            f"bounds: expected min <= max, got min {lower[first]:g}"
            f"{' (the default)' if defaulted else ''} and max {upper[first]:g} "
            f"at {wrong.sum()} of {len(wrong)} pixels"
        )
