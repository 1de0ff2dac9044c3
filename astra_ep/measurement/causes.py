"""Why no image can explain the data: the mistakes that users make, and how each shows."""

import numpy as np

from astra_ep.measurement.directions import Translations, out_of_order
from astra_ep.measurement.flaws import Rays
from astra_ep.measurement.scatter import scatter
from astra_ep.measurement.sinogram import Sinogram
from astra_ep.notes import Note
from astra_ep.operators import Grid
from astra_ep.runtime.sampling import spaced, total

_MOST_ROWS = 16
_SUSPECT, _GROSS = (2.5, 0.02), (6, 0.08)  # misfits, over the scatter and over the signal
_HELD_BACK = 0.25  # of the squared residual, which values beyond a bound would explain
_GAPPY, _UNSEEN = 1.7, 0.2

_LOGARITHM = (
    "the data are highest beside the object, as transmission is; take -log(data / flat) first"
)
_DEGREES = (
    "views that the geometry puts side by side differ far more than consecutive ones do, so the "
    "angles seem to be degrees; give radians, in the order of the views"
)
_BELOW = (
    "the object has negative values, or others below the lower bound, which is 0 unless given; "
    "lower it, as by bounds=(-inf, inf) or MinConstraint"
)
_ABOVE = "the object has values above the upper bound or the top grey level; raise it"
_UNKNOWN = (
    "the geometry is wrong; check the angles, their sense, the axis and the detector's spacing"
)


def plain_mistake(recorded: np.ndarray) -> Note | None:
    """Name a mistake that (rows, views, columns) data show alone, with NaN for rays left out."""
    values = recorded[spaced(len(recorded), _MOST_ROWS)]
    return _note(_LOGARITHM) if _is_transmission(values, plateau=True) else None


def gaps_between_rays(sinogram: Sinogram, grid: Grid) -> Note | None:
    """Warn if each view's rays lie so far apart that they miss many of the pixels between them."""
    operator = sinogram.operator
    views = operator.data_shape[-2]
    coverage = total(lambda x, w: x * (w > 0), sinogram.lengths, sinogram.weights) / grid.size
    even = views * sinogram.pixel_energy < _GAPPY * coverage**2
    if even or operator.data_shape[-1] == 1:  # a single ray has no neighbour to leave a gap to
        return None
    some: np.ndarray = np.zeros(operator.data_shape, operator.precision)
    shares = []
    for view in {0, views // 3, 2 * views // 3}:
        some[..., view, :] = 1
        seen = operator.adjoint(some)
        around = grid.local_mean(seen, 3.0)
        shares.append(np.mean(seen[around >= np.quantile(around, 0.9) / 2] <= 0.01 * around.max()))
        some[:] = 0
    if np.median(shares) < _UNSEEN:
        return None
    text = (
        f"its thin rays miss {np.median(shares):.0%} of the pixels in each view. If the detector's "
        "cells are as wide as their spacing, use the 'strip' projector, DetectorSuperSampling, or "
        "larger pixels"
    )
    return Note("projector", text, warns=True)


def likely_cause(
    rays: Rays,
    projected: np.ndarray,
    sinogram: Sinogram,
    grid: Grid,
    bounds: tuple[np.ndarray, np.ndarray],
) -> Note | None:
    """Name the cause of a misfit far above the noise. ``bounds`` mark the pixels held by each."""
    if (residual := sinogram.lines(rays.target.ravel() - projected, 16)) is None:
        return None
    target, weights = (each.reshape(-1, *each.shape[-2:]) for each in rays)
    weighted = np.where(weights > 0, residual.reshape(weights.shape) * np.sqrt(weights), np.nan)
    misfit, noise = np.sqrt(np.nanmean(np.square(weighted))), _noise(weighted)

    def exceeds(limits: tuple[float, float]) -> bool:
        return bool(misfit > limits[0] * noise and misfit > limits[1] * sinogram.signal)

    if not exceeds(_SUSPECT):
        return None
    if _is_transmission(np.where(weights > 0, target, np.nan), plateau=False):
        return _note(_LOGARITHM)
    if out_of_order(Rays(target, weights), Translations(sinogram.operator, grid).shifts[1]):
        return _note(_DEGREES)
    for held, sign, text in zip(bounds, (-1, 1), (_BELOW, _ABOVE), strict=True):
        if held_back(sign * residual.ravel(), weights.ravel(), sinogram, grid, held) > _HELD_BACK:
            return _note(text)
    return _note(_UNKNOWN) if exceeds(_GROSS) else None


def _noise(residual: np.ndarray) -> float:
    """Return the scatter from one detector pixel to the next, in root mean square."""
    bends = np.diff(residual[spaced(len(residual), _MOST_ROWS)], 2)
    bends = bends[np.isfinite(bends)]
    return float(np.sqrt(np.square(bends).mean() / 6)) if bends.size else np.inf


def held_back(
    residual: np.ndarray, weights: np.ndarray, sinogram: Sinogram, grid: Grid, held: np.ndarray
) -> float:
    """Return the share of a residual that raising the held pixels, where it asks to, explains."""
    pull = grid.local_mean(sinogram.operator.adjoint(weights * residual), 1.0)
    moved = sinogram.operator.forward(pull.clip(0) * held)
    energies = (weights * moved**2).sum() * (weights * residual**2).sum()
    return float((weights * moved * residual).sum() ** 2 / energies) if energies else 0.0


def _is_transmission(values: np.ndarray, plateau: bool) -> bool:
    """Return whether the detector's ends read most, and with a ``plateau`` whether evenly so."""
    if values.shape[2] < 8 or not np.isfinite(values[..., [0, 2, -3, -1]]).any((0, 1)).all():
        return False
    noise, (low, high) = scatter(values), np.nanquantile(values, [0.02, 0.98])
    outer, inner = (values[..., k] for k in ([0, -1], [2, -3]))
    least, level = np.nanquantile(outer, [0.25, 0.5])
    depth = level - low
    dips = depth > max(6 * noise, 0.03 * level) and low > -6 * noise
    highest = high - level < 0.15 * depth + 3 * noise
    even = abs(np.nanmedian(outer - inner)) < 0.02 * depth and level - least < 0.05 * depth + noise
    return bool(dips and highest and (even or not plateau))


def _note(cause: str) -> Note:
    return Note("misfit", f"no image explains the data. Most likely {cause}", True, True)
