"""A part of each slice, at a fraction of the whole's cost.

A rough image stands for all that lies outside a window around the box. Its projections are taken
from the data, and the rest is an ordinary scan of the window, whose margin absorbs the error.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from astra_ep import checks
from astra_ep.ep import defaults
from astra_ep.ep.defaults.inputs import checked_rays
from astra_ep.ep.defaults.volumes import varies_over_pixels
from astra_ep.measurement import Rays, Sinogram
from astra_ep.measurement.noise import noise_law
from astra_ep.notes import Note
from astra_ep.operators import Operator
from astra_ep.operators.beam import Beam
from astra_ep.operators.projection import Projection
from astra_ep.options import Options
from astra_ep.parts import Joined, Part
from astra_ep.result import Result
from astra_ep.rough import rough_image
from astra_ep.runtime.threads import ThreadPool

Box = tuple[slice, ...]
Warn = Callable[[Warning], None]

_MARGIN = 12  # pixels
_WORTH = 0.5  # of a slice, that a window may cover; beyond it the whole costs no more
_WIDENING = 1.5  # of the error bars, which know nothing of a coarse run's errors along the rays


def checked_box(box: Any, plane: tuple[int, ...], padding: tuple[int, ...] = (0, 0)) -> Box:
    """Return the user's rows and columns of a result's slice as those of the padded grid."""
    sides = [side - 2 * pad for side, pad in zip(plane, padding, strict=True)]
    try:
        spans = [range(side)[span] for side, span in zip(sides, box, strict=True)]
        ends = [(own.start or 0, own.stop or 0) for own in box]
    except (TypeError, ValueError, IndexError, AttributeError):
        spans, ends = [], []
    within = all(abs(end) <= side for side, pair in zip(sides, ends, strict=False) for end in pair)
    if not (spans and within and all(span and span.step == 1 for span in spans)):
        raise checks.OptionError(
            f"box must be two slices without steps, of the rows and columns in 0:{sides[0]} and "
            f"0:{sides[1]}; got {checks.describe(box)}."
        )
    return tuple(slice(s.start + pad, s.stop + pad) for s, pad in zip(spans, padding, strict=True))


def window_of(box: Box, plane: tuple[int, ...]) -> Box | None:
    """Return the box with its margin, or None if that is most of the slice."""
    window = tuple(
        slice(max(span.start - _MARGIN, 0), min(span.stop + _MARGIN, side))
        for span, side in zip(box, plane, strict=True)
    )
    return window if math.prod(_sides(window)) <= _WORTH * math.prod(plane) else None


def working_shape(box: Box, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a grid whose reconstruction takes as much memory as that of the box."""
    if (window := window_of(box, shape[-2:])) is None:
        return shape
    coarse = tuple(math.ceil(0.6 * side) for side in shape[-2:])  # with the rough image
    return (*shape[:-2], *max(_sides(window), coarse, key=math.prod))


