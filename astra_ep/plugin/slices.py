"""The solvers behind one ASTRA algorithm: one for 2D data, and one for each slice of 3D data."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from astra_ep.loop import Result
from astra_ep.operators import Operator
from astra_ep.options import Options
from astra_ep.presets import make_solver


class Image:
    """The reconstruction of 2D data."""

    def __init__(
        self, sinogram: np.ndarray, operator: Operator, algorithm: str, options: Options
    ) -> None:
        self._solver = make_solver(sinogram, operator, algorithm, options)
        self._options = options
        self.result: Result | None = None

    def run(self, iterations: int, volumes: dict[str, np.ndarray]) -> None:
        """Iterate, and write parts of the result into `volumes`, which are named after them."""
        self.result = self._solver.run(iterations)
        write(self.result, self._options, volumes)


class Stack:
    """The reconstruction of 3D data, in which slice k is seen by the detector row `rows[k]`."""

    def __init__(
        self,
        sinograms: np.ndarray,
        rows: np.ndarray,
        operator: Operator,
        algorithm: str,
        options: Options,
    ) -> None:
        self._sinograms, self._operator, self._algorithm = sinograms[rows], operator, algorithm
        self._options = list(_options_by_slice(options, operator, rows, len(sinograms)))
        self._solvers: dict[int, Any] = {}
        self.result: list[Result | None] = [None] * len(rows)
        if options.mask is not None and not options.mask.any():
            raise ValueError("mask (ReconstructionMaskId) is empty; it must keep some pixel.")
        if not np.isfinite(self._sinograms).any():
            raise ValueError("Every ray of the sinogram is NaN or infinite.")

    def run(self, iterations: int, volumes: dict[str, np.ndarray]) -> None:
        """Iterate on each slice in turn, and write it as soon as it is done."""
        for index, options in enumerate(self._options):
            planes = {part: volume[index] for part, volume in volumes.items()}
            if options.mask is not None and not options.mask.any():
                write(None, options, planes)
            elif not _has_rays(self._sinograms[index], options):
                warnings.warn(f"Slice {index} has no usable ray; it is set to NaN.", stacklevel=2)
                for plane in planes.values():
                    plane[:] = np.nan
            else:
                write(self._advance(index, iterations), options, planes)

    def _advance(self, index: int, iterations: int) -> Result:
        result = self.result[index]
        if result is None or not result.converged:
            try:
                if index not in self._solvers:
                    problem = self._sinograms[index], self._operator, self._algorithm
                    self._solvers[index] = make_solver(*problem, self._options[index])
                result = self.result[index] = self._solvers[index].run(iterations)
            except ValueError as error:
                raise ValueError(f"Slice {index}: {error}") from error
            if result.converged:
                del self._solvers[index]
                self.result[index] = copy.copy(result)  # a copy lets go of the engine's memory
        return result


def write(result: Result | None, options: Options, volumes: dict[str, np.ndarray]) -> None:
    """Fill the volumes. As in SIRT, pixels outside the mask keep their values, within bounds."""
    image = volumes["mean"]
    inside = np.ones(image.shape, bool) if options.mask is None else options.mask != 0
    for limit, clamp in zip(options.bounds or (), (np.maximum, np.minimum), strict=False):
        if limit is not None:
            image[:] = clamp(image.ravel(), np.ravel(limit)).reshape(image.shape)
    for part, volume in volumes.items():
        values = 0 if result is None else getattr(result, part)
        volume[:] = np.where(inside.reshape(image.shape), values, image if part == "mean" else 0)


def _has_rays(sinogram: np.ndarray, options: Options) -> bool:
    usable = np.isfinite(sinogram)
    for factor in (options.ray_mask, options.weights):
        if factor is not None:
            usable &= factor != 0
    return bool(usable.any())


def _options_by_slice(
    options: Options, operator: Operator, rows: np.ndarray, row_count: int
) -> Iterator[Options]:
    """Give each slice its own plane of each 3D array; a 2D array serves all slices."""

    def plane(name: str, value: Any, index: int, shape: tuple[int, ...]) -> Any:
        if np.shape(value) == shape:
            return value[index]
        if (
            value is None
            or np.shape(value) == shape[1:]
            or (name == "bounds" and not np.ndim(value))
        ):
            return value
        raise ValueError(f"{name} has shape {np.shape(value)}; it needs {shape} or {shape[1:]}.")

    volume, sinograms = (len(rows), *operator.image_shape), (row_count, *operator.sinogram_shape)
    for index, row in enumerate(rows):
        initial = plane("initial", options.initial, index, volume)
        yield replace(
            options,
            bounds=options.bounds
            and tuple(plane("bounds", b, index, volume) for b in options.bounds),
            mask=plane("mask", options.mask, index, volume),
            initial=initial if initial is not None and np.ptp(initial) > 0 else None,
            ray_mask=plane("ray_mask", options.ray_mask, row, sinograms),
            weights=plane("weights", options.weights, row, sinograms),
        )
