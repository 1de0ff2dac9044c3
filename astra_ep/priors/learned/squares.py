"""The learned prior as a sum of squares, from which its noise can be drawn."""

import functools

import numpy as np

from astra_ep.operators import Grid, Operator

_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))
_PAIRS = ((0, 1), (0, 2), (0, 3), (1, 2), (2, 3), (1, 3))  # the corners of a cell's six edges
_ROUNDING = 1e-6  # of a cell's largest weight


class CellSquares(Operator):
    """Three rows for each 2 x 2 cell, whose squares add up to its weighted squared differences.

    ``weights`` is (6, rows, columns), as from `cells.cell_weights`.
    """

    def __init__(self, grid: Grid, weights: np.ndarray) -> None:
        super().__init__((grid.size,), (3, *grid.shape), ("square", "cell row", "cell column"))
        self.grid, self.weights = grid, weights

    @functools.cached_property
    def _coefficients(self) -> dict[tuple[int, int], np.ndarray]:
        """Return the Cholesky factor of each cell's Laplacian, by (square, corner)."""
        weights = dict(zip(_PAIRS, self.weights.astype(float), strict=True))
        least, factor = _ROUNDING * abs(self.weights).max(0), {}
        for corner in range(3):
            later = range(corner + 1, 4)
            pivot = sum(weights[corner, other] for other in later)
            scale = np.where(pivot > least, 1 / np.sqrt(np.maximum(pivot, 1e-300)), 0)
            factor[corner, corner] = pivot * scale
            for other in later:
                factor[corner, other] = -weights[corner, other] * scale
                for before in range(corner + 1, other):
                    weights[before, other] += factor[corner, before] * factor[corner, other]
        return factor

    def forward(self, x: np.ndarray) -> np.ndarray:
        image, out = np.pad(self.grid.image(np.ravel(x)), (0, 1)), np.zeros(self.data_shape)
        for (square, corner), factor in self._coefficients.items():
            out[square] += factor * image[self._window(corner)]
        return out.ravel()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.adjoint_block(np.reshape(y, (-1, 1)))[:, 0]

    def adjoint_block(self, y: np.ndarray) -> np.ndarray:
        return self._onto_corners(y, 1)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._onto_corners(np.reshape(weights, (-1, 1)), 2)[:, 0]

    def _onto_corners(self, block: np.ndarray, power: int) -> np.ndarray:
        rows, columns = self.grid.shape
        values = block.reshape(3, rows, columns, -1)
        total = np.zeros((rows + 1, columns + 1, block.shape[1]), block.dtype)
        for (square, corner), factor in self._coefficients.items():
            total[self._window(corner)] += (factor**power).astype(block.dtype)[..., None] * values[
                square
            ]
        return total[:-1, :-1][self.grid.mask]

    def _window(self, corner: int) -> tuple[slice, ...]:
        return tuple(
            slice(k, k + n) for k, n in zip(_CORNERS[corner], self.grid.shape, strict=True)
        )
