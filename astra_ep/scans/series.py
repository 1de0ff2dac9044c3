"""The names of a folder's files: the series that they form, their order and their gaps."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from astra_ep.scans.messages import counted, listed

_NUMBER = re.compile(r"([-+\u2212]*[0-9]+(?:[.,p][0-9]+)?)")
_DECIMAL_MARK = re.compile("[.,p]")


@dataclass(frozen=True, eq=False)
class Series:
    """Files whose names differ in their numbers only, in the order of those numbers.

    `label` is their name with * for what varies. `numbers` has a row for each file, and a column
    for each number that varies; the first column gives the order.
    """

    label: str
    paths: list[Path]
    numbers: np.ndarray

    def __str__(self) -> str:
        return self.label if len(self.paths) == 1 else f"{self.label} ({len(self.paths)} files)"

    @cached_property
    def words(self) -> Counter[str]:
        """The words in its names."""
        return words_of(self.paths[0].stem)

    @property
    def span(self) -> str:
        """The first and the last name."""
        return " to ".join(dict.fromkeys(path.name for path in (self.paths[0], self.paths[-1])))


@dataclass(frozen=True)
class Spacing:
    """What the numbers in names say of the views' spacing, as `Recording` has it."""

    finding: str = ""
    places: np.ndarray | None = None
    uneven: str = ""


def find_series(paths: Iterable[Path]) -> list[Series]:
    """Return the series among files, the longest first."""
    alike: dict[tuple[str, ...], list[Path]] = defaultdict(list)
    for path in sorted(paths):
        kind = path.suffix.lower()[:4]  # .tif and .tiff are alike
        alike[(kind, *_NUMBER.split(path.stem.lower())[::2])].append(path)
    found = [series for group in alike.values() for series in _divided(group)]
    return sorted(found, key=lambda series: (-len(series.paths), natural_key(series.label)))


def in_order(paths: Iterable[Path]) -> list[Path]:
    """Return files of any names, series by series."""
    found = sorted(find_series(paths), key=lambda series: natural_key(series.paths[0].stem))
    return [path for series in found for path in series.paths]


def words_of(name: str) -> Counter[str]:
    """Return the words in a name, camelCase taken apart."""
    return Counter(map(str.lower, re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)))


def natural_key(name: str) -> list[str | int]:
    """Return a key by which entry2 comes before entry10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]+)", name))]


def shared_start(name: str, other: str) -> int:
    """Return how many characters two names have in common at their start."""
    return len(os.path.commonprefix([name, other]))  # noqa: RUF071 (they are no paths)


def spacing(series: Series, fields: Sequence[Path] = ()) -> Spacing:
    """Judge from their numbers whether single frames, beside these fields, are evenly spaced."""
    if len(series.paths) < 2:
        return Spacing()
    order, *others = series.numbers.T
    taken = np.unique(_last_numbers(fields))
    if np.array_equal(order, _last_numbers(series.paths)) and not np.isin(taken, order).any():
        order = order - np.searchsorted(taken, order)  # one counter ran through views and fields
    steps, names = np.diff(order), [path.name for path in series.paths]
    if not steps.all():
        twin = int(np.argmin(steps))
        trouble = f"{names[twin]} and {names[twin + 1]} have the same number"
        return Spacing(trouble, uneven=trouble)
    for other in others:
        if other.min() < 0 and len(set(np.sign(np.diff(other)))) > 1:
            trouble = "The files are in the order of their first number, not of their tilt"
            return Spacing(f"{trouble}: {listed(names)}", uneven=trouble)
    # Rounded angles and times are a little off their places.
    step = np.percentile(steps, 50, method="lower")
    spans = steps / step
    if np.all(abs(spans - 1) < 0.25):
        return Spacing()
    wide = np.flatnonzero(spans > 1.25)
    where = listed(f"{names[k]} and {names[k + 1]}" for k in wide)
    skipped = int(np.round(spans).sum()) - len(steps)
    periodic = len(wide) > 3 and np.ptp(np.diff(wide)) <= 1 and not np.ptp(steps[wide])
    if periodic or np.any(abs(spans - np.round(spans)) > 0.1) or spans.min() < 0.5:
        return Spacing(
            f"The numbers in the names are unevenly spaced, by {steps.min():g} to {steps.max():g}: "
            "frames may be missing"
        )
    trouble = f"{counted(skipped, 'frame')} missing between {where}"
    if 2 * skipped > len(names):  # more likely a stray file than so many losses
        return Spacing(trouble, uneven=trouble)
    return Spacing(trouble, places=np.r_[0, np.cumsum(np.round(spans))].astype(int))


def times_among(views: Series, fields: Sequence[Path]) -> np.ndarray | None:
    """Return when fields were taken, if they share the views' counter or name the next view."""
    ours, theirs = (np.array(_last_numbers(paths)) for paths in (fields, views.paths))
    if len(ours) < len(fields) or len(theirs) < len(views.paths) or np.any(np.diff(theirs) <= 0):
        return None
    sparse = np.ptp(ours) > 0.9 * np.ptp(theirs) and 2 * len(np.unique(ours)) < len(theirs)
    return (
        np.searchsorted(theirs, ours) - 0.5 if sparse or not np.isin(ours, theirs).any() else None
    )


