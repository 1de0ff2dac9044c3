"""Features of blocks of 2 x 2 x 2 cells, which tell each cell what lies around it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from astra_ep.priors.learned.volume import tensors
from astra_ep.priors.learned.volume.fields import Fields
from astra_ep.priors.learned.volume.lanes import cell_fields
from astra_ep.priors.terms import Context
from astra_ep.runtime.formulas import clip, formula, log, sqrt
from astra_ep.runtime.jit import kernel
from astra_ep.runtime.simd import LANES, load, pointer, store, store_all
from astra_ep.runtime.threads import current_pool

FEATURES, OVERALL = 40, 9
OF_IMAGE = 36  # the first features; the others tell what the image leaves unexplained
_MOMENTS = 22
_RUN = 2**17  # voxels in one task


@dataclass
class Coarse:
    """Arrays on the grid half as fine, whose sides are even."""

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
    g, change = (
        tensors.times(whole, tensors.gradient(image)),
        tensors.times(whole, tensors.gradient(motion)),
    )
    products = (
        tensors.dot(g, tensors.gradient(force)),
        tensors.dot(g, change),
        tensors.dot(change, change),
    )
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
    near = _smoothed(own)
    far = _smoothed(_smoothed(halved(near)))
    padding = [(0, 2 * n - m) for n, m in zip(inside.shape, gram.shape, strict=True)]
    coverage = halved(np.pad(gram, padding)[None])[0]
    features, guide = (np.empty((count, *inside.shape), np.float32) for count in (FEATURES, 13))

    def describe(z: int) -> None:
        layer = slice(z, z + step)
        wide = far[:, z // 2 : (z + step) // 2].repeat(2, 3).repeat(2, 2).repeat(2, 1)
        found = described(
            moments[:, layer], near[:, layer], wide, coverage[layer], missing, contrast, top
        )
        for array, values in zip((features, guide), found, strict=True):
            for channel, each in zip(array, values, strict=True):
                channel[layer] = each
        np.clip(features[:, layer], -4, 4, out=features[:, layer])
        features[:, layer] *= inside[layer] > 0

    step = 2 * max(1, _RUN // 8 // inside[0].size)
    current_pool().map(describe, range(0, len(inside), step))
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
    return Coarse(
        features,
        attention,
        np.clip(overall, -4, 4).astype(np.float32),
        guide,
        coverage,
        contrast,
        top,
    )


def halved(volumes: Any) -> Any:
    """Return the mean over each 2 x 2 x 2 block of a (channels, ...) array or tensor."""
    volumes = volumes[:, ::2] + volumes[:, 1::2]
    volumes = volumes[:, :, ::2] + volumes[:, :, 1::2]
    return (volumes[..., ::2] + volumes[..., 1::2]) / 8


def described(
    moments: Any,
    near: Any,
    far: Any,
    coverage: Any,
    missing: tuple[float, ...],
    contrast: float,
    top: float,
) -> tuple[list[Any], list[Any]]:
    """Return the features and the guide of some blocks, from arrays or tensors."""
    resistance, growth, unrest, force, motion, value, spread, bound_share, inside = moments[9:18]
    energy, near_energy, far_energy = (tensors.trace(each) for each in (moments, near, far))
    own, close, wide = map(
        tensors.scaled, (1 / energy, 1 / near_energy, 1 / far_energy), (moments, near, far)
    )
    sharp_close, sharp_wide = tensors.sharpened(close), tensors.sharpened(wide)
    size, moving = sqrt(energy), energy + unrest
    direction = tensors.times(1 / size, moments[6:9])
    shares = [
        *(axis for each in (own, close, wide) for axis in tensors.minor_axes(each)),
        *close[:3],
        *wide[:3],
        1 - tensors.inner(own, sharp_close),
        1 - tensors.inner(close, sharp_wide),
        floor_of(spread) / energy,
        unrest / moving + 3e-4,
    ]
    features = [
        *(log_share(clip(share, 1e-5, 1)) for share in shares),
        log(energy) / 4,
        log(size / contrast) / 2,
        log(near_energy / energy) / 2,
        log(far_energy / near_energy) / 2,
        *(2 * tensors.inner(each, missing) for each in (close, wide)),
        2 * tensors.dot(direction, direction) - 1,
        *direction,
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
        *(log(each / (coverage + 0.02) + 0.02) + 0.5 for each in moments[18:]),
    ]
    return features, [*sharp_close, *sharp_wide, near_energy]


def _smoothed(volumes: np.ndarray) -> np.ndarray:
    """Filter each channel by (1, 2, 1) / 4 along each axis, with the ends repeated."""
    out = np.empty_like(volumes)

    def smooth(channel: int) -> None:
        volume = np.pad(volumes[channel], 1, "edge")
        for axis in range(3):
            low, high = ((slice(None),) * axis + (each,) for each in (slice(-1), slice(1, None)))
            for _ in range(2):
                volume = volume[low] + volume[high]
        np.divide(volume, 64, out=out[channel])

    current_pool().map(smooth, range(len(out)))
    return out


def _block_moments(fields: Fields) -> np.ndarray:
    """Return the means over each block of `cell_moments`."""
    slices, rows = (-(-n // 4) * 4 for n in fields.mask.shape[:2])
    moments = np.empty((_MOMENTS, slices // 2, rows // 2, fields.width // 2), np.float32)
    step = 2 * max(4, _RUN // 16 // fields.width)

    def fill(corner: tuple[int, int]) -> None:
        z, y = corner
        part = moments[:, z // 2 : z // 2 + 4, y // 2 : (y + step) // 2]
        sums = np.empty((*part.shape[:3], fields.width), np.float32)
        _sum_moments(
            fields.cut(slice(z, z + 2 * part.shape[1]), slice(y, y + 2 * part.shape[2])), sums
        )
        np.add(sums[..., ::2], sums[..., 1::2], out=part)

    current_pool().map(fill, [(z, y) for z in range(0, slices, 8) for y in range(0, rows, step)])
    return moments


@kernel
def _sum_moments(tile: np.ndarray, sums: np.ndarray) -> None:
    """Fill in an eighth of the sum of the moments over each column of a block."""
    source, field, plane, row = pointer(tile), tile[0].size, tile[0, 0].size, tile.shape[3]
    target, stride, four = pointer(sums), sums[0].size, np.empty((4, _MOMENTS, LANES), np.float32)
    for z, y in np.ndindex(sums.shape[1:3]):
        for x in range(0, sums.shape[3], LANES):
            for k in range(4):
                at = (2 * z + k // 2 + 1) * plane + (2 * y + k % 2 + 1) * row + x + 1
                store_all(
                    pointer(four),
                    k * _MOMENTS * LANES,
                    LANES,
                    cell_moments(cell_fields(source, at, field, plane, row)),
                )
            for k in range(four.shape[1]):
                cells = pointer(four)
                total = load(cells, k * LANES) + load(cells, (k + _MOMENTS) * LANES)
                total += load(cells, (k + 2 * _MOMENTS) * LANES) + load(
                    cells, (k + 3 * _MOMENTS) * LANES
                )
                store(
                    target, k * stride + (z * sums.shape[2] + y) * sums.shape[3] + x, 0.125 * total
                )
