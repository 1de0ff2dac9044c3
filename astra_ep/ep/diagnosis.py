"""Whether the image that a run stops on is an answer."""

import numpy as np

from astra_ep.ep import status
from astra_ep.ep.model import State
from astra_ep.measurement import Sinogram
from astra_ep.measurement.causes import held_back, likely_cause
from astra_ep.measurement.scatter import scatter
from astra_ep.notes import Note
from astra_ep.operators import Grid
from astra_ep.runtime.sampling import sample_of

_BLOWN_UP = 2  # misfit over that of the emptiest image within the bounds
_CONTRADICTION = 10  # misfit over the stated noise
_UNEXPLAINED = 0.5  # of what a flat image leaves of the data
_RESOLVED = 1e-3  # of the data: a flat image that leaves less explains them
_EARLY = 8  # iterations, before which any image may still miss the data
_NEAR = 0.02  # of the grey scale, within which a pixel is held by its bound
_WHITE = 1.3  # a residual over its scatter from ray to ray, up to which it is noise
_SHUFFLES, _SIGMAS = 12, 3.5
_SAMPLE = 2**20  # rays


def judge(state: State) -> tuple[str, Note | None]:
    """Return the status of a run that stops at this state, and what is wrong with it."""
    assert state.last is not None
    measurement, sinogram = state.measurement, state.measurement.sinogram
    misfit = measurement.misfit(state.last.projected)
    if not state.settled:
        if misfit > _BLOWN_UP * sinogram.signal and misfit > _BLOWN_UP * _emptiest_misfit(state):
            text = f"the image misses the data by {misfit:.3g}, far more than an empty one would"
            return status.DIVERGED, Note("EP diverged", f"{text}; raise damping, or give noise_std")
        return status.ITERATION_LIMIT, None
    if misfit > _CONTRADICTION * measurement.noise_std:
        return status.CONVERGED, Note(
            "noise_std",
            f"the image misses the data by {misfit:.3g}, far more than the noise of "
            f"{measurement.noise_std:.3g}; check the bounds, the levels and any stated noise_std",
            warns=True,
        )
    if _takes_object_for_noise(state):
        return status.COLLAPSED, Note(
            "EP collapsed",
            "the image is nearly flat, and the data were taken for noise; check the geometry, "
            "the bounds and the data's sign, or give noise_std",
        )
    return status.CONVERGED, None


def cause_of_misfit(state: State) -> Note | None:
    """Name the user's likely mistake, if the image misses the data by far more than their noise."""
    last, model, measurement = state.last, state.model, state.measurement
    assert last is not None
    if not (state.settled or state.iteration >= _EARLY) or any(
        note.explains for note in model.notes
    ):
        return None
    lower, upper = model.bounds
    near = _NEAR * measurement.sinogram.grey_scale
    mean = last.estimate.mean
    held = mean < lower + near, mean > (np.inf if upper is None else upper - near)
    return likely_cause(measurement.rays, last.projected, measurement.sinogram, model.grid, held)


def leaves_noise(state: State, leeway: float = 1) -> bool:
    """Return whether the residual is little more than its scatter from ray to ray."""
    assert state.last is not None
    measurement = state.measurement
    target, projected = measurement.rays.target.ravel(), state.last.projected
    lines, fitted = (measurement.sinogram.lines(each, 8) for each in (target, projected))
    if lines is None or fitted is None:
        return False
    left = lines[some := sample_of(lines.size, _SAMPLE)] - fitted[some]
    return bool(left.std() <= leeway * _WHITE * scatter(left))


def share_below_bound(state: State) -> float:
    """Return the share of the squared residual that values below the lower bound would explain."""
    last, model, target = state.last, state.model, state.measurement.rays.target
    assert last is not None
    sinogram, residual = state.measurement.sinogram, target.ravel() - last.projected
    held = last.estimate.mean < model.bounds[0] + _NEAR * sinogram.grey_scale
    return held_back(-residual, state.measurement.weights, sinogram, model.grid, held)


def _emptiest_misfit(state: State) -> float:
    emptiest = np.clip(np.zeros(state.model.grid.size), *state.model.bounds)
    return state.measurement.misfit(state.measurement.sinogram.operator.forward(emptiest))


def _takes_object_for_noise(state: State) -> bool:
    """Return whether the image explains little more than a flat one, and leaves an object out."""
    assert state.last is not None
    sinogram, (target, weights) = state.measurement.sinogram, state.measurement.rays
    arrays = weights.ravel(), target.ravel(), sinogram.lengths, state.last.projected

    def left(some: slice) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Return weighted data, their residual, and the data of a flat image and of an offset."""
        weights, target, lengths, projected = (each[some] for each in arrays)
        roots = np.sqrt(weights)
        basis = [roots * lengths, roots]
        return roots * target, _without(basis, roots * (target - projected)), basis

    if not _shows_object(sinogram):
        return False
    data, residual, basis = left(sample_of(target.size, _SAMPLE))
    variation = max(np.square(_without(basis, data)).sum(), _RESOLVED**2 * np.square(data).sum())
    if np.square(residual).sum() <= _UNEXPLAINED**2 * variation:
        return False
    return _shows_structure(*left(slice(None))[1:], sinogram, state.model.grid)


def _shows_object(sinogram: Sinogram) -> bool:
    """Return False for an empty slice: its data scatter about zero, or about an offset."""
    lines = sinogram.lines(sinogram.values, 8)
    if lines is not None:  # noise and rings differ as much between neighbours as anywhere
        lines = lines[sample_of(lines.size, _SAMPLE)]
        return bool(lines.var(1).mean() > np.square(np.diff(lines)).mean())
    mean = np.average(sinogram.values, weights=sinogram.weights)
    return bool(abs(mean) > np.sqrt(np.average(sinogram.values**2, weights=sinogram.weights)) / 2)


def _shows_structure(
    residual: np.ndarray, basis: list[np.ndarray], sinogram: Sinogram, grid: Grid
) -> bool:
    """Return whether a residual adds up to broad features, far more than with random signs."""

    def log_energy(values: np.ndarray) -> float:
        image = sinogram.operator.adjoint(basis[1] * _without(basis, values))
        return float(np.log(np.square(grid.local_mean(image, max(grid.shape) / 16)).sum() + 1e-300))

    rng = np.random.default_rng(0)
    chance = [log_energy(residual * rng.choice([-1, 1], len(residual))) for _ in range(_SHUFFLES)]
    return bool(log_energy(residual) > np.mean(chance) + _SIGMAS * np.std(chance))


def _without(basis: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Return what a least-squares fit of the basis leaves."""
    gram = np.array([[(a * b).sum() for b in basis] for a in basis])
    scale = np.sqrt(gram.diagonal())
    rhs = np.array([(a * values).sum() for a in basis]) / scale
    factors = np.linalg.lstsq(gram / np.outer(scale, scale), rhs, rcond=1e-9)[0] / scale
    return values - sum(factor * each for factor, each in zip(factors, basis, strict=True))
