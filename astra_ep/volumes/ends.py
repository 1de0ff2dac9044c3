"""Whether the object goes on beyond the ends of the grid, where slanted rays still cross it.

What such rays lose out there would be heaped onto the outermost slices. Hidden slices take it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from astra_ep.geometry.views import Views
from astra_ep.measurement.calibration.air import find_air

_SAMPLED = 96, 8, 24  # rows, views and columns
_STEEPEST = np.radians(10)  # of the beam to the slices
_FAINTEST = 0.03  # of the strongest row's mean
_SIGMAS = 5


def hidden_slices(
    data: Any, views: Views, reach: np.ndarray, arrays: Mapping[str, Any], wish: bool | None
) -> tuple[int, int]:
    """Return how many slices rays cross below and above the grid, at the ends to be extended.

    `reach` is the views' `row_reach`, `arrays` holds any masks, and `wish` is ``extend_grid``.
    """
    count, (first, last) = views.shape[0], reach.T
    if wish is False or views.row_heights() is not None:
        return 0, 0
    crossed = np.clip([-first.min(), last.max() - count], 0, None)
    if np.max(last - first) > count + 2 * max(views.shape):  # rays nearly along the axis
        if wish:
            raise ValueError(
                "extend_grid: these rays run too steeply across the slices for hidden ones to hold "
                "their paths; omit it, and choose a grid that holds the object"
            )
        return 0, 0
    if wish is None and crossed.any():
        crossed *= _shadowed_ends(data, views, arrays) if _is_level(views) else 0
    return int(crossed[0]), int(crossed[1])


def ends_note(beyond: tuple[int, int]) -> tuple[str, ...]:
    """Return a sentence on the ends that were extended unasked, if any were."""
    ends = " and the ".join(end for end, n in zip(("first", "last"), beyond, strict=True) if n)
    text = (
        f"extend_grid: the object may go on beyond the {ends} slice, where rays are in shadow, so "
        "hidden slices hold what they cross there; extend_grid=False confines it to the grid"
    )
    return (text,) * bool(ends)


def _is_level(views: Views) -> bool:
    """Return whether the beam faces along the slices, as it does not in laminography."""
    beam, _, across, up = (views.vectors * views.voxel).swapaxes(0, 1)
    beam = np.cross(across, up) if views.divergent else beam
    return bool(np.all(abs(beam[:, 0]) <= np.sin(_STEEPEST) * np.linalg.norm(beam, axis=1)))


def _shadowed_ends(data: Any, views: Views, arrays: Mapping[str, Any]) -> list[bool]:
    """Judge each end by the rays that have the most of their path beyond it."""
    steps = [-(-n // most) for n, most in zip(views.data_shape, _SAMPLED, strict=True)]
    rows = np.unique(np.linspace(0, views.detector[0] - 1, _SAMPLED[0]).round().astype(int))
    chosen, columns = slice(None, None, steps[1]), np.arange(views.detector[1])[:: steps[2]]
    frames = np.array(data[:, chosen], np.float32)
    for factor in (arrays[name] for name in ("ray_mask", "weights") if name in arrays):
        frames[np.broadcast_to(factor, views.data_shape)[:, chosen] == 0] = np.nan
    frames -= np.reshape(find_air(frames).offsets, (-1, 1))  # a background is no shadow
    bends = abs(np.diff(frames[rows], 2))
    noise = np.median(bends[np.isfinite(bends)]) / 1.65 if np.isfinite(bends).any() else 0
    values = frames[rows][..., columns]
    usable = np.isfinite(values)
    peak = (np.where(usable, values, 0).sum((1, 2)) / usable.sum((1, 2)).clip(1)).max()
    mask = np.broadcast_to(arrays.get("mask", True), views.shape)
    outlines = mask[0] != 0, mask[-1] != 0
    paths = [views.points_along(k, rows, columns) for k in range(len(views.vectors))[chosen]]
    points = np.stack(paths, axis=1)
    z, (y, x) = points[..., 0], np.nan_to_num(np.moveaxis(points[..., 1:], -1, 0)).round()
    found = []
    for outline, excess in zip(outlines, (-0.5 - z, z - len(mask) + 0.5), strict=True):
        inside = outline[y.astype(int), x.astype(int)] & np.isfinite(z)
        share = (inside & (excess > 0)).sum(-1) / inside.sum(-1).clip(1) * usable
        # Among the rays that are wholly beyond the end, take the nearest.
        nearness = 1e-3 / (1 + np.where(inside, excess, 0).mean(-1).clip(0))
        best = (share + nearness).argmax(0)[None]
        outer = np.take_along_axis(values, best, 0)[np.take_along_axis(share, best, 0) > 0]
        floor = max(_FAINTEST * peak, _SIGMAS * noise / np.sqrt(outer.size or 1))
        found.append(bool(outer.size and outer.mean() > floor))
    return found
