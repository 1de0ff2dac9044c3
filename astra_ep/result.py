"""What a reconstruction returns."""

import numbers
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from astra_ep import checks, plots
from astra_ep.display import as_html
from astra_ep.ep import status as statuses
from astra_ep.ep.step import Record
from astra_ep.outputs.contents import VOLUMES, Contents, Planes
from astra_ep.outputs.files import Output
from astra_ep.parts import NO_CORRELATIONS, Joined, Part
from astra_ep.uncertainty.contrast import Correction
from astra_ep.uncertainty.labels import filled_share, reconciled, share_terms
from astra_ep.uncertainty.sampler import JointErrors
from astra_ep.units import VoxelSize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICKLE_VERSION = 2
_CURRIE = 2 * 1.645  # standard deviations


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
    change, change_std : arrays of the image's shape, or None
        With a ``reference``, the image less that as we aligned it, and the standard deviation.
    voxel_size : VoxelSize or None
        Its ``sides`` and their ``unit``, if a scan or a file tells them.
    value_unit : str or None
        Such as "1/mm". Without one, values are per voxel, or per length of the operator's geometry.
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
    change: np.ndarray | None = None
    change_std: np.ndarray | None = None
    voxel_size: VoxelSize | None = None
    value_unit: str | None = None
    _sampler: JointErrors | None = None
    _about: dict[str, Any] = field(default_factory=dict)  # for `Contents.about`
    _inputs: tuple[Path, ...] = ()  # the files that it was made from

    def __post_init__(self) -> None:
        if not self.status:
            ran = statuses.CONVERGED if self.iterations else statuses.NO_DATA
            object.__setattr__(self, "status", ran if self.converged else statuses.ITERATION_LIMIT)

    def __repr__(self) -> str:
        outcome = self.status if self.converged else f"NOT converged ({self.status})"
        return f"<Result {self.mean.shape}, {outcome} after {self.iterations} iterations>"

    def _repr_html_(self) -> str:
        std = self.std[np.isfinite(self.std) & (self.std > 0)]
        facts = {
            "shape": " x ".join(map(str, self.mean.shape)),
            "status": f"{self.status}, after {self.iterations} iterations",
            "voxel size": self.voxel_size,
            "values in": self.value_unit,
            "mean error bar": f"{std.mean():.3g}" if std.size else None,
        }
        return as_html("Result", facts, self.notes)

    @property
    def volumes(self) -> dict[str, np.ndarray]:
        """Those of its arrays that have a value for each pixel, by name."""
        return {name: each for name in VOLUMES if (each := getattr(self, name)) is not None}

    def __getstate__(self) -> dict[str, Any]:
        # A sampler may hold an engine, with its threads and a large factor.
        return vars(self) | {"_sampler": None, "_inputs": (), "version": PICKLE_VERSION}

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
        """Return the estimate and the standard deviation of the average over ``mask != 0``.

        Neither trusts the prior about the region's own contrast. So a crack that the image has
        faded gets its depth back, and the estimate may differ from the average of ``mean``.
        """
        inside = self._inside(mask)
        average, count = float(self.mean[inside].mean(dtype=float)), int(inside.sum())
        if np.isnan(average):
            return np.nan, np.nan
        if not self.std[inside].any():
            return average, 0.0
        sampler = self._correlations()
        shift, variance, _ = sampler.correction(inside) or Correction()
        variance = variance / count**2 + max(sampler.variance_along(inside / count), 0)
        return average + shift / count, float(np.sqrt(variance))

    def detection_limit(self, mask: np.ndarray) -> float:
        """Return the least contrast that this scan would have shown in the shape of ``mask != 0``.

        A feature with that contrast is found 95 times in 100, by a test that raises a false alarm
        5 times in 100 (Currie, 1968). It is infinite for a shape that no ray can see.
        """
        inside = self._inside(mask)
        if np.isnan(self.mean[inside]).any():
            return np.nan
        if not self.std[inside].any():  # it was masked, or its sinogram is all zeros
            return np.inf
        if (found := self._correlations().correction(inside, True)) is None:
            raise ValueError("detection_limit: it needs the default priors and error bars")
        return float(_CURRIE / found.precision**0.5) if found.precision else np.inf

    def fraction(
        self,
        label: int | None = None,
        mask: np.ndarray | None = None,
        *,
        below: float | None = None,
    ) -> tuple[float, float]:
        """Return the share of the pixels that truly lie ``below`` a value, and its deviation.

        For EP_BIN it may be the share of a ``label`` instead: that of 0 within the specimen is its
        porosity. It counts the pixels of ``mask != 0``, or else all that have an error bar, which
        leaves out masked pixels and a volume's slices of all zeros.
        """
        if (label is None) == (below is None):
            raise ValueError("fraction: expected either a label or below=, a grey value")
        if mask is None:
            mask = ((self.std != 0) | ~self.std.any()) & np.isfinite(self.mean)
        if below is not None:
            level = checks.checked_value("below", checks.number("a number", np.isfinite), below)
            return self._share_below(level, self._inside(mask))
        if self.probabilities is None:
            raise ValueError(
                "fraction: it needs the probabilities of EP_BIN for a label; give below="
            )
        if not isinstance(label, numbers.Integral) or not 0 <= label < len(self.probabilities):
            most = len(self.probabilities) - 1
            raise ValueError(f"label: expected a whole number from 0 to {most}, got {label!r}")
        inside = self._inside(mask)
        share, free = float(self.probabilities[label][inside].mean()), inside & (self.std != 0)
        if not free.any():
            return share, 0.0
        chances, part = self.probabilities[:, free], free.sum() / inside.sum()
        labelled, levels = float(chances[label].mean()), self.parameters.get("grey_levels")
        filled = labelled if levels is None else filled_share(levels, label, self.mean[free])
        under = chances[:label].sum(0, dtype=float)
        std = self._share_std(free, under, under + chances[label])
        std = np.hypot(
            std,
            self._correlations().level_doubt * (1 - chances[0].mean() if not label else labelled),
        )
        best, spread = reconciled(chances, label, std, filled)
        return float(share + part * (best - labelled)), float(part * spread)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write it as the command would: HDF5, TIFF, MRC or OME-Zarr, by the suffix.

        Only HDF5 keeps what `samples`, `region` and `fraction` need. `astra_ep.load` opens all.
        """
        if self.mean.ndim not in (2, 3):
            raise ValueError(f"save: expected a slice or a volume, got shape {self.mean.shape}")
        with Output(Path(path), self.volumes, self._inputs, overwrite) as output:
            output.write(self._contents())

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the mean and the standard deviation, with a scale bar.

        Of a volume it shows three orthogonal cuts.
        """
        return plots.figure_of(self._contents())

    def plot_calibration(self) -> "Figure":
        """Return a Matplotlib figure with a panel for each flaw that was learned."""
        return plots.calibration_figure(self.calibration)

    def _contents(self) -> Contents:
        shape = (1, 1, *self.mean.shape)[-2:]
        shape = self.mean.size // (shape[0] * shape[1]), *shape
        names = {statuses.ITERATION_LIMIT: "unconverged", statuses.NO_DATA: statuses.CONVERGED}
        own = {"status": names.get(self.status, self.status), "iterations": self.iterations}
        own |= {"parameters": self.parameters, "notes": self.notes}
        about = {name: [value] * shape[0] for name, value in own.items()} | self._about
        volumes = {
            name: Planes(each.reshape(*each.shape[: -self.mean.ndim], *shape))
            for name, each in self.volumes.items()
        }
        parts: tuple[Part, ...] = ()
        if isinstance(self._sampler, Joined) and self._sampler.factor == 1:
            parts = self._sampler.parts
        elif self._sampler:
            parts = (Part(self._sampler, self.mean.shape, (0, 0, 0), tuple(range(shape[0]))),)
        about["dimensions"], units = self.mean.ndim, (self.voxel_size, self.value_unit)
        return Contents(shape, volumes, about, *units, self.calibration, lambda: parts)

    def _share_below(self, level: float, inside: np.ndarray) -> tuple[float, float]:
        """Blurring the image by its error bars moves the share, which counts as doubt too."""
        mean = self.mean[inside]
        if np.isnan(mean).any():
            return np.nan, np.nan
        counted = float(np.mean(mean < level))
        if not (free := inside & (self.std != 0)).any():
            return counted, 0.0
        chances, part = (
            special.ndtr((level - self.mean[free]) / self.std[free]),
            free.sum() / inside.sum(),
        )
        excess = part * float(chances.mean(dtype=float) - np.mean(self.mean[free] < level))
        spread = part * self._share_std(free, 0 * chances, chances)
        return float(counted + excess / 2), float(np.hypot(spread, excess))

    def _share_std(self, free: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
        """Return that of the share of some pixels whose errors lie between these quantiles."""
        slopes, rest = share_terms(low, high)
        weights = np.zeros(self.mean.shape, np.float32)
        weights[free] = slopes / self.std[free]
        return float(np.sqrt(max(self._correlations().variance_along(weights), 0) + rest))

    def _inside(self, mask: np.ndarray) -> np.ndarray:
        inside = np.asarray(mask) != 0
        if inside.shape != self.mean.shape or not inside.any():
            raise ValueError(
                f"mask: expected shape {self.mean.shape} and at least one pixel, "
                f"got shape {inside.shape} and {inside.sum()} pixels"
            )
        return inside

    def _correlations(self) -> JointErrors:
        if self._sampler is None and np.isnan(self.std).all():
            raise ValueError("error_bars: samples and regions need them, but got 'none'; omit it")
        if self._sampler is None:
            raise ValueError(NO_CORRELATIONS)
        return self._sampler
