"""Folders of frames: which files are views, flat fields or dark fields, and which none."""

from __future__ import annotations

import operator
from collections.abc import Iterable
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import reduce
from pathlib import Path

import numpy as np

from astra_ep.scans import roles
from astra_ep.scans.images import PICTURES, RAW, READERS, is_frame
from astra_ep.scans.messages import ReadError, UnreadableError, counted, listed, quoted
from astra_ep.scans.recording import DARK, FLAT, VIEWS, Recording, Request
from astra_ep.scans.series import Series, find_series, in_order, shared_start, spacing, times_among
from astra_ep.scans.stack import TIME, Stack, joined

# Only the longest few series can be the views.
_CANDIDATES = 8


def read_folder(request: Request) -> Recording:
    """Return the scan in a folder. `request.part` is a series' label, or a pattern of names."""
    paths = [p for p in request.path.iterdir() if is_frame(p)]
    if not request.given.raw:
        paths = [path for path in paths if path.suffix.lower() not in RAW] or paths
    if not paths:
        raise UnreadableError("the folder holds no .tif, .png, .bmp, .fits, .edf or .raw file")
    folder = _Folder(request, find_series(paths))
    named = next((series for series in folder.series if series.label == request.part), None)
    if request.part and not named:
        chosen = in_order(path for path in paths if fnmatchcase(path.name, request.part))
        if not chosen:
            raise UnreadableError(
                f"no file matches {request.part}. It holds {listed(folder.series)}"
            )
        scan = folder.frames(chosen, f"{request.part}, from {chosen[0].name} to {chosen[-1].name}")
        if len(found := find_series(chosen)) == 1:
            folder.add_spacing(scan, found[0])
    elif request.role == VIEWS:
        scan = folder.scan(named)
    else:
        fields = [named] if named else folder.fields(request.role)
        chosen = _paths(fields)
        scan = folder.frames(chosen, listed(fields))
        times = roles.ends_of_scan([path.stem for path in chosen])
        scan.projections = scan.projections.logged(TIME, times)
    kinds = {path.suffix.lower() for path in folder.used}
    scan.files = [path for path in paths if path.suffix.lower() in kinds]
    return scan


def read_frames(request: Request, paths: list[Path]) -> Recording:
    """Return the scan whose views are these files, which are one series."""
    series = Series("", paths, np.empty(0))
    return _Folder(request, [series]).frames(paths, series.span)


def _paths(series: Iterable[Series]) -> list[Path]:
    return [path for each in series for path in each.paths]


def _is_picture(series: Series) -> bool:
    return series.paths[0].suffix.lower() in PICTURES


def _previews(series: Series, views: Series) -> bool:
    return _is_picture(series) and not _is_picture(views)


