"""The adaptive prior: zero-mean Gaussian gradients, whose covariances a network sets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from astra_ep.gaussians import Marginal
from astra_ep.operators import Differences, Grid, Term
from astra_ep.operators.grid import as_volume
from astra_ep.operators.local import term_of
from astra_ep.priors.learned.coarse import Coarse, coarse_features
from astra_ep.priors.learned.fields import Fields, box, unmeasured_directions
from astra_ep.priors.learned.fine import tile_of
from astra_ep.priors.learned.network import HALO, Network, adapted, packaged_weights
from astra_ep.priors.learned.squares import EDGES, VoxelSquares
from astra_ep.priors.learned.sweep import Blend, Errors, fine_layers, sweep, sweep_bytes
from astra_ep.priors.terms import Context, ErrorModel, PairPrior, Scales, Update
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import WIDE
from astra_ep.runtime.threads import current_pool, map_spans

_AGES, _STEPS = (4, 5, 14, 30), (1, 0.65, 0.65, 0.3)  # full steps would keep cycling
_TILE_SLICES, _TILE_PLANE = 32, 2**13  # the latter in cells
_BYTES_A_CELL, _RUN = 48, 2**16

Window = tuple[slice, slice]


class Seen(NamedTuple):
    """All that the next factors follow from, beside the network's weights."""

    grid: Grid
    fields: Fields
    coarse: Coarse
    missing: tuple[float, ...]
    old: VoxelSquares | None
    keep: float  # the weight of the old covariances
    context: Context


@dataclass(frozen=True, eq=False)
class Adaptive(PairPrior):
    """A learned prior: smooth along surfaces and not across them, by as much as the data call for.

    Each iteration sets the covariances from the posterior's local moments, scaled by a small
    trained network. That is a variational step, not moment matching.
    """

    weights: Mapping[str, np.ndarray] = field(default_factory=packaged_weights, repr=False)
    age: int = 0
    missing: tuple[float, ...] | None = None  # the unmeasured directions, once known
    image: np.ndarray | None = field(default=None, repr=False)  # the last that it saw

    damping = 0.2

    def on(self, grid: Grid) -> PairPrior:
        if grid.ndim not in (2, 3):
            raise ValueError(
                f"pair_prior: 'adaptive' needs a 2D or 3D grid, got the shape {grid.shape}; use "
                "'laplacian' or 'spike-slab'"
            )
        return self

    def first_term(self, grid: Grid, guess: np.ndarray, scales: Scales) -> Term:
        """Return a total variation penalty's weights, for steps of a tenth of the grey scale."""
        return _total_variation(grid, guess, 0.1 * scales.grey, scales.pixel_noise)

    def informed_term(self, grid: Grid, image: np.ndarray, scales: Scales) -> Term:
        """Return the same for smaller steps, which a rough solution can be trusted with."""
        return _total_variation(grid, image, 0.05 * scales.grey, scales.pixel_noise)

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        seen = self.look(term, context)
        evidence = -float(np.vdot(seen.fields.image, seen.fields.force) / seen.fields.unit) / 2
        squares, error_model = self.respond(seen)
        prior = replace(self, age=self.age + 1, missing=seen.missing, image=context.image)
        return Update(term_of(squares), prior, evidence, 1 - seen.keep, error_model)

    def look(self, term: Term, context: Context) -> Seen:
        """Describe the posterior."""
        operator = term.operator
        assert isinstance(operator, VoxelSquares | Differences)
        gram, response = context.of_rays(grid := operator.grid)
        missing = self.missing or unmeasured_directions(response)
        fields = Fields.of(term, gram, self.image, context)
        step = (1 - context.tuning.damping_of(self)) * float(np.interp(self.age, _AGES, _STEPS))
        old = operator if self.age and isinstance(operator, VoxelSquares) else None
        coarse = coarse_features(fields, gram, missing, context)
        return Seen(grid, fields, coarse, missing, old, 1 - step if old else 0.0, context)

    def respond(self, seen: Seen) -> tuple[VoxelSquares, ErrorModel]:
        """Run the network, a tile at a time."""
        fields, coarse, context = seen.fields, seen.coarse, seen.context
        weights, shape = adapted(self.weights, fields.thin), fields.mask.shape
        network, unit = Network(weights), context.scales.pixel_noise
        surroundings = network.surroundings(
            network.embedded(coarse.take_features(), coarse.overall), coarse.attention
        )
        squares, errors = VoxelSquares(seen.grid), Errors.room(fields.mask)
        layers, old = fine_layers(weights), (seen.old or squares).flat
        blend = Blend(old, float(seen.keep), float(context.tuning.strength), unit)

        def fill(window: Window) -> None:
            z, y = (
                slice(max(s.start - HALO, 0), min(s.stop + HALO, n))
                for s, n in zip(window, shape, strict=False)
            )
            own = window[0].start, window[0].stop, window[1].start, window[1].stop
            tile = tile_of(fields, coarse, seen.missing, z, y)
            sweep(tile, own, layers, surroundings, blend, squares.packed, errors)

        current_pool().map(fill, [tile for tile in _tiles(shape) if fields.mask[tile].any()])

        def calibrate(first: int, last: int) -> None:  # in place: this is a volume's peak of memory
            for start in range(first, last, _RUN):
                part = errors.values[:, start : min(start + _RUN, last)]
                part[:] = calibration(part, unit)

        map_spans(calibrate, seen.grid.size, _RUN)
        return squares, ErrorModel(*errors.values)


def calibration(outputs: Any, pixel_noise: float, exp: Callable[[Any], Any] = np.exp) -> Any:
    """Return a factor on each pixel's variance, and the variance of the detail smoothed away."""
    return exp(outputs[0]), pixel_noise**2 * exp(1.5 * outputs[1] - 4)


def _total_variation(grid: Grid, guess: np.ndarray, least_step: float, noise: float) -> Term:
    squares = VoxelSquares(grid)
    boxes = as_volume(box(grid, guess)), as_volume(grid.mask)
    given = *boxes, np.float32(least_step), np.float32(0.2 / noise), squares.packed[EDGES]
    map_spans(lambda *span: _weigh_edges(*given, *span), squares.shape[0], 2)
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
