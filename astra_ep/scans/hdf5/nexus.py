"""NeXus files, whose frames have an image_key each."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from astra_ep.scans.angles import named_unit
from astra_ep.scans.hdf5 import datasets
from astra_ep.scans.hdf5.members import attribute, groups, has_link, is_group, member, units
from astra_ep.scans.messages import UnreadableError, counted
from astra_ep.scans.recording import DARK, FLAT, VIEWS, Angles, Recording, Request, climbs
from astra_ep.scans.stack import EXPOSURE, MONITOR, TIME, Stack

_KEYS = {VIEWS: 0, FLAT: 1, DARK: 2}
_ALIGNMENT = -1
_HARMLESS_TURN = 1.0  # degrees; the reconstruction learns so slight a lean


@dataclass(frozen=True)
class Detector:
    """The paths of a detector's entry, of its frames and of their keys."""

    entry: str
    data: str
    keys: str

    @property
    def group(self) -> str:
        """The path of the group that holds the frames."""
        return self.data.rpartition("/")[0]


def detectors(file: Any) -> list[Detector]:
    """Return the detectors with image keys, those of the default entry first."""
    found: list[Detector] = []
    default = "/" + attribute(file, "default")
    for top in sorted(groups(file, ""), key=lambda name: name != default):
        entries = [top, *groups(file, top)]
        places = [
            (entry, group)
            for entry in entries
            for instrument in groups(file, entry)
            if attribute(file[instrument], "NX_class") == "NXinstrument"
            or instrument.endswith("/instrument")
            for group in groups(file, instrument)
        ]
        for entry, group in places + [(top, group) for group in entries[1:]]:  # then NXdata
            detector = Detector(entry, f"{group}/data", f"{group}/image_key")
            if has_link(file, detector.data) and has_link(file, detector.keys):
                found.append(detector)
    return found


def read_nexus(request: Request, file: Any, detector: Detector) -> Recording:
    """Return one detector's scan."""
    layout = datasets.layout_of(datasets.frames_in(file, detector.data), one_row=True)
    frames = datasets.stack_of(request, file, detector.data, layout)
    # nxtomo gives alignment frames the image_key of projections, and tells them apart here.
    control = f"{detector.keys}_control"
    keys = datasets.numbers(file, detector.keys)
    if len(keys) != frames.shape[0]:
        raise UnreadableError(
            f"{detector.keys} has {len(keys)} entries, but {detector.data} has "
            f"{frames.shape[0]} frames"
        )
    if getattr(member(file, control), "size", None) == len(keys):
        finer = datasets.numbers(file, control)
        keys = np.where(keys == _KEYS[VIEWS], finer, keys)
    frames = _with_doses(frames, file, detector).logged(TIME, np.cumsum(keys == 0) - 0.5)
    stacks = {
        role: frames.take(np.flatnonzero(keys == k)) for role, k in _KEYS.items() if k in keys
    }
    scan = datasets.for_role(request, stacks, detector.keys)
    if request.role == VIEWS:
        request.tell(_tally(detector, keys))
        for name in (f"{detector.entry}/sample/{axis}_translation" for axis in "yz"):
            if len(path := datasets.optional(file, name)) == len(keys) and climbs(path[keys == 0]):
                request.refuse_helix(f"{name} moves on from view to view")
        scan.angles = _angles(request, file, detector, keys == _KEYS[VIEWS])
        places = f"{detector.entry}/sample", detector.group  # at the object, if that is known
        sizes = ([f"{at}/y_pixel_size", f"{at}/x_pixel_size"] for at in places)
        scan.pixel_size = datasets.pixel_size(file, sizes)
    scan.mirrored = _flips(request, file, detector)
    return scan


def _with_doses(frames: Stack, file: Any, detector: Detector) -> Stack:
    """Log exposures and the monitor: counts in a frame or, as nxtomo has it, the ring's current."""
    frames = frames.logged(EXPOSURE, datasets.seconds(file, f"{detector.group}/count_time"))
    monitor = datasets.optional(file, name := f"{detector.entry}/control/data")
    if len(monitor) != frames.shape[0] or np.isnan(monitor).all():
        return frames
    is_current = re.fullmatch("[kmunp]?(a|amp.*)", units(file, name), re.IGNORECASE)
    exposures = frames.log.get(EXPOSURE, np.ones(1))
    summed = not is_current and np.ptp(np.nan_to_num(monitor)) > 0
    return frames.logged(MONITOR, monitor / np.where(summed & (exposures > 0), exposures, 1))


