"""What the files of a result hold, whatever their format."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from astra_ep.parts import Part
from astra_ep.units import VoxelSize

#: A result's volumes, by their names in `Result`, `Slice` and the files. Slices are their axis -3.
VOLUMES = {
    "mean": np.float32,
    "std": np.float32,
    "labels": np.int16,
    "probabilities": np.float32,
    "change": np.float32,
    "change_std": np.float32,
}
#: The entries of `about` that have a value for each slice.
OF_EACH_SLICE = ("status", "iterations", "parameters", "notes")
#: Values are per voxel in version 1 of every format, and per length in version 2.
PER_VOXEL, PER_LENGTH = 1, 2


class NoResultError(ValueError):
    """Why a sound file cannot be opened as a result, as a clause."""


@dataclass(frozen=True)
class Contents:
    """Volumes of some `shape`, each a function from a slice's index to its image.

    `about` is JSON. It has `OF_EACH_SLICE`, and may tell the run's ``options``, ``findings``,
    ``rows`` and ``theta``. Without a `value_unit`, values are per voxel. `errors` yields the parts
    of the sampler.
    """

    shape: tuple[int, ...]
    volumes: Mapping[str, Callable[[int], np.ndarray]]
    about: Mapping[str, Any]
    voxel_size: VoxelSize | None = None
    value_unit: str | None = None
    calibration: Mapping[str, Any] = field(default_factory=dict)
    errors: Callable[[], Iterable[Part]] = tuple

    def image(self, name: str, index: int) -> np.ndarray:
        """Return a slice of a volume, in the type that is stored. A NaN pixel has the label -1."""
        image = self.volumes[name](index)
        if name == "labels":
            image = np.where(np.isnan(self.volumes["mean"](index)), -1, image)
        return np.asarray(image, VOLUMES[name])

    def images(self, name: str) -> Iterator[np.ndarray]:
        """Yield the slices of a volume."""
        return (self.image(name, k) for k in range(self.shape[0]))

    def flaws(self) -> dict[str, np.ndarray]:
        """Return the calibration with an array for each name. An outline has several."""
        return {
            f"{name}_{key}".rstrip("_"): np.asarray(each)
            for name, value in self.calibration.items()
            for key, each in (value if isinstance(value, dict) else {"": value}).items()
        }

    def header(self) -> dict[str, Any]:
        """Return all that is no volume. Rings have a value for each pixel, and are left out."""
        header = {"format_version": PER_LENGTH if self.value_unit else PER_VOXEL, "options": {}}
        header |= {"rows": list(range(self.shape[0])), "theta": [], "findings": [], **self.about}
        flaws = {name: each for name, each in sorted(self.flaws().items()) if name != "rings"}
        header |= {"calibration": flaws, "volumes": list(self.volumes)}
        if self.voxel_size:
            header |= {"voxel_size": self.voxel_size.sides, "voxel_unit": self.voxel_size.unit}
        return header | ({"value_unit": self.value_unit} if self.value_unit else {})

    @classmethod
    def of_file(
        cls, header: dict[str, Any], volumes: dict[str, np.ndarray], errors: Iterable[Part] = ()
    ) -> Contents:
        """Undo `header`, for what any release wrote."""
        if (version := header["format_version"]) > PER_LENGTH:
            raise NoResultError(f"it has format version {version}; upgrade astra_ep")
        shape, calibration = volumes["mean"].shape, dict[str, Any]()
        for name, stored in header.get("calibration", {}).items():
            value = np.asarray(stored) if np.ndim(stored) else float(stored)
            if name.startswith("outline_"):
                calibration.setdefault("outline", {})[name.removeprefix("outline_")] = value
            else:
                calibration[name] = value
        about: dict[str, Any] = {"notes": [[]] * shape[0]} | {
            name: header[name]
            for name in (*OF_EACH_SLICE, "options", "findings", "rows", "theta", "dimensions")
            if name in header
        }
        sides: Any = tuple(header.get("voxel_size", ()))
        voxel, unit = VoxelSize(sides, header["voxel_unit"]) if sides else None, "value_unit"
        planes = {name: Planes(volume) for name, volume in volumes.items()}
        return cls(shape, planes, about, voxel, header.get(unit), calibration, lambda: errors)


@dataclass(frozen=True)
class Planes:
    """The slices of an `array` in memory."""

    array: np.ndarray

    def __call__(self, index: int) -> np.ndarray:
        return self.array[..., index, :, :]
