"""The grid is ours to choose: it holds whatever the rays cross, and no ray is finer than it."""

from dataclasses import replace
from typing import Any

import numpy as np

from astra_ep.ep.defaults import sizes
from astra_ep.ep.defaults.inputs import Inputs, check_inputs, checked_rays
from astra_ep.ep.defaults.models import allowed_engines
from astra_ep.ep.defaults.screening import screened
from astra_ep.ep.defaults.volumes import needs_slices
from astra_ep.ep.frame import Frame
from astra_ep.measurement.calibration.known import Known
from astra_ep.measurement.scatter import scatter
from astra_ep.notes import Note
from astra_ep.operators import Operator
from astra_ep.operators.beam import LEVEL, Beam
from astra_ep.operators.projection import Projection
from astra_ep.options import Options
from astra_ep.runtime.sampling import sample_of, spaced

_NEARLY = 0.25  # of a ray, by which a voxel's shadow may fall short of a bin
_LEAST_COLUMNS, _SILENT = 8, 0.02  # once binned; and the share of zeros that marks a simulation
_SHADOW, _SAMPLED = 0.05, 48  # of the top, and the views that are looked at
_BEYOND = 1.15, 2.0  # the least and most radius of an object, over that of the field of view
_MARGIN = 2  # voxels


def framed(
    sinogram: Any, operator: Operator, algorithm: str, options: Options
) -> tuple[Frame, Inputs, Options]:
    """Return the frame, and the screened inputs and the options within it."""
    if options.blur:
        operator = _blurred(operator, options.blur, options)
    frame = Frame(operator.image_shape, operator.data_shape)
    given = check_inputs(sinogram, operator, options)
    views, recorded = operator.views, given.recorded
    own = needs_slices(options) or isinstance(options.calibrate, tuple)
    if views is None or recorded is None or own:
        return frame, screened(given, options), options

    def within(frame: Frame, views: Beam, *notes: Note) -> tuple[Frame, Inputs, Options]:
        values, weights, _ = checked_rays(sinogram, operator, options)
        inner = _options_within(frame, options)
        total, weights = (
            frame.summed(x.reshape(recorded.shape)) for x in (values * weights, weights)
        )
        projection = Projection(views, options.threads, len(frame.image_shape))
        means = np.divide(total, weights, total, where=weights > 0).ravel()
        inputs = check_inputs(
            means, projection, replace(inner, ray_mask=None, weights=weights.ravel())
        )
        return frame, screened(replace(inputs, notes=(*given.notes, *notes)), inner), inner

    notes = []
    if (bins := _bins(views, recorded)) == (1, 1):
        found = frame, screened(given, options), options
    else:
        frame, views = replace(frame, bins=bins), views.binned(bins)
        text = "a voxel's shadow covers {} x {} of the detector's pixels, so those were averaged"
        notes.append(Note("binning", text.format(*bins)))
        found = within(frame, views, *notes)
    if options.extend_grid is False or found[1].grid.size < operator.pixel_count:
        return found
    pads = _pads(views, frame.summed(np.nan_to_num(recorded)), found[1])
    wider = views.padded(pads)
    rays = int(np.prod(views.data_shape))
    if (
        not np.any(pads)
        or sizes.volume_bytes(algorithm, options, wider.shape, rays) > options.memory_bytes
    ):
        return found
    shape = wider.shape[-len(frame.image_shape) :]
    text = (
        f"the rays cross matter beyond the grid, so a hidden one of {shape} "
        "holds it; extend_grid=False confines the object to the grid"
    )
    return within(replace(frame, pads=pads), wider, *notes, Note("extend_grid", text, warns=True))


def _blurred(operator: Operator, pixels: float, options: Options) -> Operator:
    if operator.views is None or operator.data_shape[-1] < 2:
        raise ValueError("blur: it needs an ASTRA geometry whose detector has columns; omit it")
    if "scalable" not in allowed_engines(options):
        raise ValueError("blur: it needs the engine 'scalable'; omit engine, preset and transforms")
    return Projection(operator.views.blurred(pixels), options.threads, len(operator.image_shape))


