"""The adaptive prior on a 3D grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from astra_ep.gaussians import Marginal, Site
from astra_ep.operators import Differences, Grid, Term
from astra_ep.operators.differences import axis_steps, ends_of
from astra_ep.priors.learned.cells import calibration
from astra_ep.priors.learned.volume.coarse import Coarse, coarse_features
from astra_ep.priors.learned.volume.covariances import GAINS, update_factors
from astra_ep.priors.learned.volume.fields import Fields, box, unmeasured_directions
from astra_ep.priors.learned.volume.fine import fine_features
from astra_ep.priors.learned.volume.network import HALO, Network, packaged_weights
from astra_ep.priors.learned.volume.squares import FACTORS, VoxelSquares
from astra_ep.priors.terms import Context, ErrorModel, PairPrior, Scales, Update
from astra_ep.runtime.simd import LANES
from astra_ep.runtime.threads import current_pool

_FULL_STEPS, _LATER_STEP = 5, 0.65  # full steps would keep cycling
_TILE_SLICES, _TILE_CELLS = 16, 2**16
_BYTES_A_CELL = 750

Window = tuple[slice, slice]


class Seen(NamedTuple):
    """All that the next factors follow from, beside the network's weights."""

    fields: Fields
    coarse: Coarse
    missing: tuple[float, ...]
    old: VoxelSquares | None
    keep: float  # the weight of the old covariances
    context: Context

    def old_factors(self, window: Window) -> np.ndarray:
        """Return those of a window, in units of the voxel noise, with whole vectors of columns."""
        shape = (span.stop - span.start for span in window)
        factors = (np.empty if self.old else np.zeros)((FACTORS, *shape, self.fields.width), "f4")
        if self.old:
            corner = window[0].start, window[1].start
            self.old.read_tile(corner, self.context.scales.pixel_noise, factors)
        return factors


@dataclass(frozen=True, eq=False)
class AdaptiveVolume(PairPrior):
    """Zero-mean Gaussian gradients, whose covariances a network sets. `Adaptive.on` makes it."""

    weights: Mapping[str, np.ndarray] = field(default_factory=packaged_weights, repr=False)
    age: int = 0
    missing: tuple[float, ...] | None = None  # the unmeasured directions, once known
    image: np.ndarray | None = field(default=None, repr=False)  # the last that it saw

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
        return _total_variation(term.operator.grid, image, 0.02 * scales.grey, scales.pixel_noise)

    def update(self, term: Term, marginal: Marginal, context: Context) -> Update:
        seen = self.look(term, context)
        evidence = -float(np.vdot(seen.fields.image, seen.fields.force)) / 2
        squares, error_model = self.respond(seen)
        prior = replace(self, age=self.age + 1, missing=seen.missing, image=context.image)
        return Update(term_of(squares), prior, evidence, 1 - seen.keep, error_model)

    def look(self, term: Term, context: Context) -> Seen:
        """Describe the posterior."""
        operator, rays = term.operator, context.rays
        assert isinstance(operator, VoxelSquares | Differences)
        missing = self.missing or unmeasured_directions(rays, operator.grid)
        gram = box(operator.grid, rays.operator.gram_diagonal(rays.site.precision))
        gram *= context.scales.pixel_noise**2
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
        squares, errors = VoxelSquares(grid), np.zeros((2, *grid.shape), np.float32)
        scalars = tuple(map(np.float32, seen.missing)), seen.keep, context.tuning.strength

        def fill(window: Window) -> None:
            z, y = (
                slice(max(s.start - HALO, 0), min(s.stop + HALO, n))
                for s, n in zip(window, grid.shape, strict=False)
            )
            features, basis = fine_features(fields, coarse, seen.missing, z, y)
            outputs = network.outputs(features, surroundings, (z.start, y.start))
            factors = seen.old_factors((z, y))
            update_factors(outputs, basis, *scalars, factors)
            own: Any = (
                ...,
                *(
                    slice(s.start - t.start, s.stop - t.start)
                    for s, t in zip(window, (z, y), strict=True)
                ),
                slice(grid.shape[2]),
            )
            squares.write_tile(window, factors, (z.start, y.start), unit)
            errors[(slice(None), *window)] = outputs[GAINS : GAINS + 2][own]

        current_pool().map(fill, [tile for tile in _tiles(grid.shape) if grid.mask[tile].any()])
        return squares, ErrorModel(
            *calibration([each[grid.mask].clip(-9, 9) for each in errors], unit)
        )


def term_of(squares: VoxelSquares) -> Term:
    """Return the term whose precision is ``S^T S``."""
    site = Site(*(np.broadcast_to(np.float32(value), squares.ray_count) for value in (1, 0)))
    return Term(squares, site, squares)


def _total_variation(grid: Grid, guess: np.ndarray, least_step: float, noise: float) -> Term:
    squares, image = VoxelSquares(grid), box(grid, guess)
    for axis, step in enumerate(axis_steps(3)[::-1]):
        near, far = ends_of(step, grid.shape)
        steps = np.float32(least_step) + abs(image[far] - image[near])
        roots = np.sqrt(np.float32(0.2 / noise) / steps) * (grid.mask[near] & grid.mask[far])
        squares.set_factors(near, roots, 6 + axis)
    return term_of(squares)


def tile_bytes(shape: tuple[int, ...], threads: int) -> int:
    """Estimate the memory of the tiles that are in progress at once."""
    tiles = _tiles(shape)
    cells = math.prod(span.stop - span.start + 2 * HALO for span in tiles[-1]) * (shape[2] + LANES)
    return _BYTES_A_CELL * cells * min(threads, len(tiles))


def _tiles(shape: tuple[int, ...]) -> list[Window]:
    def spans(count: int, most: int) -> list[slice]:
        parts = -(-count // most)
        return [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts)]

    rows = max(
        16, min(_TILE_CELLS, math.prod(shape) // 16) // (min(_TILE_SLICES, shape[0]) * shape[2])
    )
    return [(z, y) for z in spans(shape[0], _TILE_SLICES) for y in spans(shape[1], rows)]
