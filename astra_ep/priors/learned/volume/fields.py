"""What the network is told of the posterior, before it is turned into features."""

import functools
from typing import NamedTuple

import numpy as np

from astra_ep.operators import Grid, Term
from astra_ep.operators.local import LocalOperator
from astra_ep.operators.response import PointResponse
from astra_ep.priors.learned.volume import tensors
from astra_ep.priors.terms import Context
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import LANES, WIDE
from astra_ep.runtime.threads import current_pool, map_spans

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
        """Gather them, given the prior's term, the rays' diagonal as a box, and the last image.

        That box is brought into their units too.
        """
        assert isinstance(term.operator, LocalOperator)
        grid, unit = term.operator.grid, context.scales.pixel_noise
        image, force = box(grid, context.image), np.zeros(grid.shape, np.float32)
        add_product, spread = term.operator.box_matrix(term.site.precision)
        add_product(image, force)
        motion, bound_share = current_pool().map(
            functools.partial(box, grid),
            (context.image if before is None else before, context.bound_share),
        )
        fields = cls(image, force, motion, spread, bound_share, grid.mask)
        flat = [each.reshape(-1) for each in (image, force, motion, spread, gram, grid.mask)]
        map_spans(
            lambda a, b: _to_units(*(x[a:b] for x in flat), np.float32(unit)), image.size, 2**16
        )
        return fields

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


@kernel
def _to_units(
    image: np.ndarray,
    force: np.ndarray,
    before: np.ndarray,
    diagonal: np.ndarray,
    gram: np.ndarray,
    mask: np.ndarray,
    unit: float,
) -> None:
    """Scale the boxes; the last image becomes the motion, and the prior's diagonal the spread."""
    for k in range(len(image)):
        before[k] = (image[k] - before[k]) / unit
        image[k] /= unit
        force[k] *= unit
        gram[k] *= unit * unit
        own = diagonal[k] * unit * unit + np.float32(_GRAM_SCALE) * gram[k] + np.float32(1e-3)
        diagonal[k] = np.float32(mask[k]) / own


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
