"""Features of blocks of 2 x 2 x 2 cells, which tell each cell what lies around it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from astra_ep.operators.grid import as_volume
from astra_ep.priors.learned import tensors
from astra_ep.priors.learned.convolution import add_doubled, halved
from astra_ep.priors.learned.fields import Fields
from astra_ep.priors.learned.lanes import cell_fields, keep_within
from astra_ep.priors.terms import Context
from astra_ep.runtime.formulas import clip, formula, log, sqrt
from astra_ep.runtime.jit import inlined, kernel
from astra_ep.runtime.simd import WIDE, advance, load_all, load_wide, pointer, store, store_all
from astra_ep.runtime.threads import current_pool, map_spans

FEATURES, OVERALL, GUIDE = 40, 9, 13
OF_IMAGE = 36  # the first features; the others tell what the image leaves unexplained
_MOMENTS = 22
_RUN = 2**17  # voxels in one task


@dataclass
class Coarse:
    """Arrays on the grid half as fine, whose sides are even or one."""

    features: np.ndarray  # (FEATURES, slices, rows, columns)
    attention: np.ndarray  # sums to one, and favours surfaces
    overall: np.ndarray  # (OVERALL,), of the whole scan
    guide: np.ndarray  # the sharpened structure tensors near and far, and the near one's trace
    coverage: np.ndarray  # the rays' diagonal
    contrast: float  # a typical gradient at a surface
    top: float  # a high grey value

    def take_features(self) -> np.ndarray:
        """Return the features, and let go of them."""
        features, self.features = self.features, np.empty(0)
        return features


@formula
def floor_of(spread: Any) -> Any:
    """Return the squared gradient that the posterior cannot tell from none."""
    return 0.3 * spread + 4e-4


@formula
def log_share(share: Any) -> Any:
    """Bring a number from about 1e-4 to 1 into the range of a feature."""
    return log(share) * 0.33 + 0.7


@formula
def cell_moments(fields: Any) -> Any:
    """Return what is averaged over each block, from the corners of a cell in each field."""
    image, force, motion, spread, bound_share, mask = fields
    whole = tensors.product(mask)
    g = tensors.times(whole, tensors.gradient(image))
    change = tensors.times(whole, tensors.gradient(motion))
    resistance = tensors.dot(g, tensors.gradient(force))
    products = resistance, tensors.dot(g, change), tensors.dot(change, change)
    own = force[0], motion[0], image[0], spread[0], bound_share[0], mask[0]
    z, y, x = tensors.times(whole, tensors.edges(force))
    return tensors.outer(g) + g + products + own + (force[0] * force[0], z * z, y * y, x * x)


def coarse_features(
    fields: Fields, gram: np.ndarray, missing: tuple[float, ...], context: Context
) -> Coarse:
    """Describe each block, given the diagonal of the rays' term and the unmeasured directions."""
    moments = _block_moments(fields)
    own, value, inside = moments[:6], moments[14], moments[17]
    own[:3] += floor_of(moments[15]) / 3
    size = np.sqrt(tensors.trace(own))
    attention = size * inside
    attention /= attention.sum(dtype=float)
    contrast = float((attention * size).sum(dtype=float))
    top = float(np.quantile(abs(value[inside > 0][:: value.size // 2**16 + 1]), 0.99)) + contrast
    # The guide is built in place, and has room for a vector more.
    guide = np.zeros(GUIDE * inside.size + WIDE, np.float32)[:-WIDE].reshape(GUIDE, *inside.shape)
    near = _smoothed(own, guide[:6])
    add_doubled(guide[6:12], _smoothed(_smoothed(halved(near))))
    coverage, found = np.zeros_like(inside), halved(as_volume(gram)[None])[0]
    coverage[tuple(map(slice, found.shape))] = found * context.scales.pixel_noise**2
    features, scalars = np.empty((FEATURES, *inside.shape), np.float32), (missing, contrast, top)
    map_spans(
        lambda *span: _describe(moments, coverage, scalars, features, guide, *span),
        inside.size // WIDE,
        256,
    )
    rays, voxels = context.ray_count, len(context.image)
    overall = [
        np.log(contrast) / 2,
        np.log(top / contrast) - 1,
        np.log(context.data_dof / rays) / 2 + 0.7,
        np.log(context.data_dof / voxels) / 2 + 1.3,
        np.log(rays / voxels) / 2 + 0.5,
        log_share((attention * moments[11]).sum(dtype=float) / contrast**2 + 1e-4),
        *2 * np.array(missing[:3]),
    ]
    clipped = np.clip(overall, -4, 4).astype(np.float32)
    return Coarse(features, attention, clipped, guide, coverage, contrast, top)


@formula
def _share(value: Any) -> Any:
    return log_share(clip(value, 1e-5, 1))


@formula
def _shares(v: Any) -> Any:
    return _share(v[0]), _share(v[1]), _share(v[2])


@formula
def _excess(squared_force: Any, coverage: Any) -> Any:
    """Compare the back-projected residual with what noise alone would give."""
    return log(squared_force / (coverage + 0.02) + 0.02) + 0.5


@formula
def described(moments: Any, near: Any, far: Any, coverage: Any, scalars: Any) -> Any:
    """Return a block's features, still to be clipped, and its guide."""
    resistance, growth, unrest, force, motion, value, spread, bound_share, inside = moments[9:18]
    missing, contrast, top = scalars
    energy = tensors.trace(moments)
    near_energy, far_energy = tensors.trace(near), tensors.trace(far)
    own, close = tensors.scaled(1 / energy, moments), tensors.scaled(1 / near_energy, near)
    wide = tensors.scaled(1 / far_energy, far)
    sharp_close, sharp_wide = tensors.sharpened(close), tensors.sharpened(wide)
    size, moving = sqrt(energy), energy + unrest
    direction = tensors.times(1 / size, moments[6:9])
    minor = tensors.minor_axes(own) + tensors.minor_axes(close) + tensors.minor_axes(wide)
    others = (
        _share(1 - tensors.inner(own, sharp_close)),
        _share(1 - tensors.inner(close, sharp_wide)),
        _share(floor_of(spread) / energy),
        _share(unrest / moving + 3e-4),
        log(energy) / 4,
        log(size / contrast) / 2,
        log(near_energy / energy) / 2,
        log(far_energy / near_energy) / 2,
        2 * tensors.inner(close, missing),
        2 * tensors.inner(wide, missing),
        2 * tensors.dot(direction, direction) - 1,
        direction[0],
        direction[1],
        direction[2],
        4 * resistance / size,
        2 * force,
        6 * growth / moving,
        2 * motion / sqrt(moving),
        10 * motion / contrast,
        2 * value / top,
        sqrt(abs(value) / size + 0.1) / 3,
        bound_share,
        inside,
        log(coverage + 0.02) / 2,
        _excess(moments[18], coverage),
        _excess(moments[19], coverage),
        _excess(moments[20], coverage),
        _excess(moments[21], coverage),
    )
    shapes = _shares(minor[:3]) + _shares(minor[3:]) + _shares(close) + _shares(wide)
    return shapes + others, sharp_close + sharp_wide + (near_energy,)


@kernel
def _describe(
    moments: np.ndarray,
    coverage: np.ndarray,
    scalars: tuple[Any, ...],
    features: np.ndarray,
    guide: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Describe some vectors of blocks. The guide holds the near and far tensors beforehand."""
    size, run = coverage.size, 32 * WIDE
    # So many channels, a power of two apart, would evict each other from the cache.
    given = np.empty((_MOMENTS + GUIDE, run), np.float32)
    found = np.empty((FEATURES + GUIDE, run), np.float32)
    for start in range(first * WIDE, last * WIDE, run):
        count = min(run, last * WIDE - start)
        _copy(advance(pointer(moments), start), size, pointer(given), run, _MOMENTS, count)
        _copy(advance(pointer(guide), start), size, pointer(given[_MOMENTS:]), run, 12, count)
        for at in range(0, count, WIDE):
            own = load_all(pointer(given), at, run, _MOMENTS)
            around = load_all(pointer(given), _MOMENTS * run + at, run, 12)
            rays = load_wide(pointer(coverage), start + at)
            values, guides = described(own, around[:6], around[6:], rays, scalars)
            store_all(pointer(found), at, run, values + guides)
            keep_within(advance(pointer(found), at), run, FEATURES, clip(8 * own[17], 0, 1))
        _copy(pointer(found), run, advance(pointer(features), start), size, FEATURES, count)
        _copy(pointer(found[FEATURES:]), run, advance(pointer(guide), start), size, GUIDE, count)


@inlined
def _copy(source: Any, stride: int, target: Any, target_stride: int, rows: int, count: int) -> None:
    for row in range(rows):
        for at in range(0, count, WIDE):
            store(target, row * target_stride + at, load_wide(source, row * stride + at))


def _smoothed(volumes: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Filter each channel by (1, 2, 1) / 4 along each axis, with the ends repeated."""
    target = np.empty_like(volumes) if out is None else out
    current_pool().map(lambda k: _smooth(volumes[k], target[k]), range(len(volumes)))
    return target


@kernel
def _smooth(volume: np.ndarray, out: np.ndarray) -> None:
    slices, rows, columns = volume.shape
    plane, line = np.empty((rows, columns), np.float32), np.empty(columns + 2, np.float32)
    two = np.float32(2)
    for z in range(slices):
        a, b, c = volume[max(z - 1, 0)], volume[z], volume[min(z + 1, slices - 1)]
        for y in range(rows):
            for x in range(columns):
                plane[y, x] = a[y, x] + two * b[y, x] + c[y, x]
        for y in range(rows):
            up, down, target = plane[max(y - 1, 0)], plane[min(y + 1, rows - 1)], out[z, y]
            for x in range(columns):
                line[x + 1] = up[x] + two * plane[y, x] + down[x]
            line[0], line[-1] = line[1], line[-2]
            for x in range(columns):
                target[x] = (line[x] + two * line[x + 1] + line[x + 2]) * np.float32(1 / 64)


def _block_moments(fields: Fields) -> np.ndarray:
    """Return the means over each block of `cell_moments`."""
    slices, rows = (-(-n // 4) * 4 for n in fields.mask.shape[:2])
    if fields.thin:  # its blocks must fill whole vectors too
        slices, rows = 2, -(-rows // 8) * 8
    moments = np.empty((_MOMENTS, slices // 2, rows // 2, fields.width // 2), np.float32)
    step = 2 * max(4, _RUN // 16 // fields.width)

    def fill(corner: tuple[int, int]) -> None:
        z, y = corner
        tile = fields.cut(slice(z, min(z + 8, slices)), slice(y, min(y + step, rows)))
        _sum_moments(tile, (z // 2, y // 2), moments)

    current_pool().map(fill, [(z, y) for z in range(0, slices, 8) for y in range(0, rows, step)])
    return moments


@kernel
def _sum_moments(tile: np.ndarray, corner: tuple[int, int], moments: np.ndarray) -> None:
    """Fill in the blocks of a tile, which begin at this slice and row."""
    source, field, plane, row = pointer(tile), tile[0].size, tile[0, 0].size, tile.shape[3]
    width = 2 * moments.shape[3]
    sums, one = np.empty((_MOMENTS, row), np.float32), np.empty((_MOMENTS, WIDE), np.float32)
    for z, y in np.ndindex((tile.shape[1] - 4) // 2, (tile.shape[2] - 3) // 2):
        sums[:] = 0
        for k in range(4):
            for x in range(0, width, WIDE):
                at = (2 * z + k // 2 + 1) * plane + (2 * y + k % 2 + 1) * row + x + 1
                fields = cell_fields(source, at, field, plane, row)
                store_all(pointer(one), 0, WIDE, cell_moments(fields))
                for m in range(_MOMENTS):
                    total = load_wide(pointer(sums), m * row + x)
                    store(pointer(sums), m * row + x, total + load_wide(pointer(one), m * WIDE))
        for m in range(_MOMENTS):
            line, target = sums[m], moments[m, corner[0] + z, corner[1] + y]
            for x in range(len(target)):
                target[x] = np.float32(0.125) * (line[2 * x] + line[2 * x + 1])
