"""The adaptive prior on a 3D grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from astra_ep.gaussians import Marginal, Site
from astra_ep.operators import Differences, Grid, Operator, Term
from astra_ep.priors.learned.cells import calibration
from astra_ep.priors.learned.volume.coarse import Coarse, coarse_features
from astra_ep.priors.learned.volume.fields import Fields, box, unmeasured_directions
from astra_ep.priors.learned.volume.fine import tile_of
from astra_ep.priors.learned.volume.network import HALO, Network, packaged_weights
from astra_ep.priors.learned.volume.squares import EDGES, VoxelSquares
from astra_ep.priors.learned.volume.sweep import Blend, Errors, fine_layers, sweep, sweep_bytes
from astra_ep.priors.terms import Context, ErrorModel, PairPrior, Scales, Update
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import WIDE
from astra_ep.runtime.threads import current_pool, map_spans

_FULL_STEPS, _LATER_STEP = 5, 0.65  # full steps would keep cycling
_TILE_SLICES, _TILE_PLANE = 32, 2**13  # the latter in cells
_BYTES_A_CELL = 48

Window = tuple[slice, slice]


class Seen(NamedTuple):
    """All that the next factors follow from, beside the network's weights."""

    fields: Fields
    coarse: Coarse
    missing: tuple[float, ...]
    old: VoxelSquares | None
    keep: float  # the weight of the old covariances
    context: Context


@dataclass(frozen=True, eq=False)
class AdaptiveVolume(PairPrior):
    """Zero-mean Gaussian gradients, whose covariances a network sets. `Adaptive.on` makes it."""

    weights: Mapping[str, np.ndarray] = field(default_factory=packaged_weights, repr=False)
    age: int = 0
    missing: tuple[float, ...] | None = None  # the unmeasured directions, once known
    image: np.ndarray | None = field(default=None, repr=False)  # the last that it saw
    # The factors before last. Freed just as the network needs the room, their pages are used again;
    # a virtual machine takes idle ones back, and is slow to return them.
    retired: list[Operator] = field(default_factory=list, repr=False)

    damping = 0.2

    def first_term(self, grid: Grid, guess: np.ndarray, scales: Scales) -> Term:
        """Return a total variation penalty's weights, for steps of a tenth of the grey scale."""
        return _total_variation(grid, guess, 0.1 * scales.grey, scales.pixel_noise)

    def informed_term(
        self, term: Term, image: np.ndarray, edge_variance: np.ndarray, context: Context
    ) -> Term:
        """Return the same for smaller steps, which a rough solution can be trusted with."""
        assert isinstance(term.operator, VoxelSquares)
        scales = context.scales
        return _total_variation(term.operator.grid, image, 0.05 * scales.grey, scales.pixel_noise)

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        self.retired.clear()
        seen = self.look(term, context)
        evidence = -float(np.vdot(seen.fields.image, seen.fields.force)) / 2
        squares, error_model = self.respond(seen)
        prior = replace(self, age=self.age + 1, missing=seen.missing, image=context.image)
        prior = replace(prior, retired=[term.operator])
        return Update(term_of(squares), prior, evidence, 1 - seen.keep, error_model)

    def look(self, term: Term, context: Context) -> Seen:
        """Describe the posterior."""
        operator, rays = term.operator, context.rays
        assert isinstance(operator, VoxelSquares | Differences)
        missing = self.missing or unmeasured_directions(rays, operator.grid)
        if context.gram is None:
            gram = box(operator.grid, rays.operator.gram_diagonal(rays.site.precision))
        else:
            gram = context.gram.copy()
        fields = Fields.of(term, gram, self.image, context)
        step = (1 - context.tuning.damping_of(self)) * (
            1 if self.age < _FULL_STEPS else _LATER_STEP
        )
        old = operator if self.age and isinstance(operator, VoxelSquares) else None
        coarse = coarse_features(fields, gram, missing, context)
        return Seen(fields, coarse, missing, old, 1 - step if old else 0.0, context)

    def respond(self, seen: Seen) -> tuple[VoxelSquares, ErrorModel]:
        """Run the network, a tile at a time."""
        fields, coarse, context = seen.fields, seen.coarse, seen.context
        network, unit = Network(self.weights), context.scales.pixel_noise
        surroundings = network.surroundings(
            network.embedded(coarse.take_features(), coarse.overall), coarse.attention
        )
        grid = Grid(fields.mask)
        squares, errors = VoxelSquares(grid), Errors.room(grid.mask)
        layers, old = fine_layers(self.weights), (seen.old or squares).flat
        blend = Blend(old, float(seen.keep), float(context.tuning.strength), unit)

        def fill(window: Window) -> None:
            z, y = (
                slice(max(s.start - HALO, 0), min(s.stop + HALO, n))
                for s, n in zip(window, grid.shape, strict=False)
            )
            own = window[0].start, window[0].stop, window[1].start, window[1].stop
            tile = tile_of(fields, coarse, seen.missing, z, y)
            sweep(tile, own, layers, surroundings, blend, squares.packed, errors)

        current_pool().map(fill, [tile for tile in _tiles(grid.shape) if grid.mask[tile].any()])
        surroundings = None  # this is a volume's peak of memory
        return squares, ErrorModel(*calibration(errors.values, unit))


