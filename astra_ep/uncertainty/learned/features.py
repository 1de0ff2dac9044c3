"""The network's input. It is free of units."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from astra_ep.operators import Grid
from astra_ep.runtime.sampling import sample_of
from astra_ep.uncertainty.learned import spectra
from astra_ep.uncertainty.learned.evidence import FLAWS, Evidence

LOCAL, OVERALL = 19, 45
DETAIL, PULL, MASK, MOVED, STEPS = 5, 6, 11, 15, 16  # their places among the local features
_LEAST_VARIANCE = 0.02  # of the typical one
_SAMPLE = 2**17  # rays
_HERE = np.s_[1:-1, 1:-1, 1:-1]
_AHEAD = np.s_[2:, 1:-1, 1:-1], np.s_[1:-1, 2:, 1:-1], np.s_[1:-1, 1:-1, 2:]
_BEHIND = np.s_[:-2, 1:-1, 1:-1], np.s_[1:-1, :-2, 1:-1], np.s_[1:-1, 1:-1, :-2]

Window = tuple[slice, slice]  # of slices and rows


class Scene(NamedTuple):
    """A reconstruction as a volume, of which `local` describes one window at a time.

    Its images and variances are in terms of ``unit``.
    """

    evidence: Evidence
    added: np.ndarray | float  # the variance for what lies outside the field of view
    mask: np.ndarray
    starts: np.ndarray  # the number of each row's first pixel, and of all
    image: np.ndarray
    base: np.ndarray  # the standard deviation that the network scales; 0 outside the mask
    invented: np.ndarray  # the part of the image that no ray has measured
    near: np.ndarray  # the point response
    unit: float  # a typical error, as the priors expect it
    typical_gram: float
    overall: np.ndarray

    @classmethod
    def of(cls, evidence: Evidence, added: np.ndarray | float) -> "Scene":
        """Work out what takes the whole image."""
        mask = evidence.mask.reshape(-1, *evidence.mask.shape[-2:])
        some = sample_of(len(evidence.mean), _SAMPLE)
        emphasis = np.sqrt(abs(evidence.mean[some]) + 1e-6 * evidence.grey_scale)

        def typical(values: np.ndarray | float) -> float:
            values = np.broadcast_to(values, evidence.mean.shape)[some]
            return float(np.average(values, weights=emphasis))

        unit = (typical(evidence.correlated) + typical(evidence.unresolved)) ** 0.5
        image = Grid(mask).image(_part(evidence.mean, slice(None), unit))
        base = _part(evidence.correlated + evidence.unresolved, slice(None), unit**2)
        base = Grid(mask).image(np.sqrt(base + np.float32(_LEAST_VARIANCE)))
        near = spectra.near_response(evidence.response, mask.shape)
        near = near.reshape(-1, *near.shape[-2:])
        missing = spectra.unmeasured(near, mask.shape)
        spectrum = fft.rfftn(image, norm="ortho")
        invented = fft.irfftn(missing * spectrum, mask.shape, norm="ortho", overwrite_x=True)
        size = spectra.frequencies(mask.shape)
        solid = max(int(np.count_nonzero(abs(evidence.mean) > 0.1 * evidence.grey_scale)), 10)
        rings = np.digitize(size, [0.04, 0.1, 0.25]).ravel()
        gaps = np.bincount(rings, missing.mean(0).ravel(), 4) / np.bincount(rings, None, 4).clip(1)
        rays = max(int(np.count_nonzero(evidence.residual)), 1)
        overall = [
            np.log(unit / evidence.grey_scale) + 2.5,
            np.log(evidence.pixel_noise / unit),
            np.log(typical(evidence.variance) / unit**2) / 2,
            np.log(invented.std() + 0.01),
            np.log(evidence.relative_noise) / 1.5 + 2.5,
            np.log(evidence.data_dof / rays) + 1,
            np.log(evidence.data_dof / len(evidence.mean)) + 2.3,
            np.log(rays / len(evidence.mean)) + 1,
            np.log(np.clip(max(mask.shape[1:]), 24, 400) / 80),
            np.log(min(len(mask), 32)) / 3,
            np.log(np.clip(evidence.change, 0.1, 3) / 0.1),
            *(3 * gaps - 1),
            3 * missing[:, size < 0.1].mean(1).max() - 1,
            len(evidence.levels) > 0,
            len(evidence.levels) > 2,
            np.ndim(evidence.unresolved) == 0,  # the prior has no model of its error
            *(name in evidence.flaws for name in FLAWS),
            np.log(solid / len(evidence.mean)) + 0.5,
            *_of_spectrum(np.square(abs(spectrum)) * np.float32(2 / solid), missing, mask.shape),
            *_of_residual(evidence.residual, evidence.projected),
        ]
        starts = np.r_[0, np.count_nonzero(mask, 2).cumsum()]
        sizes = unit, typical(evidence.gram), np.clip(np.array(overall, np.float32), -4, 4)
        return cls(evidence, added, mask, starts, image, base, invented, near, *sizes)

    @property
    def whole(self) -> Window:
        """The window that holds all of it."""
        return slice(0, self.mask.shape[0]), slice(0, self.mask.shape[1])

    def pixels(self, window: Window) -> np.ndarray:
        """Return the numbers of a window's pixels."""
        firsts = np.arange(window[0].start, window[0].stop) * self.mask.shape[1]
        ends = (self.starts[firsts + row] for row in (window[1].start, window[1].stop))
        return np.concatenate([np.arange(*span) for span in zip(*ends, strict=True)])

    def added_variance(self, pixels: np.ndarray) -> np.ndarray:
        """Return the variance that comes on top of the network's."""
        return _part(self.added, pixels, self.unit**2)

    def local(self, window: Window) -> np.ndarray:
        """Return (LOCAL, slices, rows, columns) features. The last are steps to the next pixels."""
        evidence, mask, pixels = self.evidence, self.mask[window], self.pixels(window)
        unit, grey = self.unit, np.float32(evidence.grey_scale / self.unit)
        mean, gram = self.image[window][mask], _part(evidence.gram, pixels, self.typical_gram)
        framed, bases = (_framed(each, window) for each in (self.image, self.base))
        slope, detail = (each[mask] for each in _differences(framed))

        def log_ratio(variance: np.ndarray | float, least: float) -> np.ndarray:
            return np.log(_part(variance, pixels, unit**2) + np.float32(least)) / 2

        pull = _part(evidence.force, pixels, self.typical_gram**0.5) / np.sqrt(
            gram + np.float32(1e-3)
        )
        columns = (
            log_ratio(evidence.correlated, 0.003),
            log_ratio(evidence.unresolved, 0.003),
            log_ratio(evidence.variance, 0.003),
            _squashed(4 * mean / grey) - 1,
            _squashed(2 * slope) - 1,
            _squashed(3 * detail),
            _squashed(2 * pull),
            _squashed(2 * mean) / 2 - 1,
            _part(evidence.bound_share, pixels, 1.0),
            np.log(gram + np.float32(0.02)),
            _squashed(self.invented[window][mask]),
            1,
            _between(mean, np.divide(evidence.levels, unit)),
            log_ratio(self.added, 1),
            _squashed(slope * (20 / grey)) - 1,
            _squashed(3 * _part(evidence.moved, pixels, unit) / self.base[window][mask]),
        )
        features = np.zeros((LOCAL, *mask.shape), np.float32)
        for feature, values in zip(features[:STEPS], columns, strict=True):
            feature[mask] = values
        for feature, ahead in zip(features[STEPS:], _AHEAD, strict=True):
            scale = np.sqrt(bases[_HERE] * bases[ahead])
            np.divide(framed[ahead] - framed[_HERE], scale, feature, where=scale > 0)
            feature[:] = _squashed(feature)
        return np.clip(features, -5, 5, out=features)


