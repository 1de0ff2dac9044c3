"""Differences of neighbouring pixels on a grid of any dimension."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from astra_ep.operators.grid import Grid, Step
from astra_ep.operators.local import BoxMatrix, LocalOperator
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.threads import map_spans

_RUN = 4096  # pixels in one pass, so that they stay in the cache


def axis_steps(ndim: int) -> tuple[Step, ...]:
    """Return the step to the next pixel along each axis, from the last axis to the first."""
    return tuple(tuple(int(k == axis) for k in range(ndim)) for axis in reversed(range(ndim)))


class Differences(LocalOperator):
    """``R``: the far end minus the near end of each *edge*, a pair of pixels inside the mask.

    Edges are ordered by step, then by their near end.

    Parameters
    ----------
    grid : Grid
    steps : sequence of tuples, optional
        From the near end to the far one, in pixels along each axis; `axis_steps` if omitted.

    Attributes
    ----------
    present : (steps, *grid.shape) bool array
        Marks the near end of each edge.
    windows : list
        For each step, the slices of an image that hold its near and its far ends.
    """

    def __init__(self, grid: Grid, steps: Sequence[Step] | None = None) -> None:
        self.grid, self.steps = grid, tuple(steps or axis_steps(grid.ndim))
        self.windows = [grid.ends_of(step) for step in self.steps]
        self.present = np.zeros((len(self.steps), *grid.shape), bool)
        for present, (near, far) in zip(self.present, self.windows, strict=True):
            present[near] = grid.mask[near] & grid.mask[far]
        super().__init__((grid.size,), (int(self.present.sum()),), ("edge",))

    def images(self, values: np.ndarray) -> np.ndarray:
        """Lay the edges' values out at their near ends, as (steps, *grid.shape), with zeros."""
        images = np.zeros(self.present.shape, values.dtype)
        images[self.present] = values
        return images

    def forward(self, x: np.ndarray) -> np.ndarray:
        image = self.grid.image(np.ravel(x))
        images = np.empty(self.present.shape, image.dtype)
        for out, (near, far) in zip(images, self.windows, strict=True):
            np.subtract(image[far], image[near], out=out[near])
        return images[self.present]

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._onto_ends(y, near_sign=-1)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._onto_ends(weights, near_sign=1)

    def box_matrix(self, precision: np.ndarray) -> BoxMatrix:
        images = self.images(precision.astype(np.float32, copy=False))
        strides = np.array(self.grid.mask.strides) // self.grid.mask.itemsize
        weights, offsets = images.reshape(len(images), -1), abs(np.dot(self.steps, strides))

        def add_product(x: np.ndarray, out: np.ndarray) -> None:
            arrays = weights, offsets, x.reshape(-1), out.reshape(-1)
            map_spans(lambda *span: _add_laplacian(*arrays, *span), x.size, 2**15)

        return BoxMatrix(add_product, self._sum_onto_ends(images, near_sign=1))

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of each edge's near and far pixel."""
        numbers, nears, fars = self.grid.numbers(), [], []
        for present, (near, far) in zip(self.present, self.windows, strict=True):
            nears.append(numbers[near][present[near]])
            fars.append(numbers[far][present[near]])
        return np.concatenate(nears), np.concatenate(fars)

    def matrix(self) -> sparse.csc_matrix:
        near, far = self.ends()
        identity = sparse.identity(self.grid.size, format="csr")
        return (identity[far] - identity[near]).tocsc()

    def _onto_ends(self, values: np.ndarray, near_sign: int) -> np.ndarray:
        return self._sum_onto_ends(self.images(np.ravel(values)), near_sign)[self.grid.mask]

    def _sum_onto_ends(self, images: np.ndarray, near_sign: int) -> np.ndarray:
        total = near_sign * images.sum(0)
        for image, (near, far) in zip(images, self.windows, strict=True):
            total[far] += image[near]
        return total


@kernel
def _add_laplacian(
    weights: np.ndarray, offsets: np.ndarray, x: np.ndarray, out: np.ndarray, first: int, last: int
) -> None:
    """Add ``R^T diag(weights) R x`` to a span of a flat image. Absent edges have the weight 0."""
    for begin in range(first, last, _RUN):
        end = min(begin + _RUN, last)
        for step in range(len(offsets)):
            for offset in (offsets[step], -offsets[step]):
                low, high = max(begin, -offset), min(end, len(x) - offset)
                weight = weights[step, low + min(offset, 0) :]
                here, there, target = x[low:], x[low + offset :], out[low:]
                for k in range(high - low):
                    target[k] += weight[k] * (here[k] - there[k])
