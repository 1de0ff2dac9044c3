"""One `Result` for a volume that was reconstructed in parts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from astra_ep.ep import status
from astra_ep.geometry.views import Views
from astra_ep.result import Result
from astra_ep.uncertainty.sampler import Sampler
from astra_ep.volumes.slabs import Slab
from astra_ep.volumes.slices import LOST, UNCONVERGED, Slice, merged

_WORST_FIRST = (
    status.DIVERGED,
    status.COLLAPSED,
    status.ITERATION_LIMIT,
    status.CONVERGED,
    status.NO_DATA,
)


class StackResult(Result, list):  # type: ignore[misc]
    """The `Result` of a volume. It is also a list, of each slice's `Result` or None.

    If the volume was reconstructed in parts, ``status`` is the worst of theirs, and ``iterations``
    the most. ``parameters``, ``history`` and ``engine`` are the largest part's.
    Errors are taken to be independent from part to part.
    """

    __hash__ = Result.__hash__  # type: ignore[assignment]


class Part(NamedTuple):
    """A slab, its detector rows, and its result."""

    slab: Slab
    rows: range
    result: Result

    @property
    def owned(self) -> dict[int, int]:
        """The place in the result of each slice in which it has the larger share."""
        return {index: index - self.slab.slices.start for index in self.slab.owned}

    def planes(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Return one of the result's arrays with an axis of slices."""
        return np.expand_dims(values, axis) if self.slab.alone else values


def assembled(views: Views, slices: Mapping[int, Slice], found: list[Part]) -> StackResult:
    """Put whole slices and the results of their tasks together. Other slices count as masked.

    From a cluster only the slices come back.
    """
    parts = sorted(found, key=lambda part: -len(part.owned))
    if parts and parts[0].result.mean.shape == views.shape and min(parts[0].slab.shares) == 1:
        mean, std = (np.asarray(getattr(parts[0].result, n), np.float32) for n in ("mean", "std"))
    else:
        mean, std = np.zeros((2, *views.shape), np.float32)
        for index, whole in slices.items():
            mean[index], std[index] = whole.mean, whole.std
    lost = any(whole.status in LOST for whole in slices.values())
    planes = {k: _bare(whole) for k, whole in slices.items() if whole.status not in LOST}
    results = [part.result for part in parts] or list(planes.values())
    outcome = min((each.status for each in results), key=_WORST_FIRST.index, default=status.NO_DATA)
    main = results[0] if results else Result(mean, std, True, 0, {}, (), "")
    volume = StackResult(
        mean=mean,
        std=std,
        converged=outcome in (status.CONVERGED, status.NO_DATA) and not lost,
        status=status.INCOMPLETE
        if lost and outcome in (status.CONVERGED, status.NO_DATA)
        else outcome,
        iterations=max((each.iterations for each in results), default=0),
        parameters=main.parameters,
        history=main.history,
        engine=main.engine,
        notes=tuple(
            dict.fromkeys(note for _, whole in sorted(slices.items()) for note in whole.notes)
        ),
        calibration=merged(each for whole in slices.values() for each in whole.calibrations),
        ray_weights=_ray_weights(views, parts) if parts else None,
        _sampler=_Joined(views.shape, tuple(parts)) if parts else None,
        **(_labels(views.shape, parts) if parts else _bare_labels(views.shape, planes)),
    )
    volume.extend(map(planes.get, range(len(mean))))
    for part in parts:
        for index, place in part.owned.items():
            if index in planes:
                volume[index] = (
                    part.result if part.slab.alone else _plane(part, place, slices[index])
                )
    return volume


def _bare(whole: Slice) -> Result:
    """Return what a slice alone tells."""
    outcome = status.ITERATION_LIMIT if whole.status == UNCONVERGED else whole.status
    converged = outcome == status.CONVERGED
    found = Result(whole.mean, whole.std, converged, whole.iterations, whole.parameters, (), "")
    return replace(found, status=outcome, notes=tuple(whole.notes), labels=whole.labels)


def _bare_labels(shape: tuple[int, ...], planes: Mapping[int, Result]) -> dict[str, Any]:
    known = {index: plane.labels for index, plane in planes.items() if plane.labels is not None}
    if not known:
        return {}
    labels = np.zeros(shape, int)
    labels[list(known)] = list(known.values())
    return {"labels": labels}


def _plane(part: Part, place: int, whole: Slice) -> Result:
    """Return a slice of a slab as a `Result`, without ``ray_weights``: rays may cross slices."""
    result = part.result
    return replace(
        result,
        mean=whole.mean,
        std=whole.std,
        labels=None if result.labels is None else result.labels[place],
        probabilities=None if result.probabilities is None else result.probabilities[:, place],
        ray_weights=None,
        _sampler=result._sampler and _Plane(result._sampler, result.mean.shape, place),
    )


def _ray_weights(views: Views, parts: list[Part]) -> np.ndarray:
    only = np.asarray(parts[0].result.ray_weights)
    if len(parts) == 1 and only.shape == views.data_shape:
        return only.astype(np.float32, copy=False)
    weights = np.zeros(views.data_shape, np.float32)
    for _, rows, result in parts:
        weights[rows.start : rows.stop] = result.ray_weights
    return weights


def _labels(shape: tuple[int, ...], parts: list[Part]) -> dict[str, Any]:
    known = [
        (part, chances) for part in parts if (chances := part.result.probabilities) is not None
    ]
    if not known:
        return {}
    probabilities = np.zeros((len(known[0][1]), *shape), np.float32)
    probabilities[0] = 1
    for part, chances in known:
        probabilities[:, list(part.owned)] = part.planes(chances, 1)[:, list(part.owned.values())]
    return {"labels": probabilities.argmax(0), "probabilities": probabilities}


@dataclass(frozen=True)
class _Plane:
    """The errors of one slice of a volume."""

    whole: Sampler
    shape: tuple[int, ...]
    place: int

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.array([self.whole.draw(1, rng)[0, self.place] for _ in range(count)])

    def variance_along(self, image: np.ndarray) -> float:
        volume = np.zeros(self.shape)
        volume[self.place] = image
        return self.whole.variance_along(volume)


@dataclass(frozen=True)
class _Joined:
    """The errors of independent parts."""

    shape: tuple[int, ...]
    parts: tuple[Part, ...]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        draws = np.zeros((count, *self.shape), np.float32)
        for part in self.parts:
            if part.owned and part.result.std.any():
                own = part.planes(_sampler(part).draw(count, rng), 1)
                draws[:, list(part.owned)] = own[:, list(part.owned.values())]
        return draws

    def variance_along(self, image: np.ndarray) -> float:
        total = 0.0
        for part in self.parts:
            own = np.zeros(part.result.mean.shape)
            part.planes(own)[list(part.owned.values())] = image[list(part.owned)]
            total += _sampler(part).variance_along(own) if part.result.std[own != 0].any() else 0
        return total


def _sampler(part: Part) -> Sampler:
    if part.result._sampler is None and not np.isnan(part.result.std).all():
        raise ValueError(
            f"memory_budget: it could not hold the correlations of slice {min(part.owned)}, which "
            "samples and regions need; raise it, or reconstruct fewer slices"
        )
    return part.result._correlations()
