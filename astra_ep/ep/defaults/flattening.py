"""Of the images that reproduce exact data, find one that is flat where a given one nearly is.

A least-squares fit spreads the detail of a few edges over their surroundings. A total variation
that spares the edges already there gathers it again.
"""

import numpy as np

from astra_ep.measurement.sinogram import Sinogram
from astra_ep.operators import Differences, Grid

# These three are in units of the detail's root mean square.
_EDGE = 2.0  # a step of this height pays half the penalty
_KNEE = 0.2  # below which Huber's penalty is quadratic
_SLACK = 5.0  # a pixel of typical variance that has moved this far is pulled back as by a full edge
_STEPS, _BALANCE, _RELAXATION = 400, 100.0, 1.7  # of Chambolle and Pock's method


def flattened(
    image: np.ndarray,
    variance: np.ndarray,
    detail: float,
    sinogram: Sinogram,
    grid: Grid,
    bounds: tuple[np.ndarray, np.ndarray | None],
) -> np.ndarray:
    """Lower a reweighted Huber TV plus the squared distance from `image`, subject to the data."""
    rays, edges = sinogram.operator, Differences(grid)
    weights = 1 / (1 + abs(edges.forward(image)) / (_EDGE * detail))
    pull = variance.mean() / np.maximum(variance, 1e-6 * variance.mean()) / (_SLACK * detail)

    used = (sinogram.weights > 0) & (sinogram.lengths > 0)
    coverage = abs(rays.adjoint(1.0 * used))
    balance = _BALANCE / (detail * coverage.mean())
    pixel_step = 1 / (balance * (coverage + coverage.mean()))
    ray_step = balance * used / np.where(used, sinogram.lengths, 1)
    edge_step = balance * coverage.mean() / (4 * grid.ndim)
    shrink = 1 / (1 + edge_step * _KNEE * detail / weights)

    x, on_rays, on_edges = image, np.zeros(len(used)), np.zeros(len(weights))
    for _ in range(_STEPS):
        ray_move = ray_step * (rays.forward(x) - sinogram.values)
        edge_move = (shrink * (on_edges + edge_step * edges.forward(x))).clip(-weights, weights)
        edge_move -= on_edges
        slope = rays.adjoint(on_rays + 2 * ray_move) + edges.adjoint(on_edges + 2 * edge_move)
        stepped = np.clip(
            (x + pixel_step * (pull * image - slope)) / (1 + pixel_step * pull), *bounds
        )
        x = x + _RELAXATION * (stepped - x)
        on_rays += _RELAXATION * ray_move
        on_edges += _RELAXATION * edge_move
    return stepped
