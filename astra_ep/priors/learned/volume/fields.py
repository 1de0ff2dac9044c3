"""What the network is told of the posterior, before it is turned into features."""

from typing import NamedTuple

import numpy as np

from astra_ep.operators import Grid, Term
from astra_ep.operators.local import LocalOperator
from astra_ep.operators.response import PointResponse
from astra_ep.priors.learned.volume import tensors
from astra_ep.priors.terms import Context
from astra_ep.runtime.simd import LANES, WIDE

_GRAM_SCALE = 0.4  # the share of the rays' diagonal that holds when other voxels move too
_REACH = 6.0  # voxels of the point response that tell which directions are measured
_SHELL = 0.12, 0.3  # the frequencies at which that is judged
MASK = 5  # its place among the fields


class Fields(NamedTuple):
    """Boxes in units of the voxel noise."""

    image: np.ndarray
    force: np.ndarray  # with which the data pull each voxel against this prior
    motion: np.ndarray  # since the last iteration
    spread: np.ndarray  # each voxel's variance, were its neighbours known
    bound_share: np.ndarray
    mask: np.ndarray

    @classmethod
    def of(
        cls, term: Term, gram: np.ndarray, before: np.ndarray | None, context: Context
    ) -> "Fields":
        """Gather them, given the prior's term, the rays' diagonal as a box, and the last image."""
        assert isinstance(term.operator, LocalOperator)
        grid, unit = term.operator.grid, context.scales.pixel_noise
        image, force = box(grid, context.image), np.zeros(grid.shape, np.float32)
        add_product, spread = term.operator.box_matrix(term.site.precision)
        add_product(image, force)
        image /= unit
        force *= unit
        spread *= unit**2
        spread += _GRAM_SCALE * gram + 1e-3
        np.divide(grid.mask, spread, out=spread)
        motion = (
            np.zeros_like(force) if before is None else box(grid, (context.image - before) / unit)
        )
        return cls(image, force, motion, spread, box(grid, context.bound_share), grid.mask)

    @property
    def width(self) -> int:
        """The columns, rounded up to a multiple of `LANES`."""
        return -(-self.mask.shape[2] // LANES) * LANES

    def cut(self, slices: slice, rows: slice) -> np.ndarray:
        """Return the voxels that a window's cells and their neighbours touch, with zeros outside.

        The window's first voxel lies at (1, 1, 1).
        """
        sizes = slices.stop - slices.start + 4, rows.stop - rows.start + 3, self.width + 3 * WIDE
        tile = np.zeros((len(self), *sizes), np.float32)
        z, y = max(slices.start - 1, 0), max(rows.start - 1, 0)
        for target, source in zip(tile, self, strict=True):
            part = source[z : slices.stop + 2, y : rows.stop + 2]
            corner = z - slices.start + 1, y - rows.start + 1, 1
            target[tuple(slice(k, k + n) for k, n in zip(corner, part.shape, strict=True))] = part
        return tile


def box(grid: Grid, values: np.ndarray) -> np.ndarray:
    """Lay the voxels' values out in single precision."""
    return grid.image(values.astype(np.float32, copy=False))


def unmeasured_directions(rays: Term, grid: Grid) -> tuple[float, ...]:
    """Return the mean of ``n n^T`` over the normals n of the faces that no ray grazes, times 3."""
    axis = np.linspace(-_SHELL[1], _SHELL[1], 25)
    spectrum = PointResponse(rays, grid).spectrum([axis] * 3, _REACH, even=False)
    frequency = np.array(np.meshgrid(axis, axis, axis, indexing="ij"))
    size = np.linalg.norm(frequency, axis=0)
    shell = (size >= _SHELL[0]) & (size <= _SHELL[1])
    coverage = (spectrum * size)[shell].clip(1e-9)
    missing = 1 / (1 + (4 * coverage / np.quantile(coverage, 0.75)) ** 4)
    return tuple(
        float(3 * (missing * n).mean()) for n in tensors.outer(frequency[:, shell] / size[shell])
    )
