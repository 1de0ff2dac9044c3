"""ASTRA's data objects, and the volumes among them that an algorithm writes."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import astra
import numpy as np

from astra_ep import checks
from astra_ep.checks import checked_value
from astra_ep.options import Options

_data_id = checks.integer(0, "an id from astra.data2d.create or data3d.create")


@dataclass(frozen=True)
class Data:
    """The id of 2D or 3D data, by the setting that gave it. Each use looks the data up afresh."""

    name: str
    id: int
    kind: str

    @classmethod
    def create(cls, name: str, value: Any, kind: str) -> Data:
        """Check that `value` is the id of data of this kind, "-vol" or "-sino"."""
        data = cls(name, checked_value(name, _data_id, value), kind)
        found = "-vol" if "GridColCount" in data.geometry() else "-sino"
        if found != kind:
            raise ValueError(f"{name} must be the id of '{kind}' data, but {data.id} is '{found}'.")
        return data

    def geometry(self) -> dict[str, Any]:
        """Return the data's geometry."""
        return self._ask("get_geometry")

    def array(self) -> np.ndarray:
        """Return a view of ASTRA's memory, which is valid until the data are deleted."""
        return self._ask("get_shared")

    def plane(self, index: int) -> np.ndarray:
        """Return a view of one plane; 2D data have one."""
        array = self.array()
        return array if array.ndim == 2 else array[index]

    def _ask(self, question: str) -> Any:
        for module in (astra.data2d, astra.data3d):
            try:
                return getattr(module, question)(self.id)
            except astra.log.AstraError:
                continue
        raise ValueError(
            f"{self.name} is {self.id}, which is not the id of ASTRA data in main memory. "
            "Was it deleted?"
        )


class Canvas:
    """The reconstruction, as a stack of planes that the script may edit between runs.

    It tells the script's edits from EP's own output, which is never an image to start from.
    """

    def __init__(self, volume: Data) -> None:
        self.volume = volume
        self.outputs: dict[str, Data] = {}
        self._written: dict[int, int] = {}  # the checksum of each plane as EP left it

    def start(
        self, index: int, options: Options, warn: Callable[[Warning], None]
    ) -> np.ndarray | None:
        """Return the image to start from: the `initial` option, unless the script has set one."""
        plane, inside = self.volume.plane(index), self.inside(options)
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
        return checksum(self.volume.plane(index)[self.inside(options)])

    def write(self, index: int, found: Any, options: Options) -> None:
        """Fill a plane of each volume from a `Result` or a `Slice`; None stands for an empty mask.

        As in SIRT, pixels outside the mask keep their values, within the bounds.
        """
        image, inside = self.volume.plane(index), self.inside(options)
        for limit, clamp in zip(options.bounds or (), (np.maximum, np.minimum), strict=False):
            if limit is not None:
                image[:] = clamp(image.ravel(), np.ravel(limit)).reshape(image.shape)
        for part, data in {"mean": self.volume, **self.outputs}.items():
            values = getattr(found, part, None)
            outside = image if part == "mean" else 0
            data.plane(index)[:] = np.where(inside, np.nan if values is None else values, outside)
        self._written[index] = checksum(image)

    def inside(self, options: Options) -> np.ndarray:
        """Return the pixels of a plane that its mask keeps."""
        shape = self.volume.array().shape[-2:]
        if options.mask is None:
            return np.ones(shape, bool)
        return checks.shaped("mask", options.mask, shape) != 0


def checksum(values: np.ndarray) -> int:
    """Return a number that changes with an array's values."""
    return zlib.crc32(np.ascontiguousarray(values).data)
