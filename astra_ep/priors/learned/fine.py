"""Features of each cell, and the directions from which its covariance is built."""

from typing import Any, NamedTuple

import numpy as np

from astra_ep.priors.learned import faces, tensors
from astra_ep.priors.learned.coarse import GUIDE, Coarse, floor_of, log_share
from astra_ep.priors.learned.fields import Fields
from astra_ep.priors.learned.lanes import cell_fields, keep_within
from astra_ep.runtime.formulas import clip, formula, log, sqrt
from astra_ep.runtime.jit import inlined, kernel
from astra_ep.runtime.simd import (
    WIDE,
    advance,
    load_all,
    load_doubled,
    load_wide,
    pointer,
    splat,
    store_all,
)

FEATURES, BASIS = 44, 54
POOLING = 0.2, 0.6, 0.2  # over neighbouring cells, along each axis
_NEIGHBOURS = np.indices((3, 3, 3)).reshape(3, -1).T
_WEIGHTS = np.array(POOLING, np.float32)[_NEIGHBOURS].prod(1)


class Tile(NamedTuple):
    """All that the features of a window's cells follow from."""

    fields: np.ndarray  # as `Fields.cut` gives them
    cells: np.ndarray  # `gradient_and_mean`, in the same layout
    offsets: np.ndarray  # from a cell to its neighbours
    guide: np.ndarray  # the whole volume's
    corner: tuple[int, int]
    shape: tuple[int, int, int]
    missing: tuple[float, ...]
    scales: tuple[float, float]  # the logarithm of the contrast, and a high grey value


def tile_of(
    fields: Fields, coarse: Coarse, missing: tuple[float, ...], slices: slice, rows: slice
) -> Tile:
    """Cut a window out."""
    cut = fields.cut(slices, rows)
    _fill_cells(cut, cells := np.zeros_like(cut))
    return Tile(
        cut,
        cells,
        (_NEIGHBOURS - 1) @ (np.array(cut.strides[1:]) // cut.itemsize),
        coarse.guide,
        (slices.start, rows.start),
        (slices.stop - slices.start, rows.stop - rows.start, fields.width),
        tuple(map(float, missing)),
        (float(np.log(coarse.contrast)), coarse.top),
    )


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
    structure, smooth, around, flat = pooled
    near, far, near_energy = guide[0:6], guide[6:12], guide[12]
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
    pull = tensors.times(whole, tensors.gradient(force))
    change = tensors.times(whole, tensors.gradient(motion))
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
    basis = vectors + shape + near + far + steps + present + (whole, size * sqrt(size))
    return features + more, basis + face


@kernel
def _fill_cells(tile: np.ndarray, cells: np.ndarray) -> None:
    source, field, plane, row = pointer(tile), tile[0].size, tile[0, 0].size, tile.shape[3]
    for at in range(0, field - 2 * plane, WIDE):
        fields = cell_fields(source, at, field, plane, row)
        store_all(pointer(cells), at, field, gradient_and_mean(fields))


@inlined
def _pooled(cells: Any, at: int, field: int, offsets: Any) -> Any:
    value = splat(0, load_wide(cells, at))
    gradient, structure = (value, value, value), (value, value, value, value, value, value)
    for k in range(len(_WEIGHTS)):
        g = load_all(cells, at + offsets[k], field, 3)
        share = tensors.times(splat(_WEIGHTS[k], value), g)
        structure = (
            structure[0] + share[0] * g[0],
            structure[1] + share[1] * g[1],
            structure[2] + share[2] * g[2],
            structure[3] + share[0] * g[1],
            structure[4] + share[0] * g[2],
            structure[5] + share[1] * g[2],
        )
        gradient = gradient[0] + share[0], gradient[1] + share[1], gradient[2] + share[2]
        value += _WEIGHTS[k] * load_wide(cells, at + offsets[k] + 3 * field)
    flat, y, x = (0 * value, 0 * value, 0 * value), 0 * value, 0 * value
    for k in range(9, 18):  # the neighbours in the same slice
        face = load_all(cells, at + offsets[k] + 4 * field, field, 2)
        weight = _WEIGHTS[k] / POOLING[1]
        flat = tensors.moved(flat, weight, faces.outer(face))
        y, x = y + weight * face[0], x + weight * face[1]
    return structure, gradient, value, flat + (y, x)


@kernel
def describe_row(
    tile: Tile, z: int, y: int, span: tuple[int, int], features: np.ndarray, basis: np.ndarray
) -> None:
    """Fill in a span of a row's basis, and its features, which are zero elsewhere.

    Both are (channels, pitch), with room for whole vectors.
    """
    source, guide, pitch = tile.fields, tile.guide, basis.shape[1]
    field, plane, row = source[0].size, source[0, 0].size, source.shape[3]
    block_z, block_y = (tile.corner[0] + z) // 2, (tile.corner[1] + y) // 2
    first = (block_z * guide.shape[2] + block_y) * guide.shape[3]
    last, overall = min(span[1], -(-tile.shape[2] // WIDE) * WIDE), (tile.missing,) + tile.scales
    for x in range(span[0], last, WIDE):
        at = (z + 1) * plane + (y + 1) * row + x + 1
        fields = cell_fields(pointer(source), at, field, plane, row)
        pooled = _pooled(pointer(tile.cells), at, field, pointer(tile.offsets))
        around = load_doubled(pointer(guide), first + x // 2, guide[0].size, GUIDE)
        found, directions = described(fields, pooled, around, overall)
        store_all(pointer(basis), x, pitch, directions)
        store_all(pointer(features), x, pitch, found)
        keep_within(advance(pointer(features), x), pitch, FEATURES, fields[5][0])
    features[:, : span[0]] = 0
    features[:, last:] = 0