def _last_numbers(paths: Sequence[Path]) -> list[float]:
    return [float(last) for path in paths for last in re.findall("[0-9]+", path.stem)[-1:]]


def _divided(paths: list[Path]) -> Iterator[Series]:
    """Yield the series among names with the same words: a counter that starts anew marks one."""
    parts = [_NUMBER.split(path.stem) for path in paths]
    fields = [k for k in range(1, len(parts[0]), 2) if len({row[k] for row in parts}) > 1]
    label, columns = list(parts[0]), []
    for k in fields:
        after_word = (k > 1 and not label[k - 1]) or label[k - 1][-1:].isalnum()
        label[k], values = _values([row[k] for row in parts], after_word)
        columns += values
    columns = [column for column in columns if len(set(column)) > 1] or [[0.0] * len(paths)]
    numbers = np.array(columns).T
    order = np.lexsort(numbers.T[::-1])
    numbers, paths = numbers[order], [paths[k] for k in order]
    # A date may stand before the counter.
    rising = np.flatnonzero((np.diff(numbers, axis=0) > 0).all(0))
    if len(rising) or len(columns) == 1:
        name = "".join(label) + paths[0].suffix
        yield Series(name, paths, numbers[:, rising[0] if len(rising) else 0 :])
        return
    coarsest = min(numbers.T, key=lambda column: len(set(column)))
    for value in np.unique(coarsest):
        yield from _divided([p for p, own in zip(paths, coarsest, strict=True) if own == value])


def _values(texts: list[str], after_word: bool) -> tuple[str, list[list[float]]]:
    """Return a pattern for one number in all names, and its values: two lists if a dot parts it."""
    texts, pattern = [text.replace("\u2212", "-") for text in texts], "*"
    if after_word and all(text[0] == "-" for text in texts):  # a hyphen, as in frame-12
        texts, pattern = [text[1:] for text in texts], "-*"
    signs = [-1.0 if "-" in text else 1.0 for text in texts]
    pieces = [_DECIMAL_MARK.split(text.lstrip("+-")) for text in texts]
    if all(len(piece) == 2 for piece in pieces):
        wholes, tails = ([float(piece[k]) for piece in pieces] for k in (0, 1))
        # In scan1.9, scan1.10 the dot parts two numbers; in 0.25, 0.5 it does not.
        longest = Counter(wholes).most_common(1)[0][0]
        run = [tail for whole, tail in zip(wholes, tails, strict=True) if whole == longest]
        clash = len({float(".".join(piece)) for piece in pieces}) < len(set(map(tuple, pieces)))
        padded = len({len(piece[1]) for piece in pieces}) == 1 and len(pieces[0][1]) > 2
        counts = len(run) > 2 and np.ptp(run) < 2 * len(run)
        if min(signs) > 0 and counts and (clash or padded or len(set(wholes)) == 1):
            return pattern, [wholes, tails]
    return pattern, [[s * float(".".join(piece)) for s, piece in zip(signs, pieces, strict=True)]]
