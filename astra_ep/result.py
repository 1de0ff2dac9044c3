"""What a reconstruction returns."""

import numbers
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from astra_ep.ep import status as statuses
from astra_ep.ep.step import Record
from astra_ep.uncertainty.labels import filled_share, reconciled, share_std
from astra_ep.uncertainty.sampler import Sampler

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICKLE_VERSION = 2
_DRAWS, _BATCH = 64, 2**21  # for the error of a fraction, and the pixels that are drawn at once


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An image with its error bars.

    Attributes
    ----------
    mean, std : arrays of the image's shape
        The image and each pixel's standard deviation; 0 outside the mask. With
        ``error_bars="none"``, ``std`` is all NaN.
    status : str
        "converged"; "iteration limit"; "collapsed", if the run settled on a nearly flat image
        that takes the data for noise; "diverged"; "no data", for an all-zero sinogram; or
        "incomplete", for a volume in which a slice could not be reconstructed, and is NaN.
    converged : bool
        True for "converged" and "no data".
    notes : tuple of str
        Each choice that was made for the user, in a sentence.
    calibration : dict
        What was learned about the scan, by name, in the data's units.
    ray_weights : array of the sinogram's shape
        Each ray's final weight: its variance was ``noise_std**2`` over this, and 0 left it out.
    iterations : int
        All that were done on this grid, those of trials included.
    parameters : dict
        What was learned, in the data's units. Pass it as ``parameters=`` to hold it fixed.
    history : tuple of Record
        One for each iteration.
    engine : str
    labels : integer array of the image's shape, or None
        For EP_BIN, the index of each pixel's likeliest level in ``parameters["grey_levels"]``.
    probabilities : (levels, *image shape) array, or None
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
    status: str = ""
    notes: tuple[str, ...] = ()
    calibration: dict[str, Any] = field(default_factory=dict)
    ray_weights: np.ndarray | None = None
    _sampler: Sampler | None = None

    def __post_init__(self) -> None:
        if not self.status:
            ran = statuses.CONVERGED if self.iterations else statuses.NO_DATA
            object.__setattr__(self, "status", ran if self.converged else statuses.ITERATION_LIMIT)

    def __repr__(self) -> str:
        outcome = self.status if self.converged else f"NOT converged ({self.status})"
        return f"<Result {self.mean.shape}, {outcome} after {self.iterations} iterations>"

    def __getstate__(self) -> dict[str, Any]:
        # A sampler may hold an engine, with its threads and a large factor.
        return vars(self) | {"_sampler": None, "version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 1 has no status, notes, calibration or ray weights."""
        if (version := state.get("version", 1)) > PICKLE_VERSION:
            raise ValueError(
                f"this Result was pickled in format version {version}, and this astra_ep reads up "
                f"to {PICKLE_VERSION}; upgrade astra_ep"
            )
        Result.__init__(self, **{f.name: state[f.name] for f in fields(self) if f.name in state})

    def samples(self, count: int = 1, seed: int = 0) -> np.ndarray:
        """Draw (count, *image shape) Gaussian images with the reported mean and error bars.

        Their errors are correlated as `region` takes them to be. They may cross the bounds.
        """
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"count: expected a whole number, 1 or more, got {count!r}")
        if not self.std.any():
            return np.repeat(self.mean[None], count, axis=0)
        return self.mean + self._correlations().draw(count, np.random.default_rng(seed))

    def region(self, mask: np.ndarray) -> tuple[float, float]:
        """Return the mean and standard deviation of the average over ``mask != 0``."""
        inside, variance = self._inside(mask), 0.0
        if self.std[inside].any():
            variance = self._correlations().variance_along(inside / inside.sum())
        return float(self.mean[inside].mean()), float(np.sqrt(max(variance, 0)))

    def fraction(self, label: int, mask: np.ndarray | None = None) -> tuple[float, float]:
        """Return the share of the pixels that truly have a label, and its standard deviation.

        It is for EP_BIN, where the share of label 0 within the specimen is its porosity. It counts
        the pixels of ``mask != 0``, or else all that were reconstructed.
        """
        if self.probabilities is None:
            raise ValueError("fraction: it needs the probabilities of EP_BIN, and this has none")
        if not isinstance(label, numbers.Integral) or not 0 <= label < len(self.probabilities):
            most = len(self.probabilities) - 1
            raise ValueError(f"label: expected a whole number from 0 to {most}, got {label!r}")
        inside = self._inside(((self.std != 0) | ~self.std.any()) if mask is None else mask)
        share, free = float(self.probabilities[label][inside].mean()), inside & (self.std != 0)
        if not free.any():
            return share, 0.0
        sampler, rng, std = self._correlations(), np.random.default_rng(0), self.std[free]
        batch = int(np.clip(_BATCH // self.mean.size, 1, _DRAWS))
        batches = (sampler.draw(batch, rng) for _ in range(-(-_DRAWS // batch)))
        errors = (draw[free] / std for draws in batches for draw in draws)
        chances, part = self.probabilities[:, free], free.sum() / inside.sum()
        labelled, levels = float(chances[label].mean()), self.parameters.get("grey_levels")
        filled = labelled if levels is None else filled_share(levels, label, self.mean[free])
        best, spread = reconciled(chances, label, share_std(chances, label, errors), filled)
        return float(share + part * (best - labelled)), float(part * spread)

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the mean, the standard deviation and the convergence.

        Of a volume it shows the three planes through the middle.
        """
        from astra_ep.plots import figure_of

        return figure_of(self.mean, self.std, self.history, self.status)

    def plot_calibration(self) -> "Figure":
        """Return a Matplotlib figure with a panel for each flaw that was learned."""
        from astra_ep.plots import calibration_figure

        return calibration_figure(self.calibration)

    def _inside(self, mask: np.ndarray) -> np.ndarray:
        inside = np.asarray(mask) != 0
        if inside.shape != self.mean.shape or not inside.any():
            raise ValueError(
                f"mask: expected shape {self.mean.shape} and at least one pixel, "
                f"got shape {inside.shape} and {inside.sum()} pixels"
            )
        return inside

    def _correlations(self) -> Sampler:
        if self._sampler is None and np.isnan(self.std).all():
            raise ValueError("error_bars: samples and regions need them, but got 'none'; omit it")
        if self._sampler is None:
            raise ValueError(
                "a Result that was pickled, or made on a cluster, keeps no correlations; use the "
                "original, or omit client"
            )
        return self._sampler
