"""What every flaw of a scan does."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from astra_ep.measurement.sinogram import Sinogram
from astra_ep.notes import Note
from astra_ep.operators.filtered import RayFilter
from astra_ep.runtime.sampling import elementwise

Split = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From data to the image that the posterior would make of them, and the rest. It costs a solve."""


class Rays(NamedTuple):
    """What the projected image should match, and how closely. Both have the data's shape."""

    target: np.ndarray
    weights: np.ndarray  # a ray's variance is the noise's over its weight; 0 leaves it out

    def misfits(self, projected: np.ndarray) -> np.ndarray:
        """Return the size of each ray's residual, as that of a ray of weight one."""
        return elementwise(lambda y, w, fitted: abs(y - fitted) * np.sqrt(w), *self, projected)


class Fit(NamedTuple):
    """How the last image stands to the data."""

    projected: np.ndarray  # in the data's shape
    residual_std: float  # what the noise alone would leave of a ray of weight one
    iteration: int
    sinogram: Sinogram
    residual_share: float = 1.0  # of the noise's variance, that the image leaves in the residual
    image: np.ndarray = np.zeros((1, 1))
    split: Split = lambda data: (np.zeros((1, 1)), np.zeros_like(data))


class Forgiveness(NamedTuple):
    """A filter for the residual, which spares the image what a flaw can explain."""

    filter: RayFilter
    kept: np.ndarray | float = 0.0  # to add to the corrected data, before they are filtered


class Flaw(ABC):
    """An immutable model of one way in which the data depart from line integrals plus noise.

    Flaws form a chain: each gets the rays as the ones before it have corrected them.
    """

    settled = True
    """False keeps the run going."""

    supported = False
    """Whether the image or the air bear it out, beside what it takes off the residual."""

    forgiveness: Forgiveness | None = None

    @property
    def dof(self) -> float:
        """The degrees of freedom that it takes from the residual."""
        return 0.0

    @abstractmethod
    def correct(self, rays: Rays) -> Rays:
        """Return the rays as they would be without the flaw."""

    def learn(self, rays: Rays, fit: Fit) -> "Flaw":
        """Return the flaw as it best explains how the uncorrected rays miss the projected image."""
        return self

    def informed(self, coarse: Sequence["Flaw"], rays_summed: float) -> "Flaw":
        """Return it with what the flaws of a coarse start have learned, on sums of so many rays."""
        return self

    def doubt(self, projected: np.ndarray) -> np.ndarray | None:
        """Return an error that the corrected data may share, at one standard deviation."""
        return None

    def on_detector(self, weights: np.ndarray) -> np.ndarray:
        """Move the weights of corrected rays back to where those were recorded."""
        return weights

    def outlier_count(self) -> int:
        """Return how many rays it has left with less than half their weight, as outliers."""
        return 0

    def calibration(self) -> dict[str, Any]:
        """Return what was learned, by name and in the data's units, for `Result.calibration`."""
        return {}

    def note(self) -> Note | None:
        """Say what was done to the data, if anything."""
        return None