def term_of(squares: VoxelSquares) -> Term:
    """Return the term whose precision is ``S^T S``."""
    site = Site(*(np.broadcast_to(np.float32(value), squares.ray_count) for value in (1, 0)))
    return Term(squares, site, squares)


def _total_variation(grid: Grid, guess: np.ndarray, least_step: float, noise: float) -> Term:
    squares = VoxelSquares(grid)
    given = box(grid, guess), grid.mask, np.float32(least_step), np.float32(0.2 / noise)
    map_spans(lambda *span: _weigh_edges(*given, squares.packed[EDGES], *span), grid.shape[0], 2)
    return term_of(squares)


@kernel
def _weigh_edges(
    image: np.ndarray,
    mask: np.ndarray,
    least_step: float,
    weight: float,
    packed: np.ndarray,
    first: int,
    last: int,
) -> None:
    slices, rows, columns = image.shape
    roots = np.empty(columns, np.float32)
    bits = roots.view(np.uint32)
    for axis, (k, j, i) in enumerate(((1, 0, 0), (0, 1, 0), (0, 0, 1))):
        for z in range(first, min(last, slices - k)):
            for y in range(rows - j):
                near, far, target = image[z, y], image[z + k, y + j, i:], packed[axis, z, y]
                here, there = mask[z, y], mask[z + k, y + j, i:]
                for x in range(len(far)):
                    root = np.sqrt(weight / (least_step + abs(far[x] - near[x])))
                    roots[x] = root * np.float32(here[x] & there[x])
                for x in range(len(far)):
                    target[x] = (bits[x] + np.uint32(0x8000)) >> np.uint32(16)


def tile_bytes(shape: tuple[int, ...], threads: int) -> int:
    """Estimate the memory of the tiles that are in progress at once."""
    tiles = _tiles(shape)
    slices, rows = (span.stop - span.start + 2 * HALO for span in tiles[-1])
    fields = _BYTES_A_CELL * (slices + 4) * (rows + 3) * (shape[2] + 4 * WIDE)
    return (fields + sweep_bytes(rows, shape[2])) * min(threads, len(tiles))


def _tiles(shape: tuple[int, ...]) -> list[Window]:
    def spans(count: int, most: int) -> list[slice]:
        parts = -(-count // most)
        return [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts)]

    rows = min(max(16, _TILE_PLANE // shape[2]), max(16, shape[1] // 4))
    return [(z, y) for z in spans(shape[0], _TILE_SLICES) for y in spans(shape[1], rows)]
