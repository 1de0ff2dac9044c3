"""Features of each cell, and the directions from which its covariance is built."""

from typing import Any

import numpy as np

from astra_ep.priors.learned.volume import faces, tensors
from astra_ep.priors.learned.volume.coarse import Coarse, floor_of, log_share
from astra_ep.priors.learned.volume.fields import Fields
from astra_ep.priors.learned.volume.lanes import cell_fields
from astra_ep.runtime.formulas import clip, formula, log, sqrt
from astra_ep.runtime.jit import inlined, kernel
from astra_ep.runtime.simd import (
    LANES,
    advance,
    load,
    load_all,
    load_doubled,
    pointer,
    splat,
    store,
    store_all,
)

FEATURES, BASIS = 44, 54
POOLING = 0.2, 0.6, 0.2  # over neighbouring cells, along each axis
_NEIGHBOURS = np.indices((3, 3, 3)).reshape(3, -1).T
_WEIGHTS = np.array(POOLING, np.float32)[_NEIGHBOURS].prod(1)


def fine_features(
    fields: Fields, coarse: Coarse, missing: tuple[float, ...], slices: slice, rows: slice
) -> tuple[np.ndarray, np.ndarray]:
    """Return the features of a window's cells, and the basis that `covariances.factors` takes."""
    tile = fields.cut(slices, rows)
    shape = slices.stop - slices.start, rows.stop - rows.start, fields.width
    features, basis = (np.empty((count, *shape), np.float32) for count in (FEATURES, BASIS))
    cells = np.zeros((6, *tile.shape[1:]), np.float32)
    _fill_cells(tile, cells)
    offsets = (_NEIGHBOURS - 1) @ (np.array(tile.strides[1:]) // tile.itemsize)
    overall = tuple(map(np.float32, missing)), float(np.log(coarse.contrast)), coarse.top
    _describe(
        tile, cells, offsets, coarse.guide, (slices.start, rows.start), overall, features, basis
    )
    return features, basis


@formula
def gradient_and_mean(fields: Any) -> Any:
    """Return a cell's gradient, its mean and its face's gradient; gradients need all corners."""
    gradient = tensors.times(tensors.product(fields[5]), tensors.gradient(fields[0]))
    return (
        gradient + (tensors.mean(fields[0]),) + faces.gradient(fields[0], faces.is_whole(fields[5]))
    )


@formula
def described(fields: Any, pooled: Any, guide: Any, overall: Any) -> Any:
    """Return a cell's features, still to be clipped, and its basis.

    ``fields`` holds its corners in each field. ``pooled`` holds the structure tensor, the gradient
    and the grey value around it, then its face's tensor and gradient; and ``guide`` what `Coarse`
    has of that name.
    """
    image, force, motion, spread, bound_share, mask = fields
    (structure, smooth, around, flat), near, far, near_energy = (
        pooled,
        guide[0:6],
        guide[6:12],
        guide[12],
    )
    missing, log_contrast, top = overall
    whole, own = tensors.product(mask), gradient_and_mean(fields)
    present = mask[0] * mask[4], mask[0] * mask[2], mask[0] * mask[1]
    floor = floor_of(tensors.mean(spread))
    energy = tensors.trace(structure) + floor
    inverse, size, log_energy = 1 / energy, sqrt(energy), log(energy)
    least, scale, third = 0.1 * floor * inverse + 1e-4, size * inverse, floor * (1 / 3)
    shape = tensors.scaled(inverse, tensors.widened(structure, (third, third, third)))
    sharp, minor = tensors.sharpened(shape), tensors.minor_axes(shape)
    u, smooth = tensors.times(scale, own), tensors.times(scale, smooth)
    steep, along, d = tensors.dot(u, u), tensors.outer(u), tensors.edges(image)
    steps = (
        present[0] * d[0] * d[0] * inverse + least,
        present[1] * d[1] * d[1] * inverse + least,
        present[2] * d[2] * d[2] * inverse + least,
    )
    twist = whole * tensors.variance(image) * inverse - 0.25 * steep
    pull, change = (
        tensors.times(whole, tensors.gradient(force)),
        tensors.times(whole, tensors.gradient(motion)),
    )
    calm = 1 / sqrt(energy + tensors.dot(change, change))
    change = tensors.times(calm, change)
    features = (
        0.25 * log_energy,
        0.25 * log_energy - 0.5 * log_contrast,
        0.5 * log(energy / near_energy),
        log_share(least),
        log_share(steep + least),
        log_share(steps[0]),
        log_share(steps[1]),
        log_share(steps[2]),
        log_share(minor[0]),
        log_share(clip(minor[1], 1e-4, 1)),
        log_share(steep - tensors.inner(along, sharp) + least),
        log_share(steep - tensors.inner(along, near) + least),
        log_share(steep - tensors.inner(along, far) + least),
        log_share(1.001 - tensors.inner(sharp, near)),
        log_share(shape[0] + 1e-4),
        log_share(shape[1] + 1e-4),
        log_share(shape[2] + 1e-4),
        log_share(clip(twist, 0, 9) + least),
        2 * tensors.inner(shape, missing),
        3 * tensors.dot(u, pull),
        log_share(tensors.dot(pull, pull) + 1e-3),
        2 * tensors.mean(force),
        4 * tensors.dot(u, change),
        4 * tensors.dot(smooth, change),
        log_share(tensors.dot(change, change) + 3e-4),
        2 * tensors.mean(motion) * calm,
        2 * tensors.dot(smooth, smooth) - 1,
        2 * tensors.dot(u, smooth) - 1,
        3 * (own[3] - around) * scale,
        own[3] * (2 / top),
        u[0],
        u[1],
        u[2],
        tensors.mean(bound_share),
        bound_share[0],
        whole,
    )
    turns = tensors.moved(smooth, -1, u) + tensors.moved(tensors.applied(near, u), -1, u)
    vectors = u + turns + tensors.times(1 / sqrt(size + energy), pull) + change
    more, face = faces.described(fields, flat, floor, log_energy, u)
    return features + more, vectors + shape + near + far + steps + present + (
        whole,
        size * sqrt(size),
    ) + face


@kernel
def _fill_cells(tile: np.ndarray, cells: np.ndarray) -> None:
    source, field, plane, row = pointer(tile), tile[0].size, tile[0, 0].size, tile.shape[3]
    for at in range(0, field - 2 * plane, LANES):
        store_all(
            pointer(cells), at, field, gradient_and_mean(cell_fields(source, at, field, plane, row))
        )


@inlined
def _pooled(cells: Any, at: int, field: int, offsets: Any) -> Any:
    value = splat(0, cells)
    gradient, structure = (value, value, value), (value, value, value, value, value, value)
    for k in range(len(_WEIGHTS)):
        g = load_all(cells, at + offsets[k], field, 3)
        share = tensors.times(splat(_WEIGHTS[k], cells), g)
        structure = (
            structure[0] + share[0] * g[0],
            structure[1] + share[1] * g[1],
            structure[2] + share[2] * g[2],
            structure[3] + share[0] * g[1],
            structure[4] + share[0] * g[2],
            structure[5] + share[1] * g[2],
        )
        gradient = gradient[0] + share[0], gradient[1] + share[1], gradient[2] + share[2]
        value += _WEIGHTS[k] * load(cells, at + offsets[k] + 3 * field)
    flat, y, x = (0 * value, 0 * value, 0 * value), 0 * value, 0 * value
    for k in range(9, 18):  # the neighbours in the same slice
        face, weight = (
            load_all(cells, at + offsets[k] + 4 * field, field, 2),
            _WEIGHTS[k] / POOLING[1],
        )
        flat = tensors.moved(flat, weight, faces.outer(face))
        y, x = y + weight * face[0], x + weight * face[1]
    return structure, gradient, value, flat + (y, x)


@kernel
def _describe(
    tile: np.ndarray,
    cells: np.ndarray,
    offsets: np.ndarray,
    guide: np.ndarray,
    corner: tuple[int, int],
    overall: tuple[Any, ...],
    features: np.ndarray,
    basis: np.ndarray,
) -> None:
    source, field, plane, row = pointer(tile), tile[0].size, tile[0, 0].size, tile.shape[3]
    coarse, blocks, columns, size = pointer(guide), guide[0].size, basis.shape[3], basis[0].size
    # Written straight to their arrays, so many channels would evict each other from the cache.
    line = np.empty((columns // LANES, FEATURES + BASIS, LANES), np.float32)
    for z, y in np.ndindex(basis.shape[1:3]):
        first = ((corner[0] + z) // 2 * guide.shape[2] + (corner[1] + y) // 2) * guide.shape[3]
        for x in range(0, columns, LANES):
            at, block = (z + 1) * plane + (y + 1) * row + x + 1, first + x // 2
            fields = cell_fields(source, at, field, plane, row)
            pooled = _pooled(pointer(cells), at, field, pointer(offsets))
            found, directions = described(
                fields, pooled, load_doubled(coarse, block, blocks, 13), overall
            )
            store_all(pointer(line), x * line.shape[1], LANES, found + directions)
        inside = advance(source, 5 * field + (z + 1) * plane + (y + 1) * row + 1)
        for k in range(FEATURES + BASIS):
            channel = (
                advance(pointer(features), k * size)
                if k < FEATURES
                else advance(pointer(basis), (k - FEATURES) * size)
            )
            target = advance(channel, (z * basis.shape[2] + y) * columns)
            for x in range(0, columns, LANES):
                values = load(pointer(line), x * line.shape[1] + k * LANES)
                store(target, x, clip(values, -4, 4) * load(inside, x) if k < FEATURES else values)
