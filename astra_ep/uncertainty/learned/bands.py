"""The errors' correlations: stationary fields, fine to broad, with loadings at each pixel.

Within a slice, a field's covariance is the difference of two Gaussians, or one Gaussian. From slice
to slice it is a first-order autoregression. The last field's loading has the sign of the image's
detail, so it raises or lowers the contrast of all edges together.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from astra_ep.uncertainty.learned import spectra

BANDS = 6
BROADEST = 4  # its place among them
_FINEST, _WIDEST = 0.7, 1 / 6  # in pixels, and over the image's width
_MEASURED = 0.1  # the error's power at a measured frequency, over that at an unmeasured one


def band_edges(shape: tuple[int, ...]) -> list[tuple[float, float]]:
    """Return the widths of each band's two Gaussians. An infinite one adds nothing."""
    edges = [0.0, *np.geomspace(_FINEST, max(_WIDEST * max(shape[-2:]), 4), BROADEST), np.inf]
    return [*itertools.pairwise(edges), (edges[-2], np.inf)]


def loadings(outputs: Any, detail: Any, library: Any = np) -> Any:
    """Return (BANDS, ...) loadings whose squares sum to one, from the network's outputs."""
    sizes = library.exp(3 * library.tanh(outputs / 3))
    signed = library.concatenate([sizes[:-1], sizes[-1:] * library.tanh(detail)])
    return signed / library.sqrt((signed * signed).sum(0))


def persistence(logits: Any, exp: Callable[[Any], Any] = np.exp) -> Any:
    """Return each band's correlation from one slice to the next."""
    return 1.5 / (1 + exp(-logits)) - 0.502


@dataclass(frozen=True, eq=False)
class Bands:
    """Errors with these standard deviations, as (slices, rows, columns).

    ``shares`` are the loadings, scaled to whole numbers. ``near`` is the rays' point response
    within a slice: each band's power lies mostly at the frequencies that it leaves unmeasured.
    """

    std: np.ndarray
    shares: np.ndarray
    persistence: np.ndarray
    near: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return (count, slices, rows, columns) errors."""
        draws = np.zeros((count, *self.std.shape), np.float32)
        for loading, power, following in self._bands(slice(None)):
            root, fresh = np.sqrt(power), np.sqrt(1 - following**2)
            for draw in draws:
                field = np.zeros_like(draw[0])
                for z in range(len(draw)):
                    new = self._filtered(rng.standard_normal(self._padded, np.float32), root)
                    field = following * field + fresh * new if z else new
                    draw[z] += loading[z] * field
        return draws

    def covariance_with(self, weights: np.ndarray) -> np.ndarray:
        """Return each voxel's covariance with a weighted sum, in the slices that the sum spans."""
        out, used = np.zeros(self.std.shape, np.float32), np.flatnonzero(weights.any((1, 2)))
        slices = slice(used[0], used[-1] + 1) if len(used) else slice(0)
        for loading, power, following in self._bands(slices):
            spread = np.empty_like(loading)
            for plane, own, given in zip(spread, loading, weights[slices], strict=True):
                plane[:] = self._filtered(own * given, power)
            above = spread.copy()
            for z in range(1, len(spread)):
                spread[z] += following * spread[z - 1]
                above[-1 - z] += following * above[-z]
            spread[:-1] += following * above[1:]
            out[slices] += loading * spread
        return out

    def _filtered(self, plane: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        filtered = fft.irfft2(spectrum * fft.rfft2(plane, self._padded), self._padded)
        return filtered[: self.std.shape[1], : self.std.shape[2]]

    def _bands(self, slices: slice) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Yield each band's standard deviations, spectrum and persistence."""
        shares = self.shares[:, slices]
        lengths = np.sqrt(sum(np.square(share, dtype=np.float32) for share in shares))
        scale = self.std[slices] / np.maximum(lengths, 1)
        for share, power, following in zip(shares, self._powers, self.persistence, strict=True):
            yield share * scale, power, float(following)

    @functools.cached_property
    def _padded(self) -> tuple[int, ...]:
        """Wide enough that opposite sides of the image are not each other's neighbours."""
        margin = int(3.5 * band_edges(self.std.shape)[BROADEST][0])
        return tuple(
            2 * fft.next_fast_len((n + margin + 1) // 2, True) for n in self.std.shape[-2:]
        )

    @functools.cached_property
    def _powers(self) -> list[np.ndarray]:
        """Each band's spectrum, for a variance of one."""
        padded = self._padded
        rings = np.rint(spectra.frequencies(padded) * min(padded)).astype(int)
        weights = spectra.unmeasured(self.near, padded) + _MEASURED
        weights /= (
            np.bincount(rings.ravel(), weights.ravel()) / np.bincount(rings.ravel()).clip(1)
        )[rings]

        def blur(width: float) -> np.ndarray | float:
            if np.isinf(width):
                return 0.0
            down, across = (spectra.gaussian(width, fft.fftfreq(n, 1 / n)) for n in padded)
            return np.outer(fft.fft(down).real, fft.rfft(across).real)

        edges = band_edges(self.std.shape)
        powers = (np.clip(blur(fine) - blur(broad), 0, None) * weights for fine, broad in edges)
        return [(power / fft.irfft2(power, padded)[0, 0]).astype(np.float32) for power in powers]


@dataclass(frozen=True, eq=False)
class BandSampler:
    """The bands' errors, given that their sum over the ``seen`` voxels has a ``sum_std``.

    Every view weighs the whole object, so that sum is known far better than the bands can tell.
    Holding it takes next to nothing from each voxel's variance.
    """

    shape: tuple[int, ...]
    bands: Bands
    seen: np.ndarray
    sum_std: float
    unit: float  # of that and of the bands

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        draws, (following, variance) = self.bands.draw(count, rng), self._with_sum
        excess = 1 - min(self.sum_std / variance**0.5, 1)
        for draw in draws:
            draw -= np.float32(excess * draw[self.seen].sum(dtype=float) / variance) * following
        return self.unit * draws.reshape(count, *self.shape)

    def variance_along(self, image: np.ndarray) -> float:
        weights = np.asarray(image, np.float32).reshape(self.seen.shape)
        following, variance = self._with_sum
        own, shared = (
            (weights * each).sum(dtype=float)
            for each in (self.bands.covariance_with(weights), following)
        )
        apart = max(own - shared**2 / variance, 0)
        along = (shared / variance) ** 2 * min(self.sum_std**2, variance)
        return float(apart + along) * self.unit**2

    @functools.cached_property
    def _with_sum(self) -> tuple[np.ndarray, float]:
        """Each voxel's covariance with the sum, and the sum's variance."""
        following = self.bands.covariance_with(self.seen)
        return following, float(following[self.seen].sum(dtype=float)) or 1.0
