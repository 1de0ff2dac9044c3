"""Label the pixels that no ray crosses as the rest of the image would.

On a contour, such a pixel's four neighbours often tie. A Potts model over a wider neighbourhood,
fitted to the pixels that exact data have settled, breaks the tie by the object's own shapes.
"""

import numpy as np
import scipy
from scipy import ndimage, special

from astra_ep.ep.model import State
from astra_ep.ep.refinement import Refined
from astra_ep.notes import Note
from astra_ep.operators import Grid

_RADIUS = 2  # pixels
_RIDGE = 0.3  # keeps the weights finite if the neighbours settle every label


def labelled(state: State) -> Refined | None:
    """Return the image with new labels for the unseen pixels, if it has any."""
    last, sinogram = state.last, state.measurement.sinogram
    assert last is not None
    unseen = sinogram.operator.gram_diagonal(1.0 * (sinogram.weights > 0)) == 0
    chances = state.pixel_prior.prior.probabilities(last.cavity, last.estimate)
    if chances is None or not 0 < unseen.sum() < len(unseen) / 2:
        return None
    features = _features(state.model.grid, chances)
    weights = _most_pseudo_likely(features[:, ~unseen], chances[:, ~unseen])
    chances = np.where(unseen, special.softmax(features @ weights, axis=0), chances)
    levels = np.array(state.pixel_prior.parameters()["grey_levels"])[:, None]
    mean = (chances * levels).sum(0)
    variance = (chances * (levels - mean) ** 2).sum(0)
    text = (
        f"no ray crosses {unseen.sum()} pixels, so their labels are guessed from their neighbours"
    )
    return Refined(
        np.where(unseen, mean, last.estimate.mean),
        Note("coverage", text),
        np.where(unseen, variance, last.spread.variance),
        chances,
    )


def _features(grid: Grid, chances: np.ndarray) -> np.ndarray:
    """Return (levels, pixels, features): the level's count at each distance, and its own bias."""
    squares = np.square(np.indices((2 * _RADIUS + 1,) * grid.ndim) - _RADIUS).sum(0)
    shells = [1.0 * (squares == each) for each in np.unique(squares)[1:] if each <= _RADIUS**2 + 1]
    counts = [
        [ndimage.convolve(grid.image(level), shell, mode="constant")[grid.mask] for shell in shells]
        for level in chances
    ]
    biases = np.repeat(np.eye(len(chances))[:, None], grid.size, axis=1)
    return np.concatenate([np.swapaxes(counts, 1, 2), biases], axis=-1)


def _most_pseudo_likely(features: np.ndarray, chances: np.ndarray) -> np.ndarray:
    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logs = special.log_softmax(features @ weights, axis=0)
        slope = np.einsum("lp,lpf->f", np.exp(logs) - chances, features)
        return _RIDGE * weights @ weights / 2 - (chances * logs).sum(), _RIDGE * weights + slope

    return scipy.optimize.minimize(
        loss, np.zeros(features.shape[-1]), jac=True, method="L-BFGS-B"
    ).x
