"""Data that are too strong by a factor."""

from dataclasses import dataclass
from typing import Any

from astra_ep.measurement.flaws import Flaw, Rays


@dataclass(frozen=True)
class Gain(Flaw):
    """A known ``factor`` by which the data exceed the line integrals."""

    factor: float

    def correct(self, rays: Rays) -> Rays:
        return Rays(rays.target / self.factor, rays.weights)

    def calibration(self) -> dict[str, Any]:
        return {"gain": self.factor}
