"""Lengths."""

from typing import NamedTuple

#: The units by the names that outputs store.
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "angstrom": 1e-10, "pm": 1e-12}
#: Their full names, as OME spells them.
NAMES = {"m": "meter", "cm": "centimeter", "mm": "millimeter", "um": "micrometer"}
NAMES |= {"nm": "nanometer", "angstrom": "angstrom", "pm": "picometer"}


def converted(length: float, unit: str, into: str) -> float:
    """Return a length in another unit, or as it is if it has none."""
    return length * (METRES[unit or into] / METRES[into])


class VoxelSize(NamedTuple):
    """The distances between slices, rows and columns. An unknown `unit` is empty."""

    sides: tuple[float, float, float]
    unit: str

    @property
    def inverse_unit(self) -> str:
        """The unit of an attenuation per length."""
        return f"1/{self.unit or 'unit of voxel_size'}"

    def within(self, unit: str) -> list[float]:
        """Return the sides in another unit, or as they are if they have none."""
        return [converted(side, self.unit, unit) for side in self.sides]

    def __str__(self) -> str:
        return f"{' x '.join(f'{side:.6g}' for side in self.sides)} {self.unit}".strip()
