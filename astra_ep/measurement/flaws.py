"""What every flaw of a scan does."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from astra_ep.measurement.sinogram import Sinogram
from astra_ep.notes import Note


class Rays(NamedTuple):
    """What the projected image should match, and how closely. Both have the data's shape."""

    target: np.ndarray
    weights: np.ndarray  # a ray's variance is the noise's over its weight; 0 leaves it out


class Fit(NamedTuple):
    """How the last image stands to the data."""

    projected: np.ndarray  # in the data's shape
    residual_std: float  # what the noise alone would leave of a ray of weight one
    iteration: int
    sinogram: Sinogram


class Flaw(ABC):
    """An immutable model of one way in which the data depart from line integrals plus noise.

    Flaws form a chain: each gets the rays as the ones before it have corrected them.
    """

    @abstractmethod
    def correct(self, rays: Rays) -> Rays:
        """Return the rays as they would be without the flaw."""

    def learn(self, rays: Rays, fit: Fit) -> "Flaw":
        """Return the flaw as it best explains how the uncorrected rays miss the projected image."""
        return self

    def calibration(self) -> dict[str, Any]:
        """Return what was learned, by name and in the data's units, for `Result.calibration`."""
        return {}

    def note(self) -> Note | None:
        """Say what was done to the data, if anything."""
        return None
