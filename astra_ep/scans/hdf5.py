"""Data Exchange and NeXus scans."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from astra_ep.runtime.extras import import_extra
from astra_ep.scans.angles import named_unit
from astra_ep.scans.scan import MAX_FRAMES, Scan, Stack

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image keys
_ANGLE_NAME = re.compile(r"rotation|theta|omega|angle", re.IGNORECASE)


def read_hdf5(path: Path) -> Scan:
    """Return the scan in a Data Exchange or NeXus file, without reading its frames."""
    with import_extra("h5py", "files").File(path, "r") as file:
        if "exchange" in file:
            return _data_exchange(path, file)
        for entry, detector in _detectors(file):
            if "image_key" in file[detector] and _member(file, f"{detector}/data") is not None:
                return _nexus(path, file, entry, detector)
        broken = [name for _, name in _detectors(file) if "image_key" in file[name]]
    if broken:
        raise ValueError(f"{broken[0]}/data is missing, or links to a file that cannot be opened")
    raise ValueError(
        "it has neither /exchange/data (Data Exchange) nor a detector with an image_key (NXtomo)"
    )


def _data_exchange(path: Path, file: Any) -> Scan:
    projections = _stack(path, file, "/exchange/data")
    if projections is None:
        raise ValueError("/exchange/data is missing, or links to a file that cannot be opened")
    flats = _stack(path, file, "/exchange/data_white")
    darks = _stack(path, file, "/exchange/data_dark")
    theta = _member(file, "/exchange/theta")
    if theta is None:
        return Scan(projections, flats, darks)
    return Scan(projections, flats, darks, _list(theta), named_unit(_attribute(theta, "units")))


def _nexus(path: Path, file: Any, entry: str, detector: str) -> Scan:
    frames = _stack(path, file, f"{detector}/data")
    keys = _list(file[f"{detector}/image_key"])
    if frames is None or len(keys) != frames.shape[0]:
        raise ValueError(f"{detector}/image_key has {len(keys)} entries, not one for each frame")
    projections, flats, darks = (
        frames.take(np.flatnonzero(keys == key)) for key in (_PROJECTION, _FLAT, _DARK)
    )
    if projections is None:
        raise ValueError(f"{detector}/image_key marks no frame as a projection")
    scan = Scan(projections, flats, darks)
    for name in _angle_candidates(file, entry, detector):
        angles = _member(file, name)
        if getattr(angles, "shape", None) in (keys.shape, projections.shape[:1]):
            theta = _list(angles)
            theta = theta[keys == _PROJECTION] if len(theta) == len(keys) else theta
            return replace(scan, theta=theta, theta_unit=named_unit(_attribute(angles, "units")))
    return scan


def _detectors(file: Any) -> Iterator[tuple[str, str]]:
    """Yield the paths of each entry or subentry, and of each group in its instrument."""
    for top in _groups(file, ""):
        for entry in (top, *_groups(file, top)):
            for instrument in _groups(file, entry):
                kind = _attribute(file[instrument], "NX_class")
                if kind == "NXinstrument" or instrument.endswith("/instrument"):
                    yield from ((entry, detector) for detector in _groups(file, instrument))


def _angle_candidates(file: Any, entry: str, detector: str) -> Iterator[str]:
    """Yield NXtomo's place for the angles, then likely names in the detector's NXdata group."""
    groups = _groups(file, entry)
    yield from (f"{group}/rotation_angle" for group in groups)
    for group in (f"{entry}/{detector.rpartition('/')[2]}", f"{entry}/data"):
        if group in groups:
            yield from (f"{group}/{name}" for name in file[group] if _ANGLE_NAME.search(name))


def _groups(file: Any, parent: str) -> list[str]:
    names = (f"{parent}/{name}" for name in file[parent or "/"])
    return [name for name in names if hasattr(_member(file, name), "keys")]


def _member(file: Any, name: str) -> Any:
    """Return a group or a dataset, or None if it is absent or its link dangles."""
    try:
        return file[name]
    except (KeyError, OSError, RuntimeError):
        return None


def _attribute(member: Any, name: str) -> str:
    values = np.ravel(member.attrs.get(name, ""))
    return ":".join(v.decode("latin-1") if isinstance(v, bytes) else str(v) for v in values)


def _list(dataset: Any) -> np.ndarray:
    if not hasattr(dataset, "dtype") or dataset.dtype.kind not in "iuf" or not dataset.size:
        raise ValueError(f"{dataset.name} is not a list of numbers")
    if dataset.size > MAX_FRAMES:
        raise ValueError(
            f"{dataset.name} declares {dataset.size} values, above the size limit of {MAX_FRAMES}"
        )
    return np.ravel(dataset[()])


def _stack(path: Path, file: Any, name: str) -> Stack | None:
    dataset = _member(file, name)
    if dataset is None:
        if file.get(name, getlink=True) is not None:
            raise ValueError(f"{name} links to something that cannot be opened")
        return None
    if getattr(dataset, "ndim", None) not in (2, 3):
        raise ValueError(f"{name} is not an array of (frames, rows, columns)")

    def read(frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        with import_extra("h5py", "files").File(path, "r") as reopened:
            return _read(reopened[name], frames, rows)

    if dataset.ndim == 3:
        stack = Stack(dataset.shape, dataset.dtype, read)
        return stack.swapped() if _attribute(dataset, "axes").startswith("y:") else stack
    # Two axes are a single frame, or the one sinogram of a scan whose data have two axes too.
    stack = Stack((1, *dataset.shape), dataset.dtype, read)
    return stack.swapped() if dataset.parent["data"].ndim == 2 else stack


def _read(dataset: Any, frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Read in evenly spaced pieces, which HDF5 serves far faster than lists of indices."""
    spans = []
    for axis, indices in enumerate((frames, rows)):
        steps = np.unique(np.diff(indices))
        if len(steps) > 1:
            halves = np.array_split(indices, 2)
            pieces = [(half, rows) if axis == 0 else (frames, half) for half in halves]
            return np.concatenate([_read(dataset, *piece) for piece in pieces], axis)
        spans.append(slice(indices[0], indices[-1] + 1, steps[0] if len(steps) else 1))
    return dataset[spans[0], spans[1]] if dataset.ndim == 3 else dataset[spans[1]][None]