def _tally(detector: Detector, keys: np.ndarray) -> str:
    nouns = {0: "view", 1: "flat field", 2: "dark field"}
    used = ", ".join(counted(np.sum(keys == key), noun) for key, noun in nouns.items())
    aligning = np.sum(keys == _ALIGNMENT)
    left = {
        "alignment frame": aligning,
        "invalid frame": np.sum(~np.isin(keys, [*nouns])) - aligning,
    }
    unused = " and ".join(counted(count, noun) for noun, count in left.items() if count)
    return f"{detector.data}: {used}" + f"; left out {unused}" * bool(unused)


def _angles(request: Request, file: Any, detector: Detector, is_view: np.ndarray) -> Angles | str:
    """Return the first list of angles that fits and varies, or the first reason why none does."""
    failed = []
    for name in _angle_candidates(file, detector):
        if isinstance(found := datasets.angles_in(request, file, name), Angles):
            if (count := len(found.values)) == len(is_view):
                found = found._replace(values=found.values[is_view])
            if len(found.values) != is_view.sum():
                cause = f"{name} has {count} angles for {len(is_view)} frames"
                found = f"Cannot read theta from {request.path}: {cause}"
            elif len(np.unique(found.values)) > 1:
                return found
        failed.append(found)
    return failed[0] if failed else ""


def _angle_candidates(file: Any, detector: Detector) -> Iterator[str]:
    """Yield NXtomo's place for the angles, then likely names in the detector's NXdata group."""
    entry = detector.entry
    inside = sorted(groups(file, entry), key=lambda group: group != f"{entry}/sample")
    standard = (f"{group}/rotation_angle" for group in inside)
    yield from (name for name in standard if has_link(file, name))
    beside_keys = detector.keys.rpartition("/")[0]
    for group in (f"{entry}/{detector.group.rpartition('/')[2]}", f"{entry}/data", beside_keys):
        if is_group(member(file, group)):
            yield from (
                f"{group}/{name}" for name in file[group] if datasets.ANGLE_NAME.search(name)
            )


def _flips(request: Request, file: Any, detector: Detector) -> tuple[bool, bool]:
    """Return whether the rows and the columns are to be reversed."""
    flips, as_stored = np.zeros(2, bool), request.given.as_stored
    transformations = f"{detector.group}/transformations"
    # A half turn about an axis reverses (rows, columns). Before version 2, nxtomo had the beam
    # along x and z upward.
    effects = np.array([[True, False], [False, True], [True, True]])
    if _has_beam_along_x(file[detector.entry or "/"]):
        effects = effects[[2, 0, 1]]
    for name in file[transformations] if is_group(member(file, transformations)) else ():
        path = f"{transformations}/{name}"
        angle = datasets.scalar(file, path)
        if math.isnan(angle) or attribute(file[path], "transformation_type") != "rotation":
            continue
        if named_unit(units(file, path)) == "radians":
            angle = math.degrees(angle)
        vector = np.ravel(file[path].attrs.get("vector", ()))
        axes = np.flatnonzero(vector[:3])
        if abs(angle % 360 - 180) < 0.01 and len(axes) == 1:
            flips ^= effects[axes[0]]
        elif (turn := abs((angle + 180) % 360 - 180)) > _HARMLESS_TURN and not as_stored:
            raise UnreadableError(
                f"{path} turns the detector by {angle:g} degrees, which cannot be undone. Add "
                "--as-stored to take the frames as they are"
            )
        elif turn > 0.01:
            request.tell(f"{path} turns the detector by {angle:g} degrees, which is not undone")
    flips |= [datasets.scalar(file, f"{detector.group}/{axis}_flipped") == 1 for axis in "yx"]
    ways = " and ".join(np.array(["up-down", "left-right"])[flips])
    if ways and request.undoes(f"The detector's {ways} flip"):
        return bool(flips[0]), bool(flips[1])
    return False, False


def _has_beam_along_x(entry: Any) -> bool:
    if system := attribute(entry, "NeXus_Coordinate_System"):
        return system.upper() == "ESRF"
    return attribute(entry, "version").partition(".")[0] == "1"
