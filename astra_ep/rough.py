"""A rough image of the whole object, and the scan's flaws, at a small part of a run's cost.

Both come from a run on a coarse grid. With dense views, FBP or FDK adds the image's detail.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from astra_ep.ep import defaults
from astra_ep.ep.defaults.screening import wish_of
from astra_ep.measurement import Rays
from astra_ep.measurement.calibration import Calibration
from astra_ep.measurement.calibration.known import Known, rescaled
from astra_ep.measurement.calibration.rings import Rings
from astra_ep.measurement.calibration.watch import Watch
from astra_ep.measurement.directions import Translations
from astra_ep.notes import Note
from astra_ep.operators import Grid, Operator
from astra_ep.operators.beam import Beam
from astra_ep.operators.orbit import density
from astra_ep.operators.projection import Projection
from astra_ep.options import Options
from astra_ep.result import Result
from astra_ep.runtime.threads import current_pool

_LEAST_SIDE, _LEAST_DEPTH = 64, 4  # that a coarse grid keeps, where FBP will add to it
_SMOOTHING = 0.6  # pixels; it leaves the data's noise in the data, and not in the image
_RING_WINDOW, _LARGEST_RING = (3, 7), 2.5  # pixels, and times the rings' usual size


class Rough(NamedTuple):
    """The `image`, and the `rays` without the flaws of the `calibration`."""

    image: np.ndarray
    rays: Rays
    calibration: dict[str, Any]
    notes: list[Note]
    detailed: bool


def rough_image(rays: Rays, operator: Operator, options: Options, mask: Any) -> Rough:
    """Take (rows, views, columns) rays, and an operator that knows its geometry."""
    views, wish = operator.views, wish_of(options)
    assert views is not None
    wish.check(views.data_shape)
    turns, dense = Translations(operator, Grid(np.ones(operator.image_shape))), density(views) > 0
    rings = "rings" in wish.sought and Rings.shown_by(rays, wish.asked, turns)
    rays, factor, depth = _corrected(rays, wish.values, turns), 2, 1
    if dense:
        factor = 4 if max(views.shape[1:]) >= 4 * _LEAST_SIDE else 2
        depth = max(1, min(factor, min(views.shape[0], views.detector[0]) // _LEAST_DEPTH))
    mask = None if mask is None else np.broadcast_to(mask != 0, views.shape)
    coarse = _coarse_run(rays, views, len(operator.image_shape), options, mask, factor, depth)
    found = rescaled(Known.of(coarse.calibration).values, depth, factor)
    rays = _corrected(rays, found, turns)
    zoom = functools.partial(ndimage.zoom, zoom=factor, mode="nearest", grid_mode=True)
    planes = current_pool().map(zoom, coarse.mean.reshape(-1, *coarse.mean.shape[-2:]))
    image = np.repeat(planes, depth, 0)[tuple(map(slice, views.shape))].astype(np.float32)
    image = image.clip(coarse.mean.min(), coarse.mean.max())
    if dense or rings:
        used = rays.weights > 0
        left = used * (rays.target - operator.forward(image.ravel()).reshape(used.shape))
    if rings:  # without an image to go by, the object's own rim would pass for one
        mean, most = left.sum(1) / used.sum(1).clip(1), _LARGEST_RING * rings.size
        fine = mean - ndimage.median_filter(mean, _RING_WINDOW, mode="mirror")
        offsets = np.where(abs(fine) > 3 * most, fine, fine.clip(-most, most))[:, None]
        offsets = (offsets * (rings.size > 0 or rings.stray[:, None])).astype(np.float32)
        rays, left = Rays(rays.target - offsets, rays.weights), left - used * offsets
    if dense:
        detail: Any = operator.inverse(left)
        widths = _SMOOTHING * (np.array(views.shape) > 1)
        image += ndimage.gaussian_filter(detail.reshape(views.shape), widths)
    calibration = {**wish.values, **found}
    if "axis" in wish.values and "axis" in found:
        calibration["axis"] = wish.values["axis"] + found["axis"]
    notes = [
        Note("box", f"in the coarse run, {note}", warns=True)
        for note in coarse.notes
        if note.startswith("field of view:")
    ]
    if not coarse.converged:
        notes.append(Note("box", f"the coarse run ended badly ({coarse.status})", warns=True))
    if names := sorted([*found, *["rings"] * bool(rings)]):
        text = f"the data show flaws, and were corrected by a coarse run for {', '.join(names)}"
        notes.append(Note("calibrate", text, not wish.asked and not wish.told.issuperset(names)))
    return Rough(image if mask is None else image * mask, rays, calibration, notes, dense)


def _coarse_run(
    rays: Rays, views: Beam, ndim: int, options: Options, mask: Any, factor: int, depth: int
) -> Result:
    wish, (low, high) = wish_of(options), options.bounds or (None, None)
    data = binned_data(np.where(rays.weights > 0, rays.target, np.nan), factor, depth).ravel()
    kept = {name: getattr(options, name) for name in ("robust", "seed", "threads", "memory_budget")}
    plain = Options(
        bounds=(None if low is None else np.min(low), None if high is None else np.max(high)),
        mask=None if mask is None else _pooled(mask.astype("f4"), (depth, factor, factor)).ravel(),
        calibrate=Known({}, wish.sought - {"rings"}, wish.asked),
        noiseless_trial=False,
        error_bars="none",
        progress=False,
        smoothing=options.smoothing and options.smoothing / factor,
        **kept,
    )
    operator = Projection(binned_views(views, factor, depth), options.threads, ndim)
    return defaults.make_solver(data, operator, "EP_DIFF", plain, lambda _: None).run()


def _corrected(rays: Rays, calibration: Any, turns: Translations) -> Rays:
    weights = rays.weights.copy()
    weights[:, np.asarray(calibration.get("bad_views", ()), int)] = 0
    flaws = Known(calibration).flaws(float(rays.target.max()))
    held = Calibration(Watch(frozenset(), False, turns), given=flaws)
    return held.correct(Rays(rays.target, weights))


def binned_views(views: Beam, factor: int, depth: int) -> Beam:
    """Merge `factor` columns, and pixels a side, and `depth` rows and slices. Leftovers count."""
    vectors, voxels = views.binned((depth, factor)).vectors, np.array([depth, factor, factor])
    vectors[:, int(not views.divergent) : 2] -= (voxels - 1) / 2
    slices, rows, columns = (-(-np.array(views.shape) // voxels)).tolist()
    return replace(
        views,
        shape=(slices, rows, columns),
        vectors=vectors / voxels,
        detector=(-(-views.detector[0] // depth), -(-views.detector[1] // factor)),
        voxel=voxels * views.voxel,
        rays_a_side=1,
    )


def _pooled(values: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    """Return the sums over blocks of this shape."""
    for axis, factor in enumerate(factors):
        if factor > 1:
            values = np.add.reduceat(values, range(0, values.shape[axis], factor), axis)
    return values


def binned_data(data: np.ndarray, factor: int, depth: int) -> np.ndarray:
    """Return the data of `binned_views`, with NaN where no ray is finite."""
    known, factors = np.isfinite(data), (depth, 1, factor)
    with np.errstate(invalid="ignore"):
        return _pooled(np.where(known, data, 0), factors) / _pooled(known.astype("f4"), factors)
