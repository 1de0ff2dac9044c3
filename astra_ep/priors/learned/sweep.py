"""The fine part of the network in one pass over a tile: from the fields to the new factors.

It works a row of cells at a time, so that no layer leaves the cache. A *row* is an array of
(channels, pitch). `network.Network.outputs` is the same network on whole arrays.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from astra_ep.priors.learned import tensors
from astra_ep.priors.learned.convolution import STRIP, grouped, multiply
from astra_ep.priors.learned.covariances import GAINS, factors
from astra_ep.priors.learned.fields import MASK
from astra_ep.priors.learned.fine import BASIS, FEATURES, Tile, describe_row
from astra_ep.priors.learned.network import FINE_LAYERS, OUTPUTS
from astra_ep.priors.learned.squares import FACTORS
from astra_ep.runtime.blocks import on_line
from astra_ep.runtime.formulas import formula
from astra_ep.runtime.jit import inlined, kernel
from astra_ep.runtime.simd import (
    WIDE,
    advance,
    load_all,
    load_doubled,
    load_halves,
    pointer,
    store,
    store_halves,
)


class Blend(NamedTuple):
    """How the new covariances meet the old ones."""

    old: np.ndarray  # as `VoxelSquares.flat` holds them
    keep: float  # their weight
    strength: float
    unit: float  # the voxel noise


class Errors(NamedTuple):
    """The network's last two outputs, at the voxels of a mask."""

    values: np.ndarray
    mask: np.ndarray
    starts: np.ndarray  # the number of the first voxel in each slice and row

    @classmethod
    def room(cls, mask: np.ndarray) -> "Errors":
        """Return them still to be filled in."""
        counts = np.count_nonzero(mask, 2)
        ends = counts.cumsum().reshape(counts.shape)
        return cls(np.empty((2, ends[-1, -1]), np.float32), mask, ends - counts)


def fine_layers(weights: Mapping[str, np.ndarray]) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """Return the weights as `sweep` takes them."""
    return tuple(grouped(weights[name], weights[f"{name}_bias"]) for name in FINE_LAYERS)


