"""How much of a smooth change in the detector's response the data call for.

There are two witnesses. The views may disagree in the way that the change would mend. But all
views of a round sample agree whatever the response, and then only the image can tell: one material
should have one value (Kachelriess et al., 2006).
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from astra_ep.measurement.calibration.base import Instrument, Residual
from astra_ep.measurement.flaws import Fit

LEAST_AMOUNT = 0.02  # of a pattern as large as the square of the data
_SIGMAS = 5
_END = 8  # a cone's rows, over those at each end
_TELLING = 0.006  # of the top: a round object leaves less, and any misfit would pass for it
# Times less, down to which a large amount still tells. From few views the prior's misfit feigns it.
_VIEWS, _FAINTEST = (12, 24), (1, 3)
_ALIKE, _ROUNDS = 0.3, 4  # of the commonest value, within which pixels may be of one material
_BLOCKS, _LEAST_BLOCKS = 12, 16  # across the object, and in all
_SUSPECT, _SURE = 0.45, 0.7  # shares of that material's broad variation that a pattern explains


class Shown(NamedTuple):
    """The ``amount`` of a pattern to add, and one that the data neither show nor rule out."""

    amount: float = 0.0
    by_image: bool = False  # whether that rests on the evenness of a material
    suspected: float = 0.0


class Response(Instrument):
    """A flaw that an image can partly take up, so that each step of its fit costs solves."""

    @abstractmethod
    def refitted(self, residual: Residual, fit: Fit) -> "Response":
        """Return it after a step, or itself if the data ask for none."""


def shown(pattern: np.ndarray, residual: Residual, fit: Fit, begun: bool) -> Shown:
    """Judge a pattern to add to the data. Once a fit has ``begun``, it may also go back."""
    if not residual.top:
        return Shown()
    change, rest = fit.split(pattern)
    probe, ease = _broad_change(rest), 1 + 1.5 * begun
    if (views := fit.sinogram.operator.views) and views.is_cone:  # its end rows may see a stage
        end = len(probe) // _END
        probe[:end] = probe[len(probe) - end :] = 0

    def inner(a: np.ndarray, b: np.ndarray) -> float:
        return float((residual.weights * a * b).sum(dtype=float))

    size = np.sqrt(inner(probe, probe) / residual.weights.sum(dtype=float)) / residual.top
    unit = abs(inner(probe, rest)) + 1e-300
    found, error = -inner(probe, residual.values) / unit, residual.std * inner(probe, probe) ** 0.5
    faint = max(_TELLING / (size + 1e-30), 1)
    margin = max(_SIGMAS * error / unit, LEAST_AMOUNT * faint) / ease
    if faint <= np.interp(residual.live.sum(), _VIEWS, _FAINTEST) and (begun or found > 0):
        # What no image can have is compared alone: the rest would show the prior's taste.
        found = -inner(probe, fit.split(residual.values)[1]) / unit
        if abs(found) > margin * (1 if begun else faint):
            return Shown(found)
    amount, explained = _evening(fit.image, change)
    small = (abs(amount) if begun else amount) < LEAST_AMOUNT / ease
    if small or abs(amount - found) > margin + abs(amount) / 2 or explained < _SUSPECT / ease:
        return Shown()
    return Shown(amount, True) if begun or explained > _SURE else Shown(suspected=amount)


def _broad_change(pattern: np.ndarray) -> np.ndarray:
    """Return the part that changes with the view, without the edges that a blur would explain."""
    width = max(pattern.shape[2] / 24, 2)
    return ndimage.gaussian_filter1d(pattern - pattern.mean(1, keepdims=True), width)


def _evening(image: np.ndarray, change: np.ndarray) -> tuple[float, float]:
    """Return how much of a change evens the commonest material out, and the share it explains."""
    image, change = (each.reshape(-1, *each.shape[-2:]) for each in (image, change))
    step = -(-len(image) // 8)
    image, change = image[step // 2 :: step], change[step // 2 :: step]
    solid = image > 0.3 * np.quantile(image, 0.98)
    if not solid.any():
        return 0.0, 0.0
    usual = np.median(image[solid])
    inside = ndimage.minimum_filter(abs(image - usual) < _ALIKE * usual, (1, 5, 5), mode="constant")
    if inside.sum() < max(solid.sum() / 8, 4 * _LEAST_BLOCKS):
        return 0.0, 0.0
    z, y, x = np.nonzero(inside)
    values, design = image[inside], np.c_[np.ones(len(z)), z, y, x, -change[inside]]
    kept = np.ones(len(z), bool)
    for _ in range(_ROUNDS):  # leave out inclusions
        misfit = abs(values - design @ np.linalg.lstsq(design[kept], values[kept], None)[0])
        kept = misfit < 3.5 * np.median(misfit)
    side = max(np.ptp(y), np.ptp(x)) / _BLOCKS + 1e-3
    blocks = np.unique((y // side + 1j * (x // side))[kept], return_inverse=True)[1]
    counts = np.bincount(blocks)
    if len(counts) < _LEAST_BLOCKS:
        return 0.0, 0.0
    *others, pattern, target = (
        np.bincount(blocks, each[kept]) / counts**0.5 for each in (*design.T, values)
    )
    both, plain = np.c_[pattern, target], np.transpose(others)
    pattern, target = (both - plain @ np.linalg.lstsq(plain, both, None)[0]).T
    amount = pattern @ target / (pattern @ pattern + 1e-300)
    return float(amount), float(amount * (pattern @ target) / (target @ target + 1e-300))