def _options_within(frame: Frame, options: Options) -> Options:
    changes: dict[str, Any] = {}
    if isinstance(known := options.calibrate, Known):
        known.check((1, *frame.data_shape)[-3:])
        changes["calibrate"] = replace(known, values=frame.calibration(known.values, True))
    if np.any(frame.pads):
        changes |= {"mask": None, "initial": None}
        for name in ("bounds", "reference"):
            if pair := getattr(options, name):
                changes[name] = tuple(frame.padded(each) for each in pair)
    return replace(options, **changes)


def _bins(views: Beam, recorded: np.ndarray) -> tuple[int, int]:
    """Return the rows and columns under a voxel. Finer rays would show what no voxel can hold."""
    steps = views.shifts((np.array(views.shape) - 1) / 2)
    sizes = np.median(np.linalg.norm(steps, axis=2), axis=1)
    most = np.maximum(np.floor_divide(views.detector, (1, _LEAST_COLUMNS)), 1)
    rows, columns = np.clip(sizes + _NEARLY, 1, most).astype(int).tolist()
    if columns > 1 and views.planar and np.mean(recorded == 0) > _SILENT:
        return 1, 1  # such data may be exact, and then the named projector recovers the image
    heights = views.binned((rows, 1)).row_heights()
    between = heights is not None and abs(heights - heights.round()).max() > _NEARLY
    return 1 if between else rows, columns  # a bin across two slices would blur both


def _pads(views: Beam, data: np.ndarray, inputs: Inputs) -> tuple[tuple[int, int], ...]:
    """Return the voxels to add on each side, so that the grid holds all that casts a shadow."""
    none, cut = ((0, 0),) * 3, inputs.truncation
    if cut is None:
        return none
    some = spaced(data.shape[1], _SAMPLED)
    data = data[:, some]
    shadow = data > max(_SHADOW * np.quantile(data, 0.99), 4 * scatter(data))
    shadow[..., 1:] &= shadow[..., :-1]
    if not shadow.any():
        return none
    rows, chosen, columns = (each[sample_of(len(each))] for each in np.nonzero(shadow))
    beam, first, across, up = views.vectors[some][chosen].swapaxes(0, 1)
    point = first + rows[:, None] * up + columns[:, None] * across
    ray = (point - beam if views.divergent else beam) * views.voxel
    point = (point - (np.array(views.shape) - 1) / 2) * views.voxel
    if views.is_steep:  # the rays must enter and leave by the first and last slice
        faces = np.array([-0.5, 0.5])[:, None, None] * views.shape[0] * views.voxel[0]
        reach = abs(point + ray * (faces - point[:, :1]) / ray[:, :1]).max((0, 1))[1:]
        reach = np.minimum(reach, 2 * max(np.multiply(views.shape, views.voxel)))
    elif views.slopes.max() > 3 * LEVEL or cut.padded:
        return none
    else:
        apart = abs(point[:, 1] * ray[:, 2] - point[:, 2] * ray[:, 1]) / np.hypot(*ray[:, 1:].T)
        ends = shadow[..., [1, -1]].any(2).mean() > _SILENT
        # The detector's ends read sqrt(1 - (field / radius)^2) of a disc's middle.
        depth = np.mean(data[..., [0, -1]].max(2)) / np.mean(data.max(2))
        reach = apart.max() * (
            np.clip(1.1 / np.sqrt(1.001 - min(depth, 1) ** 2), *_BEYOND) if ends else 1
        )
    y, x = (
        np.ceil(reach / views.voxel[1:] + _MARGIN - np.array(views.shape[1:]) / 2)
        .clip(0)
        .astype(int)
        .tolist()
    )
    pads = (0, 0), (y, y), (x, x)
    if views.is_steep or not (x or y) or views.planar or views.row_heights() is not None:
        return pads
    low, high = views.padded(pads).row_reach()[shadow.any((1, 2))].T
    below, above = np.clip([-low.min(), high.max() - views.shape[0]], 0, max(views.shape)).tolist()
    return (below, above), *pads[1:]
