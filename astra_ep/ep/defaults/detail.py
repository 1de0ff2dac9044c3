"""Restore the fine texture that exact data hold.

The adaptive prior takes texture for noise, which is right whenever there is noise or a model error
as well. Where the rays whose pixels are surest show neither, the residual is fitted by Gaussian
detail, whose variance follows the error bars and then the detail found. The fit is kept only if it
reproduces the data, within the bounds and within the error bars, and is then flattened.
"""

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, lsqr

from astra_ep.ep.defaults.flattening import flattened
from astra_ep.ep.defaults.noiseless import shows_noise
from astra_ep.ep.model import State
from astra_ep.ep.refinement import Refined
from astra_ep.notes import Note

_SUREST = 48  # rays
_QUIET = 0.6  # their residual, over that of all rays; even noise gives 1 +- 0.11
_PROMISING, _REPRODUCED = 0.4, 0.04  # the share of the residual left by the first fit, and the last
_MOST_CHANGE = 2  # error bars
_FITS, _BOUNDED_FITS, _STEPS = 3, 3, 60
_KEPT = 0.15  # the error bars' share in the variance of later fits
_HELD = 0.01  # scales the variance of a pixel that a fit pushed past a bound
_REACH = 0.8  # pixels, over which the detail found is averaged


def restored(state: State) -> Refined | None:
    """Return the image that reproduces the data, if the evidence says that they are exact."""
    assert state.last is not None
    sinogram, grid = state.measurement.sinogram, state.model.grid
    start, spread = state.last.estimate.mean, state.last.spread.variance
    used, (lower, upper) = sinogram.weights > 0, state.model.bounds

    def misfit(image: np.ndarray) -> float:
        return _rms((sinogram.values - sinogram.operator.forward(image))[used])

    def explains(image: np.ndarray) -> bool:
        near = _rms(image - start) <= _MOST_CHANGE * np.sqrt(spread.mean())
        return near and misfit(image) <= _REPRODUCED * misfit(start)

    if state.measurement.calibration() or shows_noise(state) or not _surest_rays_are_quiet(state):
        return None
    first, variance = misfit(start), spread / spread.mean()
    for _ in range(_FITS):
        fitted = _fitted(state, start, variance)
        image = np.clip(fitted, lower, upper)
        if misfit(fitted) > _PROMISING * first or not (image != start).any():
            return None
        found = grid.local_mean(np.square(image - start), _REACH)
        variance = _KEPT * spread / spread.mean() + found / found.mean()
    for _ in range(_BOUNDED_FITS):
        variance = np.where(image == fitted, variance, _HELD * variance)
        fitted = _fitted(state, image, variance)
        image = np.clip(fitted, lower, upper)
    if not explains(image):
        return None
    flat = flattened(image, spread, _rms(image - start), sinogram, grid, (lower, upper))
    image = flat if explains(flat) else image
    text = (
        f"the surest rays show no noise, and detail within the error bars explains "
        f"{1 - misfit(image) / first:.1%} of the residual, so the data are taken as exact and that "
        "detail is added; noiseless_trial=False turns that off"
    )
    return Refined(image.astype(start.dtype), Note("noiseless_trial", text, warns=True))


def _surest_rays_are_quiet(state: State) -> bool:
    assert state.last is not None
    sinogram = state.measurement.sinogram
    rays = np.flatnonzero((sinogram.weights > 0) & (sinogram.lengths > 0))
    if len(rays) < 2 * _SUREST:
        return False
    residual = (abs(sinogram.values - state.last.projected) * state.measurement.weights**0.5)[rays]
    doubt = sinogram.operator.forward(state.last.spread.variance)[rays]
    surest = residual[np.argsort(doubt)[:_SUREST]]
    return _trimmed_mean(surest) < _QUIET * _trimmed_mean(residual)


def _trimmed_mean(values: np.ndarray) -> float:
    return float(np.sort(values)[: len(values) * 9 // 10].mean())


def _fitted(state: State, image: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Add the likeliest detail that fits the residual: white, plus as much again a pixel wide."""
    sinogram, grid = state.measurement.sinogram, state.model.grid
    operator, std = sinogram.operator, np.sqrt(variance)
    doubt = abs(operator.forward(variance))
    scale = (sinogram.weights > 0) / np.sqrt(np.maximum(doubt, 1e-6 * doubt.mean()))

    def blurred(values: np.ndarray) -> np.ndarray:
        wide = ndimage.gaussian_filter(grid.image(values), 0.5**0.5, mode="constant")
        return np.sqrt(2 * np.pi) * wide[grid.mask]

    def detail(white: np.ndarray) -> np.ndarray:
        return std * (white[: grid.size] + blurred(white[grid.size :]))

    def adjoint(data: np.ndarray) -> np.ndarray:
        back = std * operator.adjoint(scale * data)
        return np.concatenate([back, blurred(back)])

    shape = len(scale), 2 * grid.size
    system = LinearOperator(
        shape, lambda x: scale * operator.forward(detail(x)), adjoint, dtype=float
    )
    residual = scale * (sinogram.values - operator.forward(image))
    return image + detail(lsqr(system, residual, iter_lim=_STEPS)[0])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
