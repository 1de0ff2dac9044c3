"""What a reconstruction returns."""

import numbers
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from astra_ep.engines.base import Engine
from astra_ep.loop import status
from astra_ep.loop.step import Record, Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Joint:
    """The correlations of the Gaussian posterior, stretched, plus the independent detail."""

    engine: Engine
    solution: Solution
    stretch: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return (count, rows, columns) deviations from the mean."""
        draws = self.engine.sample(self.solution.gaussian, self.solution.posterior, count, rng)
        detail = np.sqrt(self.solution.detail) * rng.standard_normal(draws.shape[::-1])
        return np.moveaxis(self.engine.grid.image(self.stretch[:, None] * draws + detail.T), -1, 0)

    def variance_along(self, image: np.ndarray) -> float:
        """Return the variance of ``sum(image * x)``."""
        vector, solution = image[self.engine.grid.mask], self.solution
        smooth = self.engine.variance_along(
            solution.gaussian, solution.posterior, self.stretch * vector
        )
        return smooth + float((solution.detail * vector**2).sum())


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An image with its error bars.

    Attributes
    ----------
    mean, std : (rows, columns) arrays
        The image and each pixel's standard deviation; 0 outside the mask.
    converged : bool
        False if the run stopped before the image had settled.
    iterations : int
    parameters : dict
        What was learned, in the data's units. Pass it as ``parameters=`` to hold it fixed.
    history : tuple of Record
        One for each iteration.
    engine : str
    labels : (rows, columns) integer array or None
        For EP_BIN, the index of each pixel's likeliest level in ``parameters["grey_levels"]``.
    probabilities : (levels, rows, columns) array or None
        For EP_BIN, the probability of each label.
    """

    mean: np.ndarray
    std: np.ndarray
    converged: bool
    iterations: int
    parameters: dict[str, Any]
    history: tuple[Record, ...]
    engine: str
    labels: np.ndarray | None = None
    probabilities: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    _joint: Joint | None = field(default=None)

    @property
    def status(self) -> str:
        """How the run ended."""
        if not self.history:
            return status.NO_DATA
        return status.CONVERGED if self.converged else status.ITERATION_LIMIT

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        return f"<Result {self.mean.shape}, {outcome} after {self.iterations} iterations>"

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_joint": None}  # the engine holds threads and a large factor

    def samples(self, count: int = 1, seed: int = 0) -> np.ndarray:
        """Draw (count, rows, columns) images from the Gaussian posterior.

        They have the reported mean and standard deviation, and so may cross the bounds.
        """
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"count: expected a whole number, 1 or more, got {count!r}")
        if not self.std.any():
            return np.repeat(self.mean[None], count, axis=0)
        return self.mean + self._correlations().draw(count, np.random.default_rng(seed))

    def region(self, mask: np.ndarray) -> tuple[float, float]:
        """Return the mean and standard deviation of the average over ``mask != 0``."""
        inside = np.asarray(mask) != 0
        if inside.shape != self.mean.shape or not inside.any():
            raise ValueError(
                f"mask: expected shape {self.mean.shape} and at least one pixel, "
                f"got shape {inside.shape} and {inside.sum()} pixels"
            )
        variance = 0.0
        if self.std[inside].any():
            variance = self._correlations().variance_along(inside / inside.sum())
        return float(self.mean[inside].mean()), float(np.sqrt(max(variance, 0)))

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the mean, the standard deviation and the convergence."""
        from matplotlib import pyplot

        figure, axes = pyplot.subplots(1, 3, figsize=(13, 4), layout="constrained")
        panels = (("mean", self.mean, "gray"), ("standard deviation", self.std, "magma"))
        for axis, (title, image, colours) in zip(axes, panels, strict=False):
            figure.colorbar(axis.imshow(image, cmap=colours), ax=axis)
            axis.set(title=title, xticks=[], yticks=[])
        later = self.history[1:]
        axes[2].semilogy([r.iteration for r in later], [r.change for r in later], marker=".")
        title = "converged" if self.converged else "not converged"
        axes[2].set(title=title, xlabel="iteration", ylabel="change")
        return figure

    def _correlations(self) -> Joint:
        if self._joint is None:
            raise ValueError("a pickled Result keeps no correlations; use the original")
        return self._joint
