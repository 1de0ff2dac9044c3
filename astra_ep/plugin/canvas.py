"""The volumes that an algorithm writes, and that the script may edit between its runs."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from astra_ep.options import Options
from astra_ep.plugin.data import Data

EMPTY_MASK = "The mask (ReconstructionMaskId) is empty, so there is nothing to reconstruct."


class Canvas:
    """The reconstruction, as a stack of planes; 2D data have one.

    It tells the script's edits from EP's own output, which is never an image to start from.
    """

    def __init__(self, volume: Data) -> None:
        self._volume = volume
        self.outputs: dict[str, Data] = {}
        self._written: dict[int, int] = {}  # the checksum of each plane as EP left it

    def start(
        self, index: int, options: Options, warn: Callable[[Warning], None]
    ) -> np.ndarray | None:
        """Return the image to start from: the `initial` option, unless the script has set one."""
        plane, inside = self._plane(self._volume, index), self.inside(options)
        untouched = checksum(plane) == self._written.get(index)
        if untouched or (options.initial is not None and index not in self._written):
            return options.initial
        if not np.isfinite(plane[inside]).all():
            warn(UserWarning("The volume holds NaN or infinity, so EP does not start from it."))
        elif inside.any() and np.ptp(plane[inside]) > 0:
            return np.where(np.isfinite(plane), plane, 0)
        return options.initial

    def state(self, index: int, options: Options) -> int:
        """Return a checksum of the part of a plane that a reconstruction depends on."""
        return checksum(self._plane(self._volume, index)[self.inside(options)])

    def write(self, index: int, found: Any, options: Options) -> None:
        """Fill a plane of each volume from a `Result` or a `Slice`; None stands for an empty mask.

        As in SIRT, pixels outside the mask keep their values, within the bounds.
        """
        image, inside = self._plane(self._volume, index), self.inside(options)
        for limit, clamp in zip(options.bounds or (), (np.maximum, np.minimum), strict=False):
            if limit is not None:
                image[:] = clamp(image.ravel(), np.ravel(limit)).reshape(image.shape)
        for part, data in {"mean": self._volume, **self.outputs}.items():
            values = getattr(found, part, None)
            outside = image if part == "mean" else 0
            self._plane(data, index)[:] = np.where(
                inside, np.nan if values is None else values, outside
            )
        self._written[index] = checksum(image)

    def inside(self, options: Options) -> np.ndarray:
        """Return the pixels of a plane that its mask keeps."""
        shape = self._volume.array().shape[-2:]
        if options.mask is None:
            return np.ones(shape, bool)
        if options.mask.shape not in (shape, (shape[0] * shape[1],)):
            raise ValueError(f"mask has shape {options.mask.shape}; it needs {shape}.")
        return options.mask.reshape(shape) != 0

    def plane(self, index: int) -> np.ndarray:
        """Return a view of a plane of the reconstruction."""
        return self._plane(self._volume, index)

    @staticmethod
    def _plane(data: Data, index: int) -> np.ndarray:
        array = data.array()
        return array if array.ndim == 2 else array[index]


def checksum(values: np.ndarray) -> int:
    """Return a number that changes with an array's values."""
    return zlib.crc32(np.ascontiguousarray(values).data)