def _part(values: np.ndarray | float, pixels: np.ndarray | slice, unit: float) -> np.ndarray:
    own = values[pixels] if isinstance(values, np.ndarray) else values
    return np.asarray(own / unit, np.float32)


def _squashed(values: np.ndarray) -> np.ndarray:
    return np.copysign(np.log(1 + abs(values)), values)


def _between(mean: np.ndarray, levels: np.ndarray) -> np.ndarray | float:
    """Return 0 at each grey level, and 2 midway."""
    if len(levels) < 2:
        return 0.0
    return 2 - 4 * abs(np.interp(mean, levels, np.arange(len(levels))) % 1 - 0.5)


def _framed(image: np.ndarray, window: Window) -> np.ndarray:
    """Return a window with one more pixel on each side. The image's ends are repeated."""
    z, y = (
        np.arange(span.start - 1, span.stop + 1).clip(0, n - 1)
        for span, n in zip(window, image.shape, strict=False)
    )
    return np.pad(image[z[:, None], y], ((0, 0), (0, 0), (1, 1)), "edge")


def _differences(framed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's steps within its slice, and its height over its neighbours."""
    above, below, *steps = (
        framed[_HERE] - framed[side]
        for sides in zip(_AHEAD, _BEHIND, strict=True)
        for side in sides
    )
    return np.sqrt(sum(each * each for each in steps) / 2), sum(steps, above + below) / 4


def _of_spectrum(power: np.ndarray, missing: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the unmeasured power from broad to fine: were it like the measured, and as drawn."""
    size = spectra.frequencies(shape)
    rings = np.digitize(size * max(shape[1:]), [0.5, 2.5]) + np.digitize(size, [0.085, 0.17, 0.33])

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(rings.ravel(), values.sum(0).ravel(), 6)[1:]

    alike = summed(power * (1 - missing)) / (summed(1 - missing) + 1e-3) * summed(missing)
    drawn = summed(power * missing**2)
    return np.log(np.r_[alike, alike.sum(), drawn, drawn.sum()] + 1e-3) / 3 + 0.3


def _of_residual(residual: np.ndarray, projected: np.ndarray) -> list[float]:
    """Tell noise from detail that passed for it, which is smooth, sums to zero and spares air."""
    shape = (-1, *residual.shape[-2:]) if residual.ndim > 1 else (1, -1, 1)
    residual, projected = (np.reshape(each, shape) for each in (residual, projected))
    rows = slice(None, None, min(residual.size // _SAMPLE + 1, max(len(residual) // 4, 1)))
    residual, projected = residual[rows].astype(np.float32), projected[rows]
    used = residual != 0
    energy = np.square(residual).sum() + 1e-20
    squares = np.square(residual) * (used.sum() / energy)
    top = np.quantile(abs(projected), 0.99)

    def loudness(chosen: np.ndarray) -> float:
        return float(np.log((squares[chosen & used].sum() + 3) / (np.sum(chosen & used) + 3)))

    shaped = residual.shape[2] >= 8
    found = [
        np.log(energy / max(used.sum(), 1) + 0.01) + 0.5,
        4 * np.log(np.sqrt(squares).sum() / max(used.sum(), 1) / 0.8 + 1e-3),
        2 * (loudness(abs(projected) > 0.5 * top) - loudness(abs(projected) < 0.1 * top)),
        shaped,
    ]
    if not shaped:
        return [*found, 0, 0, 0, 0]
    broad = ndimage.uniform_filter1d(residual, 7, mode="constant")
    return [
        *found,
        4 * (residual[..., 1:] * residual[..., :-1]).sum() / energy,
        4 * (residual[:, 1:] * residual[:, :-1]).sum() / energy,
        np.log(7 * np.square(broad).sum() / energy + 0.02),
        np.log(np.square(residual.sum(2)).sum() / energy + 0.02),
    ]
