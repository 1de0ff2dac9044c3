"""An algorithm's ties to its ASTRA data."""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import Any

import astra
import numpy as np

from astra_ep import checks
from astra_ep.geometry.building import cached_operator
from astra_ep.geometry.projector import Projector, identify
from astra_ep.geometry.stacks import slice_projector
from astra_ep.options import Options, checked_value
from astra_ep.plugin.data import Data
from astra_ep.plugin.settings import Settings, overridden
from astra_ep.plugin.slices import Image, Stack
from astra_ep.priors import Levels


class Job:
    """A reconstruction that reads and writes ASTRA's data objects.

    Scripts store a new sinogram or mask under the same id and run the same algorithm again, so
    a run starts afresh if its input has changed, and otherwise goes on.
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
        self._rows: np.ndarray | None = None
        if dimensions == (3, 3):
            geometries = self._sinogram.geometry(), self._volume.geometry()
            self._projector, self._rows = slice_projector(*geometries)
        elif dimensions == (2, 2):
            self._projector = self._projector_2d(projector_id)
        else:
            raise ValueError(
                f"ProjectionDataId is {dimensions[0]}D and ReconstructionDataId is "
                f"{dimensions[1]}D; both must be 2D, or both 3D."
            )
        self._given: dict[str, Any] = {}
        self._written: int | None = None  # checksum of the image that the last run left
        self.configure(given)

    def configure(self, changes: dict[str, Any]) -> None:
        """Change options and start afresh. After an error nothing has changed."""
        given = overridden(self._given, changes)
        settings = Settings(given)
        options = settings.options()
        self._check_outputs(settings, options)
        self.work = self._start(options)
        self._given, self._settings = given, settings
        self._inputs, self._first_image = self._input_checksums(), _checksum(self._volume)

    def run(self, iterations: int) -> None:
        """Do up to `iterations` more iterations, and write the volumes."""
        new_start = self._written is None and _checksum(self._volume) != self._first_image
        if new_start or self._input_checksums() != self._inputs:
            self.configure({})
        outputs = {"mean": self._volume} | self._settings.outputs
        try:
            self.work.run(iterations, {part: data.array() for part, data in outputs.items()})
        finally:
            self._written = _checksum(self._volume)

    def _start(self, options: Options) -> Image | Stack:
        image = self._volume.array()
        theirs = options.initial is None and _checksum(self._volume) != self._written
        if theirs and np.isfinite(image).all() and image.min() < image.max():
            options = replace(options, initial=image.copy())
        operator = cached_operator(self._projector, options.memory_bytes, options.threads)
        if self._rows is None:
            return Image(self._sinogram.array(), operator, self._algorithm, options)
        return Stack(self._sinogram.array(), self._rows, operator, self._algorithm, options)

    def _projector_2d(self, projector_id: Any) -> Projector:
        if projector_id not in (None, "None"):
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
        return Projector.create(self._sinogram.geometry(), self._volume.geometry(), None)

    def _check_outputs(self, settings: Settings, options: Options) -> None:
        shape, taken = self._volume.array().shape, [self._volume, *settings.inputs]
        for data in settings.outputs.values():
            if data.array().shape != shape:
                raise ValueError(
                    f"{data.name} has shape {data.array().shape}; it needs the "
                    f"reconstruction's, {shape}."
                )
            for other in taken:
                if other.id == data.id:
                    raise ValueError(f"{data.name} is also {other.name}; it needs its own volume.")
            taken.append(data)
        prior = options.pixel_prior or ("binary" if self._algorithm == "EP_BIN" else None)
        if "labels" in settings.outputs and not (prior == "binary" or isinstance(prior, Levels)):
            raise ValueError("LabelsDataId needs grey levels: use EP_BIN with its own pixel prior.")

    def _input_checksums(self) -> list[int]:
        return [_checksum(data) for data in (self._sinogram, *self._settings.inputs)]


def _checksum(data: Data) -> int:
    return zlib.crc32(data.array().data)