class BoxSolver:
    """Runs as a `Solver` does, and returns the box. `problem` is the window's."""

    def __init__(
        self, data: Any, operator: Operator, algorithm: str, options: Options, box: Box, warn: Warn
    ) -> None:
        views, plane = operator.views, operator.image_shape[-2:]
        window, self._calibration = views and window_of(box, plane), dict[str, Any]()
        self._whole, self._notes, self._widening = not window, list[str](), 1.0
        if views is None or not window:
            why = "it covers much of a slice" if views else "the operator has no geometry"
            self._notes.append(f"box: {why}, so it was cut from the whole")
            window = tuple(slice(0, side) for side in plane)
        else:
            if options.transforms:
                raise ValueError("box: transforms are of the whole image; omit one of the two")
            if any(map(varies_over_pixels, (options.pixel_prior, options.pair_prior))):
                raise ValueError(
                    "box: a prior with values for each pixel is of the whole image; omit one of "
                    "the two"
                )
            exact = options.engine in ("dense", "exact") or (options.preset and not options.engine)
            if exact and len(operator.image_shape) == 2:
                raise ValueError(
                    "box: it stores no matrix, which exact variances need; use engine='scalable', "
                    "or omit the box"
                )
            with ThreadPool(options.threads).active():
                data, operator, options = self._narrowed(data, operator, options, window, warn)
        self._box = tuple(
            slice(span.start - around.start, span.stop - around.start)
            for span, around in zip(box, window, strict=True)
        )
        if callback := options.callback:
            options = replace(
                options, callback=lambda r, mean: callback(r, _within(mean, self._box))
            )
        self.problem = data, operator, options
        self._solver = defaults.make_solver(data, operator, algorithm, options, warn)

    def run(self, iterations: int = 0) -> Result:
        """Do up to ``iterations`` more; 0 runs to convergence."""
        result = self._solver.run(iterations)
        volumes: Any = {
            name: _within(each, self._box).copy() for name, each in result.volumes.items()
        }
        for name in volumes.keys() & {"std", "change_std"}:
            volumes[name] *= self._widening
        corner, count = (0, *(span.start for span in self._box)), math.prod(result.mean.shape[:-2])
        part = Part(result._sampler, result.mean.shape, corner, tuple(range(count)))
        return replace(
            result,
            notes=(*self._notes, *result.notes),
            calibration=result.calibration | self._calibration,
            ray_weights=result.ray_weights if self._whole else None,
            _sampler=result._sampler and Joined(volumes["mean"].shape, (part,), self._widening),
            **volumes,
        )

    def _narrowed(
        self, data: Any, operator: Operator, options: Options, window: Box, warn: Warn
    ) -> tuple[np.ndarray, Operator, Options]:
        views, ndim = operator.views, len(operator.image_shape)
        assert views is not None
        *flat, lost = checked_rays(data, operator, options)
        rays = Rays(*(x.astype(np.float32, copy=False).reshape(views.data_shape) for x in flat))
        arrays = {
            name: checks.shaped(name, value, operator.image_shape)
            for name in checks.ON_VOXELS
            if (value := getattr(options, name)) is not None
        }
        rough = rough_image(rays, operator, options, arrays.get("mask"))
        text = "what lies outside came from a filtered back projection"
        if not rough.detailed:
            self._widening = _WIDENING
            text = (
                "with so few views, what lies outside came from a coarse run. The whole would be "
                "sharper, and the error bars were widened"
            )
        for note in (*lost, *rough.notes, Note("box", text)):
            self._notes.append(str(note))
            if note.warns:
                warn(UserWarning(str(note)))
        rays, self._calibration = rough.rays, rough.calibration
        _within(rough.image, window)[:] = 0
        target = rays.target - operator.forward(rough.image.ravel()).reshape(views.data_shape)
        weights = rays.weights
        if options.noise_model:  # it is of the whole object's shadow
            whole = Sinogram(operator, rays.target.ravel(), weights.ravel(), weights.ravel())
            signal = ndimage.uniform_filter(rays.target, (1, 1, 5))
            weights = weights * noise_law(options.noise_model, whole).factors(signal, whole)
        narrow, columns = _facing(views, window)
        operator = Projection(narrow, options.threads, ndim)
        target, weights = (
            np.take_along_axis(each, columns[None], 2).reshape(operator.data_shape)
            for each in (target, weights)
        )
        options = replace(
            options,
            weights=weights,
            ray_mask=None,
            noise_model="gaussian",
            calibrate="none",
            extend_grid=False,
            outline=False,
            noiseless_trial=False,
            **{name: _within(each, window) for name, each in arrays.items()},
        )
        return target, operator, options


def _sides(window: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in window)


def _within(values: Any, box: Box) -> Any:
    if isinstance(values, tuple):
        return tuple(_within(each, box) for each in values)
    return values[..., box[0], box[1]] if np.ndim(values) else values


def _facing(views: Beam, window: Box) -> tuple[Beam, np.ndarray]:
    """Return the scan of a window by the columns that see it, and those as (views, columns)."""
    beam, first, across, up = views.vectors.swapaxes(0, 1)
    ends = (0, views.shape[0] - 1), *((span.start - 1, span.stop) for span in window)
    shadows = []
    for point in np.array(list(itertools.product(*ends))):
        ray = point - beam if views.divergent else beam
        solved = np.linalg.solve(np.stack([across, up, ray], 2), (point - first)[..., None])
        shadows.append(solved[:, 0, 0])
    low, high = np.min(shadows, 0), np.max(shadows, 0)
    count = min(math.ceil((high - low).max()) + 2, views.detector[1])
    starts = np.rint((low + high + 1 - count) / 2).clip(0, views.detector[1] - count).astype(int)
    vectors = views.vectors.copy()
    vectors[:, 1] += starts[:, None] * across
    vectors[:, int(not views.divergent) : 2, 1:] -= [span.start for span in window]
    rows, columns = _sides(window)
    shape, detector = (views.shape[0], rows, columns), (views.detector[0], count)
    narrow = replace(views, shape=shape, vectors=vectors, detector=detector)
    return narrow, starts[:, None] + np.arange(count)
