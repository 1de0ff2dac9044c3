"""A prior on differences fitted to example images, and its file format."""

import os
import tempfile
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from astra_ep.gaussians import Marginal
from astra_ep.operators import Differences, Grid
from astra_ep.priors.base import Prior, Tilted
from astra_ep.priors.mixtures import gaussian_part, mix
from astra_ep.priors.rules import LEAST_WEIGHT

FORMAT_VERSION = 1
_COMPONENTS = 7
_SCALE_RANGE = 300  # the widest component over the narrowest
_EM_STEPS = 30
_MOST_BYTES = 2**31


@dataclass(frozen=True, eq=False)
class FittedPrior(Prior):
    """A mixture of zero-mean Gaussians on each difference, whose weights may vary over the image.

    Make one with `fit` or `load`, and pass it as ``pair_prior``.

    Attributes
    ----------
    scales : (components,) array
        Standard deviations, in the examples' grey units, which must be the reconstruction's.
    weights : (components, rows, columns, 2) array
        Mixing weights for the edge to the right of each pixel and the edge below it. Rows and
        columns are 1 for a prior that is the same everywhere.
    """

    scales: np.ndarray
    weights: np.ndarray

    min_site_precision = 1.0

    @classmethod
    def fit(cls, images: Sequence[np.ndarray], smoothing: float | None = None) -> "FittedPrior":
        """Fit the mixture to example images by EM.

        Parameters
        ----------
        images : (examples, rows, columns) array
            Examples with the reconstruction's pixel size and grey units.
        smoothing : float, optional
            If given, the weights vary over the image, pooled over this many pixels. The examples
            must then be aligned, on the reconstruction's grid.
        """
        if len({np.shape(image) for image in images}) != 1:
            raise ValueError("images: expected one or more examples, all of one shape")
        stack = np.asarray(images, float)
        if stack.ndim != 3 or min(stack.shape[1:]) < 2:
            raise ValueError(f"images: expected (examples, rows, columns), got {stack.shape}")
        if not np.isfinite(stack).all():
            raise ValueError("images: expected finite values, got NaN or infinity")
        if smoothing is not None and not 0 <= smoothing < np.inf:
            raise ValueError(f"smoothing: expected None or pixels, 0 or more, got {smoothing!r}")
        steps = np.stack(
            [np.diff(stack, axis=axis, append=stack.take([-1], axis)) for axis in (2, 1)], axis=-1
        )
        if not steps.any():
            raise ValueError("images: expected some contrast, got constant images")
        scales = abs(steps).max() / 2 * np.geomspace(1 / _SCALE_RANGE, 1, _COMPONENTS)
        widths = scales[:, None, None, None]

        def shares(weights: np.ndarray) -> np.ndarray:
            total = np.zeros((_COMPONENTS, *steps.shape[1:]))
            for example in steps:
                density = weights * np.exp(-((example / widths) ** 2) / 2) / widths
                total += density / density.sum(0)
            return total / len(steps)

        weights = np.full((_COMPONENTS, 1, 1, 2), 1 / _COMPONENTS)
        for _ in range(_EM_STEPS):
            weights = shares(weights).mean((1, 2), keepdims=True) + LEAST_WEIGHT
        if smoothing is not None:
            local = ndimage.gaussian_filter(shares(weights), (0, smoothing, smoothing, 0))
            # The whole image's mixture counts as one more example, for what the others lack.
            count = len(steps) * (1 + smoothing) ** 2
            weights = count * local + weights
        return cls(scales, weights / weights.sum(0))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy archive with no pickle in it, replacing ``path`` only once it is whole."""
        with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
            draft = Path(folder, "prior.npz")
            np.savez(draft, format_version=FORMAT_VERSION, scales=self.scales, weights=self.weights)
            draft.replace(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FittedPrior":
        """Read a file that `save` wrote."""
        problem = f"path: {str(path)!a} is not a prior written by FittedPrior.save"
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
                    raise ValueError("it unpacks to more than 2 GiB")
            with np.load(path, allow_pickle=False) as saved:
                version = int(saved["format_version"])
                if version <= FORMAT_VERSION:
                    scales, weights = saved["scales"].astype(float), saved["weights"].astype(float)
        except (zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{problem} ({error})") from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"path: {str(path)!a} has format version {version}, and this astra_ep reads up to "
                f"{FORMAT_VERSION}; upgrade astra_ep"
            )
        shaped = scales.ndim == 1 and weights.ndim == 4 and weights.shape[::3] == (len(scales), 2)
        if not shaped or not all(((a > 0) & (a < np.inf)).all() for a in (scales, weights)):
            raise ValueError(f"{problem} (its scales and weights are damaged)")
        return cls(scales, weights)

    def on(self, grid: Grid) -> Prior:
        shape = self.weights.shape[1:3]
        if grid.ndim not in (2, 3) or shape not in ((1, 1), grid.shape[-2:]):
            raise ValueError(
                f"pair_prior: it was fitted on {shape} images, but the grid is {grid.shape}; "
                "fit it on this grid, or without smoothing"
            )
        weights = self.weights
        if grid.ndim == 3:  # from slice to slice, it is taken to be as within them
            weights = np.concatenate([weights, weights.mean(-1, keepdims=True)], -1)[:, None]
        weights = np.broadcast_to(
            weights.astype(np.float32 if grid.ndim == 3 else float),
            (len(self.scales), *grid.shape, grid.ndim),
        )
        return FittedPrior(self.scales, np.moveaxis(weights, -1, 1)[:, Differences(grid).present])

    def part(self, variables: slice) -> Prior:
        return FittedPrior(self.scales, self.weights[:, variables])

    def tilt(self, cavity: Marginal) -> Tilted:
        return mix([gaussian_part(cavity, 0.0, scale**2) for scale in self.scales], self.weights)[0]