class _Folder:
    """A folder's series, whose files are opened as they are needed."""

    def __init__(self, request: Request, series: list[Series]) -> None:
        self._request, self.used = request, set[Path]()
        self.series = sorted(series, key=lambda each: (-len(each.paths), _is_picture(each)))
        self._shared = reduce(operator.and_, (each.words for each in series))
        self._in_series = set(_paths(each for each in series if len(each.paths) > 1))
        self._files: dict[Path, Recording] = {}
        self._looks: dict[Series, roles.Look] = {}

    def scan(self, views: Series | None) -> Recording:
        """Return the views, chosen here unless they are given, with their fields."""
        if not (candidates := [views] if views else self._candidates()):
            raise UnreadableError(
                f"it holds only flat and dark fields: {listed(self.series)}. If some are views, "
                f"name them, as in {quoted(self._request.path, self.series[0].label)}"
            )
        chosen = candidates[0]
        fields = self._fields_of(chosen)
        used = {chosen, *fields[FLAT], *fields[DARK]}
        others = [each for each in self.series if each not in used]
        rivals = [each for each in others[:_CANDIDATES] if self._rivals(each, chosen)]
        if rivals and not views:
            raise UnreadableError(
                f"it holds several series: {listed([chosen, *rivals])}. Name the views, as in "
                f"{quoted(self._request.path, chosen.label)}, or take all files with ::*"
            )
        scan, stacks = self.frames(chosen.paths, chosen.span), {}
        self.add_spacing(scan, chosen, fields[FLAT] + fields[DARK])
        for role, found in fields.items():
            ours = [each for each in found if self._belongs(each, chosen, rivals)]
            others += [each for each in found if each not in ours]
            if ours:
                paths = _paths(ours)
                times = roles.ends_of_scan([path.stem for path in paths])
                times = times_among(chosen, paths) if times is None else times
                stacks[role] = self._stack(paths).logged(TIME, times)
                self.used.update(paths)
                count = counted(stacks[role].shape[0], f"{role} field")
                self._request.tell(f"{count}: {listed(each.span for each in ours)}")
        if others:
            self._request.tell(
                f"Left out: {listed(others)}. Fields among them can be named, as in "
                f"--flat {quoted(self._request.path, others[0].label)}"
            )
        scan.flats, scan.darks = stacks.get(FLAT), stacks.get(DARK)
        return scan

    def fields(self, role: str) -> list[Series]:
        """Return the series of a folder that was given as flat or dark fields."""
        claims = {s: roles.claim_of(s.words, self._shared) for s in self.series}
        named = [each for each, claim in claims.items() if claim and claim[0] == role]
        if len(named) > 1 and (views := self._candidates()):  # one may be a sample called so
            named = self._fields_of(views[0])[role] or named
        other = DARK if role == FLAT else FLAT
        rest = [each for each, claim in claims.items() if claim != (other, True)]
        if not (named or rest):
            raise UnreadableError(f"it holds only {other} fields: {listed(self.series)}")
        return named or rest

    def frames(self, paths: list[Path], name: str) -> Recording:
        """Return these files' frames, with what their headers tell."""
        stack, role = self._stack(paths), self._request.role
        self.used.update(paths)
        told = dict.fromkeys(finding for path in paths for finding in self._file(path).findings)
        taken = f"{counted(stack.shape[0], 'view' if role == VIEWS else 'frame')}: {name}"
        self._request.tell(taken, *told)
        return Recording(stack, pixel_size=self._file(paths[0]).pixel_size)

    def add_spacing(self, scan: Recording, series: Series, fields: Iterable[Series] = ()) -> None:
        """Add what the numbers in the names say of gaps."""
        found = spacing(series, _paths(fields))
        self._request.tell(found.finding)
        if found.places is not None and len(found.places) != scan.projections.shape[0]:
            scan.uneven = found.finding  # files of several frames
        else:
            scan.places, scan.uneven = found.places, found.uneven

    def _candidates(self) -> list[Series]:
        """Return the series that may be the views, the longest first."""
        if len(self.series) == 1:
            return self.series
        longest = sorted(self.series[:_CANDIDATES], key=self._length, reverse=True)
        samples = [
            each for each in longest if not roles.names_only_a_role(each.words - self._shared)
        ] or [each for each in longest if self._look(each).turns]
        return [
            each
            for each in samples
            if not any(
                self._role(each, other) and not self._role(other, each)
                for other in samples
                if other is not each and self._length(other) > 1
            )
        ]

    def _fields_of(self, views: Series) -> dict[str, list[Series]]:
        found = [(each, self._role(each, views)) for each in self.series if each is not views]
        return {role: [each for each, own in found if own == role] for role in (FLAT, DARK)}

    def _role(self, series: Series, views: Series) -> str | None:
        """Return the role that a name gives a series beside these views, if its frames agree."""
        claim = roles.claim_of(series.words, views.words)
        if claim is None or _previews(series, views):
            return None
        role, plain = claim
        trusted = plain and 2 * self._length(series) < self._length(views)
        if self._first(series).shape[1:] != self._first(views).shape[1:]:
            return role if trusted else None
        look = self._look(series)
        trusted |= plain and roles.names_only_a_role(series.words - views.words) and not look.turns
        return role if look.bears_out(role, self._look(views), beyond_doubt=not trusted) else None

    def _rivals(self, series: Series, views: Series) -> bool:
        """Return whether a series without a role may be the views itself."""
        if _previews(series, views):
            return False
        length = self._length(series)
        if 2 * length >= self._length(views):
            return True
        # The longest series may be fields under an unknown name.
        return length > 3 and self._look(series).turns and not self._look(views).turns

    def _belongs(self, field: Series, views: Series, rivals: list[Series]) -> bool:
        """Return whether a field's name is as near to these views' as to any other sample's."""
        if roles.names_only_a_role(field.words):
            return True
        ours, *theirs = (shared_start(field.label, s.label) for s in (views, *rivals))
        return ours >= max(theirs, default=0)

    def _length(self, series: Series) -> int:
        try:
            return len(series.paths) if len(series.paths) > 1 else self._first(series).shape[0]
        except ReadError:  # it may be a mere photo; if it is needed, reading it fails again
            return 0

    def _first(self, series: Series) -> Stack:
        return self._file(series.paths[0]).projections

    def _look(self, series: Series) -> roles.Look:
        if series not in self._looks:
            both = self._stack([series.paths[0], series.paths[len(series.paths) // 2]])
            middle = (both.shape[0] + self._first(series).shape[0]) // 2
            self._looks[series] = roles.Look.at(both, middle)
        return self._looks[series]

    def _stack(self, paths: list[Path]) -> Stack:
        return joined([self._file(path).projections for path in paths])

    def _file(self, path: Path) -> Recording:
        if path not in self._files:
            own = replace(self._request, path=path, part=None, one_of_many=path in self._in_series)
            self._files[path] = own.read_by(READERS[path.suffix.lower()])
        return self._files[path]
