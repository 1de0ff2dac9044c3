"""One `Result` for a volume that was reconstructed in parts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from astra_ep.ep import status
from astra_ep.outputs.contents import OF_EACH_SLICE, VOLUMES, Contents, Planes
from astra_ep.parts import Joined, Part
from astra_ep.result import Result
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.slices import CONVERGED, LOST, PREVIEW, UNCONVERGED, Slice, merged

_WORST_FIRST = (
    status.DIVERGED,
    status.COLLAPSED,
    status.ITERATION_LIMIT,
    PREVIEW,
    status.CONVERGED,
    status.NO_DATA,
)


class StackResult(Result, list):  # type: ignore[misc]
    """The `Result` of a volume. It is also a list, of each slice's `Result` or None.

    If the volume was reconstructed in parts, ``status`` is the worst of theirs, and ``iterations``
    the most. ``parameters``, ``history`` and ``engine`` are the largest part's.
    """

    __hash__ = Result.__hash__  # type: ignore[assignment]

    def changed(self, **entries: Any) -> StackResult:
        """Return a copy with other entries. Its slices take the units, and spare the inputs."""
        shared = {n: entries[n] for n in entries.keys() & {"voxel_size", "value_unit", "_inputs"}}
        volume = replace(self, **entries)
        volume.extend(plane and replace(plane, **shared) for plane in self)
        return volume


def assembled(
    shape: tuple[int, ...], slices: Mapping[int, Slice], volumes: Mapping[str, np.ndarray]
) -> StackResult:
    """Put whole slices together, unless their `volumes` are at hand. Others count as masked."""
    zeros = np.zeros(shape[1:], np.float32)
    each = [
        slices.get(k) or Slice(k, CONVERGED, zeros, zeros, masked=True) for k in range(shape[0])
    ]
    kinds = {name: image for whole in each for name, image in whole.images.items()}
    arrays: dict[str, Any] = {
        name: np.asarray(volumes[name], VOLUMES[name])
        if name in volumes
        else np.stack([whole.image(name, like) for whole in each], -3)
        for name, like in kinds.items()
    }
    if "labels" in arrays:
        arrays["labels"] = arrays["labels"].clip(0).astype(int)
    sound = [whole for whole in each if not whole.masked and whole.status not in LOST]
    parts = {whole.index: _errors(whole) for whole in sound if np.nan_to_num(whole.std).any()}
    planes = {whole.index: _plane(whole, arrays, parts.get(whole.index)) for whole in sound}
    outcomes = (plane.status for plane in planes.values())
    outcome = min(outcomes, key=_WORST_FIRST.index, default=status.NO_DATA)
    fine, lost = outcome in _WORST_FIRST[-2:], any(whole.status in LOST for whole in each)
    volume = StackResult(
        converged=fine and not lost,
        status=status.INCOMPLETE if lost and fine else outcome,
        iterations=max(whole.iterations for whole in each),
        parameters=sound[len(sound) // 2].parameters if sound else {},
        history=(),
        engine="",
        notes=tuple(dict.fromkeys(note for whole in each for note in whole.notes)),
        calibration=merged(found for whole in each for found in whole.calibrations),
        _sampler=Joined.of(shape, parts.values()) if parts else None,
        _about={name: [getattr(whole, name) for whole in each] for name in OF_EACH_SLICE},
        **arrays,
    )
    volume.extend(map(planes.get, range(shape[0])))
    return volume


def detailed(
    volume: StackResult, parts: Sequence[tuple[Slab, range, Result]], data_shape: tuple[int, ...]
) -> StackResult:
    """Add what only the slabs' own results tell. Each comes with its detector rows."""
    parts = sorted(parts, key=lambda part: -len(part[0].owned))
    main, weights = parts[0][2], parts[0][2].ray_weights
    if weights is not None and (len(parts) > 1 or weights.shape != data_shape):
        weights = np.zeros(data_shape, np.float32)
        for _, rows, result in parts:
            weights[rows.start : rows.stop] = result.ray_weights
    weights = None if weights is None else weights.astype(np.float32, copy=False)
    volume = volume.changed(
        parameters=main.parameters, history=main.history, engine=main.engine, ray_weights=weights
    )
    for slab, _, result in parts:
        own = {name: getattr(result, name) for name in ("history", "engine", "calibration")}
        own["ray_weights"] = result.ray_weights if slab.alone else None  # rays may cross slices
        for index in slab.owned:
            volume[index] = volume[index] and replace(volume[index], **own)
    return volume


def restored(contents: Contents) -> Result:
    """Return the result that was stored."""
    about, slices = contents.about, {}
    errors = {k: replace(part, slices=(k,)) for part in contents.errors() for k in part.slices}
    for k in range(contents.shape[0]):
        own = {name: about[name][k] for name in OF_EACH_SLICE}
        own |= {name: plane(k) for name, plane in contents.volumes.items()}
        slices[k] = Slice(k, errors=errors.get(k), **own)
    arrays = {
        name: each.array for name, each in contents.volumes.items() if isinstance(each, Planes)
    }
    volume = assembled(contents.shape, slices, arrays)
    entries: dict[str, Any] = {
        "notes": (*about.get("findings", ()), *volume.notes),
        "calibration": dict(contents.calibration),
        "voxel_size": contents.voxel_size,
        "value_unit": contents.value_unit,
    }
    if about.get("dimensions") == 2:
        return replace(volume[0], **entries)
    return volume.changed(**entries, _about=dict(about))


def _errors(whole: Slice) -> Part:
    if isinstance(whole.errors, Part):
        return whole.errors
    return Part(None, whole.mean.shape, (0, 0, 0), (whole.index,))


def _plane(whole: Slice, arrays: Mapping[str, np.ndarray], errors: Part | None) -> Result:
    outcome = status.ITERATION_LIMIT if whole.status == UNCONVERGED else whole.status
    if outcome == CONVERGED and not whole.iterations:
        outcome = status.NO_DATA
    if errors:
        first, *corner = errors.corner
        errors = replace(errors, corner=(first + whole.index, *corner), slices=(0,))
    images: dict[str, Any] = {name: Planes(each)(whole.index) for name, each in arrays.items()}
    return Result(
        converged=whole.status == CONVERGED,
        iterations=whole.iterations,
        parameters=whole.parameters,
        history=(),
        engine="",
        status=outcome,
        notes=tuple(whole.notes),
        _sampler=Joined(whole.mean.shape, (errors,)) if errors else None,
        **images,
    )
