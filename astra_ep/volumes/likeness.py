"""Which neighbouring slices of a stack are alike, judged from their sinograms alone."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

_WIDTHS = (1.5, 3.0, 6.0)  # detector columns, over which the slopes of a sinogram are taken
_CLEAR = 4  # times the noise's energy; noise that is not white must not pass for a signal
_FAINT = 1e-3  # of the stronger slices' energy: less is air, with its rings and stains
_ALIKE = 0.3  # the least correlation of two slices; from there on, generated ones gain by joining
_FADE = 0.1  # of the stronger one's energy: the weaker one counts as no less
_RAYS, _LEAST_VIEWS = 2**14, 24  # that are compared, of each sinogram
_NOISE_RATIO = 3  # beyond which two slices cannot share one noise level


class _Slopes(NamedTuple):
    """A sinogram's slopes along the detector: (widths, views, columns), and its sizes."""

    values: np.ndarray
    usable: np.ndarray
    noise_std: float
    signal: float


class _Pair(NamedTuple):
    """Two neighbours. The kinds of energy are the slopes', with and without their mean view."""

    own: np.ndarray  # (slices, kinds, widths), less the noise's
    shared: np.ndarray  # (kinds, widths)
    noise: np.ndarray  # (slices, 1, widths)
    same_noise: bool


def alike_links(sinograms: Iterable[np.ndarray]) -> list[bool]:
    """Return whether to join each slice with the next. Rays that are not finite are ignored."""
    pairs = [_compared(a, b) for a, b in itertools.pairwise(map(_slopes, sinograms))]
    if not pairs:
        return []
    energies = np.sort([pair.own.max(0)[0] for pair in pairs], axis=0)
    floor = _FAINT * energies[-min(max(3, len(pairs) // 10), len(pairs))]
    clear = np.array([pair.own > np.maximum(_CLEAR * pair.noise, floor) for pair in pairs])
    alike = [
        pair.same_noise and _agree(pair, seen.any(0))
        for pair, seen in zip(pairs, clear, strict=True)
    ]
    # Air may join the end of an object, whose face is then one more edge.
    links, padded, air = list(alike), [False, *alike, False], clear.sum((2, 3)) == 0
    for k, pair in enumerate(pairs):
        links[k] |= pair.same_noise and bool(
            (air[k, 0] and padded[k + 2]) or (air[k, 1] and padded[k])
        )
    return links


def _agree(pair: _Pair, clear: np.ndarray) -> bool:
    """Judge each kind of energy at the finest width at which either slice shows it clearly."""
    own = np.maximum(pair.own, _FADE * pair.own.max(0))
    return all(
        pair.shared[kind, width] >= _ALIKE * np.sqrt(own[:, kind, width].prod())
        for kind, seen in enumerate(clear)
        for width in np.flatnonzero(seen)[:1]
    )


def _compared(a: _Slopes, b: _Slopes) -> _Pair:
    both = a.usable & b.usable
    kinds = []
    for values in (a.values * both, b.values * both):
        usual = values.sum(1, keepdims=True) / both.sum(0).clip(1)
        kinds.append(np.array([values, (values - usual) * both]) / np.sqrt(both.mean() or 1))
    noise = np.multiply.outer([[a.noise_std**2], [b.noise_std**2]], _noise_energies())
    own = np.array([np.square(each).mean((2, 3)) for each in kinds]) - noise
    quiet, loud = sorted(each.noise_std + 0.003 * min(a.signal, b.signal) for each in (a, b))
    return _Pair(own, (kinds[0] * kinds[1]).mean((2, 3)), noise, loud <= _NOISE_RATIO * quiet)


def _slopes(sinogram: np.ndarray) -> _Slopes:
    views, width = sinogram.shape
    # An even step might meet the same direction again and again.
    chosen = np.random.default_rng(0).permutation(views)[: max(_LEAST_VIEWS, _RAYS // width)]
    values = sinogram[np.sort(chosen)].astype(float)
    usable, columns = np.isfinite(values), np.arange(values.shape[1])
    bends = abs(np.diff(np.where(usable, values, np.nan), 2))
    bends = bends[np.isfinite(bends)]
    for view in np.flatnonzero(~usable.all(1)):
        known = usable[view]
        values[view] = np.interp(columns, columns[known], values[view, known]) if known.any() else 0
    # Take out dead columns and zingers.
    values = ndimage.median_filter(values, (1, 5), mode="mirror")
    values = values.clip(*np.quantile(values, [0.005, 0.995]))
    slopes = [
        ndimage.gaussian_filter1d(values, width, order=1, mode="nearest") for width in _WIDTHS
    ]
    noise_std = float(np.median(bends) / 0.6745 / np.sqrt(6)) if bends.size else 0.0
    return _Slopes(np.array(slopes), usable, noise_std, float(np.sqrt(np.square(values).mean())))


@functools.cache
def _noise_energies() -> np.ndarray:
    """Return the energies of the slopes of white noise of unit size."""
    return np.square(_slopes(np.random.default_rng(0).normal(size=(16, 1024))).values).mean((1, 2))
