"""Galerkin products with Z, the bilinear hats on a coarse lattice."""

import numpy as np

from astra_ep.operators.stored_kernels import Matrix
from astra_ep.runtime.jit import kernel


@kernel
def project_hats(
    matrix: Matrix, columns: np.ndarray, hats: Matrix, ray_group: np.ndarray, out: np.ndarray
) -> None:
    """``out += A Z``, with the rays of each group summed. Each pixel lies under four hats."""
    starts, rays, values = matrix
    _, nodes, heights = hats
    for pixel in range(len(columns)):
        for k in range(starts[columns[pixel]], starts[columns[pixel] + 1]):
            row = out[ray_group[rays[k]]]
            for corner in range(4 * pixel, 4 * pixel + 4):
                row[nodes[corner]] += values[k] * heights[corner]


@kernel
def add_pixel_energy(
    cell: np.ndarray, heights: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """``out += Z^T diag(weights) Z``, as a 4 x 4 block for each lattice cell."""
    for pixel in range(len(cell)):
        for i in range(4):
            for j in range(4):
                out[cell[pixel], i, j] += weights[pixel] * heights[pixel, i] * heights[pixel, j]


@kernel
def _heights(down: float, right: float) -> tuple[float, float, float, float]:
    return (1 - down) * (1 - right), (1 - down) * right, down * (1 - right), down * right


@kernel
def add_edge_energy(
    place: np.ndarray,
    spacing: int,
    across: int,
    steps: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """``out += Z^T R^T diag(weights) R Z``, as a 4 x 4 block for each lattice cell.

    ``place`` holds each pixel's row and column; the lattice is ``across`` nodes wide.
    """
    for pixel in range(len(place)):
        row, column = place[pixel, 0], place[pixel, 1]
        for direction in range(4):
            if weights[pixel, direction] == 0:
                continue
            down, right = steps[direction, 0], steps[direction, 1]
            top, left = row // spacing, min(column, column + right) // spacing
            u, v = row / spacing - top, column / spacing - left
            near, far = _heights(u, v), _heights(u + down / spacing, v + right / spacing)
            change = far[0] - near[0], far[1] - near[1], far[2] - near[2], far[3] - near[3]
            for i in range(4):
                for j in range(4):
                    out[top * across + left, i, j] += (
                        weights[pixel, direction] * change[i] * change[j]
                    )
