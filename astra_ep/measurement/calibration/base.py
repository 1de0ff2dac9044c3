"""What the flaws of an instrument have in common. Their arrays are (rows, views, columns)."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from astra_ep.measurement.flaws import Flaw, Rays


def by_view(*factors: np.ndarray) -> np.ndarray:
    """Return each view's sum of a product."""
    return np.asarray(np.einsum(",".join(["rvc"] * len(factors)) + "->rv", *factors).sum(0, float))


class Residual(NamedTuple):
    """How the corrected data miss the projected image."""

    values: np.ndarray
    weights: np.ndarray  # with those of outliers lowered
    projected: np.ndarray
    std: float  # of the noise on a ray of weight one
    top: float  # a high value of the data

    def along(self, pattern: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Return how much of a pattern each view's residual holds, and its standard error."""
        pattern = np.broadcast_to(np.asarray(pattern, self.values.dtype), self.values.shape)
        energy, held = (by_view(self.weights, pattern, each) for each in (pattern, self.values))
        return held / (energy + 1e-300), self.std / (energy + 1e-300) ** 0.5

    @property
    def rays(self) -> Rays:
        """The corrected data."""
        return Rays(self.projected + self.values, self.weights)

    @property
    def live(self) -> np.ndarray:
        """The views that have rays in use."""
        return np.asarray(self.weights.any((0, 2)))


class Pattern(NamedTuple):
    """A direction in which a flaw can move the data, by one step for all views or one for each.

    The steps of each view are kept orthogonal to the columns of ``gauge``, (views, count). Patterns
    of one flaw meet that condition together.
    """

    values: np.ndarray
    gauge: np.ndarray | None = None  # None: one step for all views
    expected: float = np.inf  # a step's size, before the data are seen


class Instrument(Flaw):
    """A flaw with few parameters. Those that have patterns move by steps of Gauss and Newton."""

    name: str

    def patterns(self, projected: np.ndarray, gain: np.ndarray | float) -> list[Pattern]:
        """Return what a unit step of each parameter takes off the corrected data.

        ``gain`` is the factor by which the corrected data follow the recorded ones.
        """
        return []

    def moved(self, steps: Iterator[np.ndarray]) -> "Instrument":
        """Return the flaw after a step for each pattern, which it takes from ``steps``."""
        return self

    @abstractmethod
    def matters(self, residual: Residual) -> bool:
        """Return whether it has come out clearly larger than a flawless scan would make it."""

    @abstractmethod
    def refined(self, rays_summed: float) -> "Instrument":
        """Return it for a detector twice as fine, so many of whose rays made one of this."""

    @abstractmethod
    def clause(self) -> str:
        """Say what was found."""


def stands_out(values: np.ndarray, errors: np.ndarray, least: float) -> bool:
    """Return whether one value for each view is well above its error, and above ``least``."""
    precisions = np.minimum(errors**-2.0, np.median(errors) ** -2.0)
    size = np.sqrt(np.average(values**2, weights=precisions))
    return bool(
        np.sqrt(np.mean(values**2 * precisions)) > 2 + 3 / len(values) ** 0.5 and size > least
    )
