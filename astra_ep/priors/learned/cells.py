"""Local statistics of the posterior on 2 x 2 cells, and the edge weights built from them.

Cell (r, c) has the corners a b / c d with pixel (r, c) at a. Its differences split into a
gradient (x, y) and a twist ``(a - b - c + d) / 2``. Any quadratic form of these is a sum of
squared differences along the cell's six edges, some with negative weights.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from astra_ep.gaussians import Marginal
from astra_ep.operators import Differences
from astra_ep.priors.terms import Context

STEPS = ((0, 1), (1, 0), (1, 1), (1, -1))
FEATURES, LOG_GAINS = 24, 11  # the last two gains calibrate the error bars
_VARIANCE_SHARE = 0.2  # of an edge's variance, added to its squared mean
_FLOOR = 0.02  # the least scale of a difference, over the pixel noise
_NEAR = np.array([0.17, 0.66, 0.17])
_FAR = np.array([1, 4, 8, 10, 8, 4, 1]) / 36


class Contour(NamedTuple):
    """The unit normal of the local contour, and the extra precision along the contour."""

    x: Any
    y: Any
    precision: Any


class Basis(NamedTuple):
    """The terms that the gains scale, each (rows, columns), in units of the pixel noise."""

    edges: tuple[Any, ...]  # inverse second moments of the top, left and two diagonal edges
    near: Contour
    far: Contour
    steepness: Any  # the gradient along the near normal, over the local scale
    twist: Any  # the precision of a twist


class CellFeatures(NamedTuple):
    """The input of the network, and what turns its output into weights."""

    features: np.ndarray  # (rows, columns, FEATURES), free of units
    attention: np.ndarray  # (rows, columns), sums to one and favours contours
    basis: Basis


def cell_features(edges: Differences, marginal: Marginal, context: Context) -> CellFeatures:
    """Describe the neighbourhood of each cell."""
    grid, unit = edges.grid, context.scales.pixel_noise
    means = to_cells(edges, marginal.mean / unit)
    spreads = to_cells(edges, _VARIANCE_SHARE * marginal.variance / unit**2)
    spreads += _FLOOR**2
    present = to_cells(edges, np.ones(edges.ray_count))
    whole = present[2] * present[3]
    x, y = whole * (means[2] - means[3]) / 2, whole * (means[2] + means[3]) / 2
    twist = x - whole * means[0]
    spread = (spreads[2] + spreads[3]) / 4
    tensor = np.array([x * x + spread, y * y + spread, x * y])
    near_tensor = _pool(tensor, _NEAR)
    near, near_large, near_small = _principal(near_tensor, whole)
    far, far_large, far_small = _principal(_pool(near_tensor, _FAR), whole)
    moments = means**2 + spreads

    energy = near_large + near_small
    size = np.sqrt(energy)
    attention = size * grid.mask
    attention /= attention.sum()
    contrast = (attention * size).sum()
    coherence = (near_large - near_small) / energy
    logs = np.log([near_small, far_large, far_small, spread, *moments] / energy) / 3 + 0.4
    features = np.empty((FEATURES, *grid.shape), np.float32)
    features[:8] = logs
    features[8] = np.log(energy) / 4
    features[9] = np.log(size / contrast) / 2
    features[10:13] = x / size, y / size, 2 * twist / size
    features[13:15] = coherence * (near.x**2 - near.y**2), coherence * 2 * near.x * near.y
    features[15] = coherence * (2 * (near.x * far.x + near.y * far.y) ** 2 - 1)
    features[16] = np.sqrt(x * x + y * y) / size
    features[17] = abs(features[12])
    features[18] = grid.image(context.bound_share.astype(np.float32))
    features[19] = whole
    features[20] = np.log(contrast) / 2
    features[21] = np.log(context.data_dof / context.ray_count) / 2 + 0.5
    features[22] = np.log(context.data_dof / grid.size) / 2 + 1
    features[23] = 1
    features = np.clip(features, -4, 4) * grid.mask
    basis = Basis(
        tuple(present / moments), near, far, (near.x * x + near.y * y) / size, whole / energy
    )
    return CellFeatures(np.ascontiguousarray(np.moveaxis(features, 0, -1)), attention, basis)


def cell_weights(log_gains: Any, basis: Basis, exp: Callable[[Any], Any] = np.exp) -> list[Any]:
    """Return the weights of each cell's top, left, diagonal, antidiagonal, bottom and right edge.

    Every term is a square with a positive factor, so the prior is proper whatever the gains.
    Only arithmetic and ``exp`` are used, so that training can differentiate this function.
    """
    gains = exp(log_gains[:7] - 2.5)
    weights = [gains[k] * basis.edges[k] for k in range(4)] + [0, 0]
    near, far = basis.near, basis.far
    turn = log_gains[7] / 6
    squares = (  # coefficients of the x gradient, the y gradient and the twist; the factor
        (
            turn * near.x - near.y,
            turn * near.y + near.x,
            log_gains[8] / 2 * basis.steepness,
            4 * gains[4] * near.precision,
        ),
        (-far.y, far.x, 0, gains[5] * far.precision),
        (0, 0, 1, 4 * gains[6] * basis.twist),
    )
    for x, y, twist, factor in squares:
        a, b, c, d = twist - x - y, x - y - twist, y - x - twist, x + y + twist
        # The corners' coefficients sum to zero, so their square is a sum over pairs.
        for k, product in enumerate((a * b, a * c, a * d, b * c, c * d, b * d)):
            weights[k] = weights[k] - factor / 4 * product
    return weights


def calibration(last_gains: Any, pixel_noise: float, exp: Callable[[Any], Any] = np.exp) -> Any:
    """Return a factor on each pixel's variance, and the variance of the detail smoothed away."""
    return exp(last_gains[0]), pixel_noise**2 * exp(1.5 * last_gains[1] - 4)


def to_edges(edges: Differences, weights: np.ndarray) -> np.ndarray:
    """Add the cells' six weights up on the edges."""
    images = weights[:4].astype(float)
    images[3, :, 1:] = weights[3, :, :-1]
    images[0, 1:] += weights[4, :-1]
    images[1, :, 1:] += weights[5, :, :-1]
    return images[edges.present]


def to_cells(edges: Differences, values: np.ndarray) -> np.ndarray:
    """Lay edge values out as (4, rows, columns), with the antidiagonal moved into its cell."""
    cells = edges.images(values.astype(np.float32))
    cells[3] = np.roll(cells[3], -1, axis=1)
    return cells


def _pool(tensor: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return ndimage.correlate1d(ndimage.correlate1d(tensor, taps, axis=2), taps, axis=1)


def _principal(tensor: np.ndarray, whole: np.ndarray) -> tuple[Contour, np.ndarray, np.ndarray]:
    """Return a structure tensor's contour, and its larger and smaller eigenvalue."""
    xx, yy, xy = tensor
    middle, half = (xx + yy) / 2, (xx - yy) / 2
    radius = np.sqrt(half**2 + xy**2)
    large, small = middle + radius, np.maximum(middle - radius, 0) + 1e-3 * middle
    angle = np.arctan2(xy, half) / 2
    precision = whole * np.maximum(1 / small - 1 / large, 0)
    return Contour(np.cos(angle), np.sin(angle), precision), large, small
