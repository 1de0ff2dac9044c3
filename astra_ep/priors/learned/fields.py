"""What the network is told of the posterior, before it is turned into features."""

from typing import NamedTuple

import numpy as np

from astra_ep.operators import Grid, Term
from astra_ep.operators.grid import as_volume
from astra_ep.operators.local import LocalOperator
from astra_ep.operators.response import PointResponse, periodic_spectrum
from astra_ep.priors.learned import tensors
from astra_ep.priors.terms import Context
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import LANES, WIDE
from astra_ep.runtime.threads import map_spans

_GRAM_SCALE = 0.4  # the share of the rays' diagonal that holds when other voxels move too
_REACH = 6.0  # voxels of the point response that tell which directions are measured
_SHELL = 0.12, 0.3  # the frequencies at which that is judged
_PERIOD = 40
MASK = 5  # its place among the fields


class Fields(NamedTuple):
    """Boxes in units of the voxel noise. The two images are divided by that ``unit`` when cut."""

    image: np.ndarray
    force: np.ndarray  # with which the data pull each voxel against this prior
    before: np.ndarray  # the last iteration's image; a cut holds the motion since then
    spread: np.ndarray  # each voxel's variance, were its neighbours known
    bound_share: np.ndarray
    mask: np.ndarray
    unit: float = 1.0

    @classmethod
    def of(
        cls, term: Term, gram: np.ndarray, before: np.ndarray | None, context: Context
    ) -> "Fields":
        """Gather them, given the prior's term, the rays' diagonal as a box, and the last image."""
        assert isinstance(term.operator, LocalOperator)
        grid, unit = term.operator.grid, np.float32(context.scales.pixel_noise)
        mean, bound_share = box(grid, context.image), box(grid, context.bound_share)
        last = mean if before is None else box(grid, before)
        add_product, spread = term.operator.box_matrix(term.site.precision)
        add_product(mean, force := np.zeros_like(mean))
        flat = [x.reshape(-1) for x in (gram, grid.mask, force, spread)]
        map_spans(lambda a, b: _to_units(unit, *(x[a:b] for x in flat)), mean.size, 2**16)
        boxes = map(as_volume, (mean, force, last, spread, bound_share, grid.mask))
        return cls._make((*boxes, unit))

    @property
    def thin(self) -> bool:
        """Whether they are of one slice."""
        return len(self.mask) == 1

    @property
    def width(self) -> int:
        """The columns, rounded up to a multiple of `LANES`."""
        return -(-self.mask.shape[2] // LANES) * LANES

    def cut(self, slices: slice, rows: slice) -> np.ndarray:
        """Return the voxels that a window's cells and their neighbours touch, with zeros outside.

        The window's first voxel lies at (1, 1, 1). A lone slice is its own neighbour.
        """
        sizes = slices.stop - slices.start + 4, rows.stop - rows.start + 3, self.width + 3 * WIDE
        tile = np.zeros((MASK + 1, *sizes), np.float32)
        z, y = max(slices.start - 1, 0), max(rows.start - 1, 0)
        for target, source in zip(tile, self[:-1], strict=True):
            part = source[z : slices.stop + 2, y : rows.stop + 2]
            corner = z - slices.start + 1, y - rows.start + 1, 1
            place = [slice(k, k + n) for k, n in zip(corner, part.shape, strict=True)]
            target[slice(-1) if self.thin else place[0], place[1], place[2]] = part
        np.subtract(tile[0], tile[2], tile[2])
        tile[:3:2] /= self.unit
        return tile


@kernel
def _to_units(
    unit: float, gram: np.ndarray, mask: np.ndarray, force: np.ndarray, diagonal: np.ndarray
) -> None:
    """Scale the last two. The prior's diagonal becomes the spread."""
    for k in range(len(force)):
        force[k] *= unit
        own = (diagonal[k] + np.float32(_GRAM_SCALE) * gram[k]) * unit * unit + np.float32(1e-3)
        diagonal[k] = np.float32(mask[k]) / own


def box(grid: Grid, values: np.ndarray) -> np.ndarray:
    """Lay the voxels' values out in single precision. It may share their memory."""
    return grid.box(np.ascontiguousarray(values, np.float32))


def unmeasured_directions(response: PointResponse) -> tuple[float, ...]:
    """Return the mean of ``n n^T`` over the normals n of the faces that no ray grazes, times 3."""
    spectrum = periodic_spectrum(as_volume(response.windowed(_REACH)), (_PERIOD,) * 3)
    spectrum = np.concatenate([spectrum, np.roll(spectrum[::-1, ::-1, -2:0:-1], 1, (0, 1))], 2)
    frequency = np.array(np.meshgrid(*[np.fft.fftfreq(_PERIOD)] * 3, indexing="ij"))
    size = np.linalg.norm(frequency, axis=0)
    shell = (size >= _SHELL[0]) & (size <= _SHELL[1])
    coverage = (spectrum * size)[shell].clip(1e-9)
    missing = 1 / (1 + (4 * coverage / np.quantile(coverage, 0.75)) ** 4)
    return tuple(
        float(3 * (missing * n).mean()) for n in tensors.outer(frequency[:, shell] / size[shell])
    )
