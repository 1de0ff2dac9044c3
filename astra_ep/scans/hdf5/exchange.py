"""Data Exchange files."""

from __future__ import annotations

import math
import re
from typing import Any, NoReturn

import numpy as np

from astra_ep.scans import roles
from astra_ep.scans.hdf5 import datasets, links
from astra_ep.scans.hdf5.datasets import scalar
from astra_ep.scans.hdf5.members import groups, has_link, member
from astra_ep.scans.messages import UnreadableError, listed
from astra_ep.scans.recording import DARK, FLAT, VIEWS, Angles, Recording, Request
from astra_ep.scans.stack import EXPOSURE, MAX_FRAMES, TIME, Stack, joined

_DATASETS = {VIEWS: "data", FLAT: "data_white", DARK: "data_dark"}
_INSTRUMENT, _ROTATION = "/measurement/instrument", "/process/acquisition/rotation"
_DETECTOR, _FLATS = f"{_INSTRUMENT}/detector", "/process/acquisition/flat_fields"
_FLAT_TIMES = f"{_DETECTOR}/exposure_time_flat", f"{_FLATS}/flat_exposure_time"
# The size at the object, as (height, width). The detector's pixel_size is that before the lens.
_PIXEL_SIZES = (
    ("detector/actual_pixel_size_y", "detector/actual_pixel_size_x"),
    ("detector/y_actual_pixel_size", "detector/x_actual_pixel_size"),
    ("detection_system/objective/resolution",) * 2,
    ("objective/resolution",) * 2,
)


def exchange_groups(file: Any) -> list[str]:
    """Return the paths of /exchange, /exchange_1 and so on."""
    return [name for name in groups(file, "") if re.fullmatch(r"/exchange_?\d*", name)]


def read_exchange(request: Request, file: Any, group: str) -> Recording:
    """Return the scan in one exchange group."""
    names = {role: f"{group}/{name}" for role, name in _DATASETS.items()}
    needed = VIEWS if has_link(file, names[VIEWS]) or request.role == VIEWS else request.role
    main = datasets.frames_in(file, names[needed])
    layout = datasets.layout_of(main, one_row=needed == VIEWS)
    stacks = {needed: datasets.stack_of(request, file, names[needed], layout)}
    for role in (FLAT, DARK):
        found = _field_names(file, group, role) if role != needed else []
        if found not in ([], [names[role]]):
            request.tell(f"Taken as {role} fields: {listed(found)}")
        ends, fields = roles.ends_of_scan(found), []
        for k, name in enumerate(found):
            field = _field(request, file, name, layout, stacks[needed])
            times = _times(file, name, names[VIEWS]) if ends is None else ends[k]
            fields.append(field.logged(TIME, times))
        if filled := [field for field in fields if field.shape[0]]:
            stacks[role] = joined(filled)
    for role in stacks.keys() - {DARK}:
        stacks[role] = stacks[role].logged(EXPOSURE, _exposure(file, role))
    scan = datasets.for_role(request, stacks, group)
    if request.role != VIEWS:
        return scan
    places = ([f"{_INSTRUMENT}/{name}" for name in pair] for pair in _PIXEL_SIZES)
    scan.pixel_size = datasets.pixel_size(file, places)
    # The axes attribute names the dataset of the angles.
    axes = datasets.axis_names(main)
    named = axes[layout.frames :][:1] if layout.frames is not None else []
    for name in (*named, "theta"):
        if has_link(file, f"{group}/{name}"):
            scan.angles = datasets.angles_in(request, file, f"{group}/{name}")
            return scan
    scan.angles = _recorded_range(file, scan.projections.shape[0]) or ""
    scan.half_turn = not scan.angles
    return scan


def _times(file: Any, fields: str, views: str) -> np.ndarray | None:
    """Return when fields were taken: by areaDetector's list of all frames, or by their angles."""
    order = member(file, "/defaults/HDF5FrameLocation")
    if order is not None and order.dtype.kind == "S" and not any(links.holes(order)):
        names = np.char.decode(order[:MAX_FRAMES], "ascii", "replace")
        return np.cumsum(names == views)[names == fields] - 0.5
    own, theta = (datasets.optional(file, n.replace("/data", "/theta")) for n in (fields, views))
    sense = np.sign(theta[-1] - theta[0])
    if not (np.all(sense * np.diff(theta) >= 0) and np.isfinite(own).all()):
        return None
    return np.searchsorted(sense * theta, sense * own) - 0.5


def _exposure(file: Any, role: str) -> np.ndarray:
    """Return the time that tomoscan records, which keeps a flat fields' time even if unused."""
    switches = (member(file, f"{at}/different_flat_exposure") for at in (_DETECTOR, _FLATS))
    same = any(
        b"same" in bytes(np.asarray(each[()], "S")).lower()
        for each in switches
        if getattr(each, "size", 0) == 1 and not each.is_virtual
    )
    names = _FLAT_TIMES * (role == FLAT and not same)
    times = [datasets.seconds(file, name) for name in (*names, f"{_DETECTOR}/exposure_time")]
    return next((time for time in times if np.all(time > 0)), times[-1])


def _field_names(file: Any, group: str, role: str) -> list[str]:
    """Return the standard's dataset for a role, or else those such as data_white_pre."""
    if has_link(file, standard := f"{group}/{_DATASETS[role]}"):
        return [standard]
    names = (f"{group}/{name}" for name in file[group] if roles.is_named(name, role))
    return [name for name in names if getattr(member(file, name), "ndim", 0) > 1]


def _field(request: Request, file: Any, name: str, theirs: datasets.Layout, views: Stack) -> Stack:
    """Return flat or dark fields. A broken link fails only if nothing replaces them."""
    if member(file, name) is None:
        error = UnreadableError(f"{name} {links.why_absent(file, name)}")

        def fail(frames: np.ndarray, rows: np.ndarray) -> NoReturn:
            raise error

        return Stack((1, *views.shape[1:]), views.dtype, fail)
    if not getattr(file[name], "size", 1):
        request.tell(f"{name} is empty")
        return views.take(np.arange(0))
    dataset = datasets.frames_in(file, name)
    layouts = [datasets.layout_of(dataset, one_row=theirs.rows is None)]
    # Writers often label the axes of the projections alone.
    if not datasets.axis_names(dataset) and theirs.rows is not None and theirs.channels is None:
        like = {2: datasets.Layout(None, 1, 0), 3: theirs}.get(dataset.ndim, layouts[0])
        layouts.insert(0 if theirs.rows > theirs.columns and theirs.frames == 0 else 1, like)
    fitting = (
        layout
        for layout in layouts
        if (dataset.shape[layout.rows or 0], dataset.shape[layout.columns]) == views.shape[1:]
    )
    return datasets.stack_of(request, file, name, next(fitting, layouts[0]))


def _recorded_range(file: Any, count: int) -> Angles | None:
    for prefix in ("rotation_", ""):  # as tomoscan has named them
        start, step = (scalar(file, f"{_ROTATION}/{prefix}{name}") for name in ("start", "step"))
        if step and math.isfinite(start + step):
            taken = f"No theta: from {start:g} in steps of {step:g} degrees, as {_ROTATION} says"
            return Angles(start + step * np.arange(count), "degrees", [taken])
    return None
