"""Whether the object goes on beyond the ends of the grid, where slanted rays still cross it.

What such rays lose out there would be heaped onto the outermost slices. Hidden slices take it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from astra_ep.geometry.views import Views
from astra_ep.measurement.calibration.air import find_air
from astra_ep.measurement.scatter import scatter
from astra_ep.operators.orbit import Orbit, density
from astra_ep.runtime.sampling import spaced

_SAMPLED = 96, 8, 24  # rows, views and columns
_STEEPEST = np.radians(10)  # of the beam to the slices
_FAINTEST = 0.03  # of the strongest row's mean
_SIGMAS = 5
_SPARE = 1.08  # the few views that are looked at may miss the object's widest shadow by that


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
        if not _is_level(views):
            return 0, 0
        frames = _frames(data, views, arrays)
        first, last = _around_shadows(frames, views).row_reach().T
        crossed = np.clip([-first.min(), last.max() - count], 0, crossed)
        crossed *= _shadowed_ends(frames, views, arrays)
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


def _chosen(views: Views) -> slice:
    return spaced(len(views.vectors), _SAMPLED[1])


def _frames(data: Any, views: Views, arrays: Mapping[str, Any]) -> np.ndarray:
    """Return a few views, with NaN for the rays that are left out."""
    frames = np.array(data[:, (chosen := _chosen(views))], np.float32)
    for factor in (arrays[name] for name in ("ray_mask", "weights") if name in arrays):
        frames[np.broadcast_to(factor, views.data_shape)[:, chosen] == 0] = np.nan
    return frames - np.reshape(find_air(frames).offsets, (-1, 1))  # a background is no shadow


def _around_shadows(frames: np.ndarray, views: Views) -> Views:
    """Return a dense scan with a grid whose corners sweep no wider a circle than the object."""
    if not (density(views) and (orbit := Orbit.of(views))):
        return views
    profile = np.nan_to_num(frames).mean(0).max(0)
    (shadow,) = np.nonzero(profile > _FAINTEST * profile.max())
    if not len(shadow) or shadow[0] == 0 or shadow[-1] == len(profile) - 1:
        return views
    radius = _SPARE * abs(orbit.offsets[:, shadow[[0, -1]]]).max() / views.voxel[1:]
    y, x = (np.array(views.shape[1:]) / 2 - radius / 2**0.5).clip(0).astype(int).tolist()
    return views.padded(((0, 0), (-y, -y), (-x, -x)))


def _shadowed_ends(frames: np.ndarray, views: Views, arrays: Mapping[str, Any]) -> list[bool]:
    """Judge each end by the rays that have the most of their path beyond it."""
    rows = np.unique(np.linspace(0, views.detector[0] - 1, _SAMPLED[0]).round().astype(int))
    columns = np.arange(views.detector[1])[spaced(views.detector[1], _SAMPLED[2])]
    chosen, noise, values = _chosen(views), scatter(frames[rows]), frames[rows][..., columns]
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
