"""An algorithm's ties to its ASTRA data."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import astra
import numpy as np

from astra_ep import checks
from astra_ep.checks import checked_value
from astra_ep.geometry import supersampling
from astra_ep.geometry.projector import Projector, identify
from astra_ep.geometry.views import Views
from astra_ep.geometry.volumes import VolumeOperator
from astra_ep.operators import Operator
from astra_ep.options import Options
from astra_ep.plugin.data import Canvas, Data, checksum
from astra_ep.plugin.settings import Settings, overridden
from astra_ep.plugin.work import ImageWork, VolumeWork
from astra_ep.recipe import Recipe
from astra_ep.result import Result


class Binding:
    """A reconstruction that reads and writes ASTRA's data objects.

    Scripts fill or edit their data after they create an algorithm and between its runs, so only
    what the data hold at a run counts. It starts afresh if its input has changed.
    """

    def __init__(
        self,
        algorithm: str,
        projector_id: Any,
        sinogram_id: Any,
        reconstruction_id: Any,
        given: dict[str, Any],
    ) -> None:
        self._algorithm = algorithm
        self._sinogram = Data.create("ProjectionDataId", sinogram_id, "-sino")
        self._volume = Data.create("ReconstructionDataId", reconstruction_id, "-vol")
        dimensions = self._sinogram.array().ndim, self._volume.array().ndim
        self._projector: Projector | Views
        if dimensions == (3, 3):
            views = Views.create(self._sinogram.geometry(), self._volume.geometry())
            self._projector = replace(views, rays_a_side=supersampling.of_projector(projector_id))
        elif dimensions == (2, 2):
            self._projector = self._projector_2d(projector_id)
        else:
            raise ValueError(
                f"ProjectionDataId is {dimensions[0]}D and ReconstructionDataId is "
                f"{dimensions[1]}D; both must be 2D, or both 3D."
            )
        self._canvas = Canvas(self._volume)
        self._given: dict[str, Any] = {}
        self.configure(given)

    def configure(self, changes: dict[str, Any]) -> None:
        """Change options and start afresh. After an error nothing has changed."""
        given = overridden(self._given, changes)
        settings, sinogram = Settings(given), self._sinogram.array()
        bare = settings.options(read_data=False)
        self._check_data(settings, bare)
        work: ImageWork | VolumeWork | None = None
        try:
            work = self._new_work(settings, settings.options(), sinogram)
        except ValueError:
            # If only the data's present values are at fault, the error can wait for a run.
            self._new_work(settings, bare, np.zeros_like(sinogram))
        if self._is_matrix() and settings.rays_per_detector:
            warnings.warn(f"A sparse_matrix geometry ignores {supersampling.NAME}.", stacklevel=2)
        self._given, self._settings, self._work = given, settings, work
        self._canvas.outputs, self._inputs = settings.outputs, self._input_checksums()

    def run(self, iterations: int) -> None:
        """Do up to `iterations` more iterations, and write the volumes."""
        inputs, settings = self._input_checksums(), self._settings
        if self._work is None or inputs != self._inputs:
            self._work = None  # its results are outdated, and its memory is needed
            self._work = self._new_work(settings, settings.options(), self._sinogram.array())
            self._inputs = inputs
        self._work.run(iterations)

    @property
    def result(self) -> Result | None:
        """The last run's result."""
        return None if self._work is None else self._work.result

    def residual_norm(self) -> float:
        """Return the norm of the data less the projection of what the volume holds now.

        As in SIRT_CUDA, the reconstruction's mask applies and the sinogram's does not. Rays that
        are not finite are left out, and a slice that is NaN counts as empty.
        """
        options, volume = self._settings.options(), np.nan_to_num(self._volume.array())
        if options.mask is not None:
            volume = np.where(checks.shaped("mask", options.mask, volume.shape) != 0, volume, 0)
        operator, data = self._operator(self._settings, options), self._sinogram.array().ravel()
        residual = (data - operator.forward(volume.ravel()))[np.isfinite(data)]
        return float(np.sqrt(np.square(residual, dtype=float).sum()))

    def _new_work(
        self, settings: Settings, options: Options, sinogram: np.ndarray
    ) -> ImageWork | VolumeWork:
        operator, recipe = self._operator(settings, options), Recipe(self._algorithm, options)
        if isinstance(operator, VolumeOperator):
            return VolumeWork(sinogram, operator.views, recipe, self._canvas)
        return ImageWork(sinogram, operator, recipe, self._canvas)

    def _operator(self, settings: Settings, options: Options) -> Operator:
        projector, rays = self._projector, settings.rays_per_detector
        if isinstance(projector, Views):
            return VolumeOperator(
                replace(projector, rays_a_side=rays or projector.rays_a_side), options.threads
            )
        if rays and not self._is_matrix():
            projector = projector.supersampled(rays)
        return Recipe(self._algorithm, options).operator(projector)

    def _is_matrix(self) -> bool:
        return isinstance(self._projector, Projector) and self._projector.kernel == "sparse_matrix"

    def _projector_2d(self, projector_id: Any) -> Projector:
        rays_per_detector = 1
        if projector_id is not None:
            projector_id = checked_value("ProjectorId", checks.integer(0), projector_id)
            projector = identify(projector_id)
            if not astra.projector.is_cuda(projector_id):
                for data in (self._sinogram, self._volume):
                    if not astra.data2d_c.check_compatible(data.id, projector_id):
                        raise ValueError(
                            f"The geometry of {data.name}, with shape {data.array().shape}, is not "
                            f"the projector's, which maps {projector.image_shape} pixels to "
                            f"{projector.sinogram_shape} rays. Create both from one geometry."
                        )
                return projector
            rays_per_detector = projector.rays_per_detector
        geometries = self._sinogram.geometry(), self._volume.geometry()
        return Projector.create(*geometries, None).supersampled(rays_per_detector)

    def _check_data(self, settings: Settings, options: Options) -> None:
        """Check all that is known of the options' data objects without their values."""
        for data in (*settings.inputs, *settings.outputs.values()):
            model = self._sinogram if data.kind == "-sino" else self._volume
            found, shape = data.array().shape, model.array().shape
            if found != shape and not (data in settings.inputs and found == shape[-2:]):
                raise ValueError(
                    f"{data.name} has shape {found}; it needs {model.name}'s, {shape}."
                )
        taken = [self._volume, *settings.inputs]
        for data in settings.outputs.values():
            for other in taken:
                if other.id == data.id:
                    raise ValueError(f"{data.name} is also {other.name}; it needs its own volume.")
            taken.append(data)
        if "labels" in settings.outputs and not Recipe(self._algorithm, options).has_labels:
            raise ValueError("LabelsDataId needs grey levels: use EP_BIN with its own pixel prior.")

    def _input_checksums(self) -> list[int]:
        return [checksum(data.array()) for data in (self._sinogram, *self._settings.inputs)]