@kernel
def sweep(
    tile: Tile,
    own: tuple[int, int, int, int],
    layers: tuple[tuple[np.ndarray, np.ndarray], ...],
    surroundings: np.ndarray,
    blend: Blend,
    halves: np.ndarray,
    errors: Errors,
) -> None:
    """Fill in the factors and the errors, in some slices and rows of a tile.

    ``own`` holds the first and last of both. The tile reaches one cell further, within the volume.
    """
    (slices, rows, width), (top, side) = tile.shape, tile.corner
    hidden, pitch = len(layers[0][1]), _pitch(width)
    # Rings of rows: the first layer waits for the next slice, and the basis for a row more.
    entered, bases = _rows(2 * rows + 2, hidden, pitch), _rows(rows + 2, BASIS, pitch)
    lined, mixed = _rows(4, hidden, pitch), _rows(1, hidden, pitch)[0]
    last = _rows(1, hidden, pitch)[0]
    features, outputs = _rows(1, FEATURES, pitch)[0], _rows(1, OUTPUTS, pitch)[0]
    packed, whole = np.zeros((FACTORS, pitch), np.uint16), (0, pitch - WIDE)
    plain, shifts = np.arange(FEATURES) * pitch, np.empty(9 * hidden, np.int64)

    def entered_at(z: int, y: int) -> int:  # each ring ends in a row of zeros
        return (z * rows + y) % (len(entered) - 1) if 0 <= z < slices else len(entered) - 1

    def lined_at(y: int) -> int:
        return y % 3 if 0 <= y < rows else 3

    def finish(z: int, y: int) -> None:
        span = _span(tile, z, y)
        for tap, (channel, i, j) in enumerate(np.ndindex(hidden, 3, 3)):
            shifts[tap] = (lined_at(y + i - 1) * hidden + channel) * pitch + j - 1
        _layer(lined, shifts, layers[2], 0, lined[lined_at(y)], mixed, span)
        _layer(mixed, plain, layers[3], 0, mixed, last, span)
        _layer(last, plain, layers[4], 0, None, outputs, span)
        basis, place = bases[(z * rows + y) % len(bases)], (top + z, side + y)
        _write(outputs, basis, span, tile.missing, blend, packed, place, halves, errors)

    for z, y in np.ndindex(own[1] - top + 1, rows):
        if z < slices:
            basis, row = bases[(z * rows + y) % len(bases)], entered[entered_at(z, y)]
            describe_row(tile, z, y, _span(tile, z, y), features, basis)
            _double(surroundings, (top + z) // 2, (side + y) // 2, width, row)
            _layer(features, plain, layers[0], -np.inf, row, row, whole)
        if top + z <= own[0]:
            continue
        for tap, (channel, k) in enumerate(np.ndindex(hidden, 3)):
            shifts[tap] = (entered_at(z + k - 2, y) * hidden + channel) * pitch
        _layer(entered, shifts, layers[1], 0, entered[entered_at(z - 1, y)], lined[y % 3], whole)
        lined[y % 3, :, width] = 0
        for ready in range(max(y - 1, own[2] - side), min(y + (y == rows - 1), own[3] - side)):
            finish(z - 1, ready)


def sweep_bytes(rows: int, width: int) -> int:
    """Estimate the memory that `sweep` takes for a tile."""
    return 4 * (width + STRIP + WIDE) * (100 * rows + 400)


@kernel
def _pitch(width: int) -> int:
    """Whole strips, and a margin of zeros that serves both ends."""
    return -(-width // STRIP) * STRIP + WIDE


@kernel
def _rows(count: int, channels: int, pitch: int) -> np.ndarray:
    size = count * channels * pitch
    return on_line(np.zeros(size + 32, np.float32)[16:])[:size].reshape(count, channels, pitch)


@inlined
def _span(tile: Tile, z: int, y: int) -> tuple[int, int]:
    """Return the strips of a row that hold any voxel of the mask."""
    inside, first, last = tile.fields[MASK, z + 1, y + 1, 1:], 0, tile.shape[2]
    while first < last and not inside[last - 1]:
        last -= 1
    while first < last and not inside[first]:
        first += 1
    return first // STRIP * STRIP, -(-last // STRIP) * STRIP


@inlined
def _layer(
    source: Any, shifts: Any, layer: Any, floor: float, onto: Any, out: Any, span: Any
) -> None:
    target = pointer(out)
    base = target if onto is None else pointer(onto)
    taps, bias = layer
    added, least = onto is not None, np.float32(floor)
    multiply(pointer(source), shifts, least, taps, bias, span, added, base, target, out.shape[1])


@kernel
def _double(coarse: np.ndarray, z: int, y: int, width: int, row: np.ndarray) -> None:
    for channel in range(len(row)):
        source, target = coarse[channel, z, y], row[channel]
        whole = width // WIDE * WIDE
        for x in range(0, whole, WIDE):
            store(pointer(target), x, load_doubled(pointer(source), x // 2, 0, 1)[0])
        for x in range(whole, len(target)):
            target[x] = source[x // 2] if x < width else 0


@formula
def _times(scale: Any, m: Any) -> Any:
    return tensors.scaled(scale, m[:6]) + tensors.scaled(scale, m[6:])


@kernel
def _write(
    outputs: np.ndarray,
    basis: np.ndarray,
    span: tuple[int, int],
    missing: tuple[float, ...],
    blend: Blend,
    packed: np.ndarray,
    place: tuple[int, int],
    halves: np.ndarray,
    errors: Errors,
) -> None:
    (z, y), (_, _, rows, columns), pitch = place, halves.shape, basis.shape[1]
    old, size = advance(pointer(blend.old), (z * rows + y) * columns), halves[0].size
    first, last, inverse = span[0], min(span[1], columns), 1 / blend.unit
    for x in range(first, last, WIDE):
        o = load_all(pointer(outputs), x, pitch, GAINS)
        b = load_all(pointer(basis), x, pitch, BASIS)
        before = _times(blend.unit, load_halves(old, x, size, FACTORS))
        found = factors(o, b, before, missing, blend.keep, blend.strength)
        store_halves(pointer(packed), x, pitch, _times(inverse, found))
    for k in range(FACTORS):
        source, target = packed[k, first:last], halves[k, z, y, first:last]
        for x in range(len(source)):
            target[x] = source[x]
    at, inside = errors.starts[z, y], errors.mask[z, y]
    for x in range(first, last):
        if inside[x]:
            for k in range(2):
                errors.values[k, at] = min(max(outputs[GAINS + k, x], -9), 9)
            at += 1
