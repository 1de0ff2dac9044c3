"""The package's features of a whole volume, as PyTorch's tensors.

The formulas are the package's own. Only the walk over the cells is written again here.
"""

import numpy as np
import torch
from torch.nn import functional

from astra_ep.priors.learned import coarse, faces, fine, tensors
from astra_ep.priors.learned.adaptive import Seen
from astra_ep.runtime.simd import WIDE

from .trainable import Doubling, halved


def features_of(seen: Seen, fields: list[torch.Tensor] | None) -> tuple:
    """Return the coarse and fine features and the basis, as functions of any fields given."""
    shape = *seen.fields.mask.shape[:2], seen.fields.width
    if fields is None:
        return tuple(map(torch.from_numpy, (seen.coarse.features, *fine_features(seen))))
    blocks, guide = _coarse(seen, fields)
    guide = Doubling.apply(torch.stack(guide), shape[0])[:, :, : shape[1]].unbind()
    wider = [n + 2 for n in shape]
    own = fine.gradient_and_mean({k: corners(fields[k], wider, 1) for k in (0, 5)})
    pooled = _filtered(torch.stack([*tensors.outer(own), *own[:4]]), fine.POOLING).unbind()
    flat = _filtered(
        torch.stack([*faces.outer(own[4:]), *own[4:]])[:, 1:-1], fine.POOLING, (2, 3)
    ).unbind()
    cells = [corners(each, shape) for each in fields]
    overall = seen.missing, float(np.log(seen.coarse.contrast)), seen.coarse.top
    found, basis = fine.described(cells, (pooled[:6], pooled[6:9], pooled[9], flat), guide, overall)
    return blocks, torch.stack(found).clip(-4, 4) * cells[5][0], basis


def fine_features(seen: Seen) -> list[np.ndarray]:
    """Return the features and the basis as the package's kernel finds them."""
    (slices, rows, _), width = seen.fields.mask.shape, seen.fields.width
    tile = fine.tile_of(seen.fields, seen.coarse, seen.missing, slice(0, slices), slice(0, rows))
    found = [np.empty((slices, rows, n, width + WIDE), "f4") for n in (fine.FEATURES, fine.BASIS)]
    for z, y in np.ndindex(slices, rows):
        fine.describe_row(tile, z, y, (0, width), found[0][z, y], found[1][z, y])
    return [np.moveaxis(each[..., :width], 2, 0).copy() for each in found]


def corners(box: torch.Tensor, shape, before: int = 0) -> list[torch.Tensor]:
    """Return the eight corners of cells of this shape, which begin `before` the box."""
    after = [n + 1 - before - m for n, m in zip(shape, box.shape, strict=True)]
    sides = [side for n in after[::-1] for side in (before, n)]
    if len(box) == 1:  # a lone slice is its own neighbour
        parts = [functional.pad(box, sides[:4]).expand(shape[0] + 1, -1, -1)]
    else:
        parts = [functional.pad(box, sides)]
    for axis, n in enumerate(shape):
        parts = [part.narrow(axis, k, n) for part in parts for k in (0, 1)]
    return parts


def _coarse(seen: Seen, fields: list[torch.Tensor]) -> tuple[torch.Tensor, list[torch.Tensor]]:
    def smoothed(volumes):
        return _filtered(functional.pad(volumes, [1] * 6, "replicate"), (0.25, 0.5, 0.25))

    shape = [2 * n for n in seen.coarse.attention.shape]
    shape[0] //= 1 + seen.fields.thin
    moments = list(
        halved(torch.stack(coarse.cell_moments([corners(each, shape) for each in fields]))).unbind()
    )
    moments[:3] = (each + coarse.floor_of(moments[15]) / 3 for each in moments[:3])
    near = smoothed(torch.stack(moments[:6]))
    far = Doubling.apply(smoothed(smoothed(halved(near))), near.shape[1])
    coverage, scales = seen.coarse.coverage, (seen.missing, seen.coarse.contrast, seen.coarse.top)
    found, guide = coarse.described(
        moments, near.unbind(), far.unbind(), torch.from_numpy(coverage), scales
    )
    return torch.stack(found).clip(-4, 4) * (moments[17] > 0), guide


def _filtered(
    volumes: torch.Tensor, taps: tuple[float, float, float], axes=(1, 2, 3)
) -> torch.Tensor:
    """Filter along some axes, which loses a voxel at either end."""
    for axis in axes:
        low, middle, high = (volumes.narrow(axis, k, volumes.shape[axis] - 2) for k in range(3))
        volumes = taps[0] * (low + high) + taps[1] * middle
    return volumes
