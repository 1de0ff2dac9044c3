"""Text files of angles, as editors, scripts and spreadsheets save them."""

from __future__ import annotations

import csv
import re
from itertools import dropwhile
from pathlib import Path

import numpy as np

from astra_ep.scans import keywords
from astra_ep.scans.angles import counts_frames, named_unit
from astra_ep.scans.messages import listed
from astra_ep.scans.recording import Angles
from astra_ep.scans.text import read_text

_HEADER_LINES = 20
_NUMBER = re.compile(
    r"([+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|nan|inf))(?:\u00b0|deg|rad)?", re.IGNORECASE
)
_ANGLE = re.compile(r"ang[lu]|theta|omega|tilt|winkel|rot(?!o)|\bphi\b|\u03b8", re.IGNORECASE)
_PERHAPS = re.compile(r"\b(deg(ree)?s?|rad(ian)?s?|pos(ition)?)\b|\u00b0", re.IGNORECASE)
_OTHER = re.compile(
    r"temp|time|speed|veloc|rate|err|step|offset|(deg\w*|\u00b0)\W*[cfk]\b|/s\b", re.IGNORECASE
)
_COUNTER = re.compile(
    r"\W*(frame|index|image|img|proj|view|radiograph|n[or]?\b|num)", re.IGNORECASE
)
_REMEDY = "Name the angles' column by its title or its number, as in --angles FILE::2."

Line = tuple[int, str]
#: Angles, their unit if the file names one, and their title if it is a table.
Column = tuple[np.ndarray, str | None, str]


def read_angle_file(path: Path, column: str | None = None) -> Angles:
    """Return the angles in a text file.

    They stand one a line, all on one line, or in a table: in the `column` of this title or
    number, under a title such as "angle", or beside a frame number. Lines above the first number,
    blank lines and # comments are skipped.
    """
    try:
        lines = _lines(read_text(path))
        values, unit, title = _titled_column(lines, column) or _bare_numbers(lines, column)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read theta from {path}: {error}") from None
    return Angles(values, unit, [f"Angles from column {title} of {path}"] if title else [])


def _lines(text: str) -> list[Line]:
    """Return the numbered lines that are not blank, with units joined to their numbers."""
    text = re.sub(r"(?<![^\W\d])\ufffd(?![^\W\d])", "\u00b0", text)  # in a legacy code page
    text = re.sub(r"(?<=\d) +(?=\u00b0|deg\b|rad\b)", "", text)
    text = re.sub(r"(?m)^( *\d+):(?=\s)", r"\1", text)  # Nikon numbers its lines so
    lines = ((number, line.strip(" ")) for number, line in enumerate(text.splitlines(), 1))
    return [(number, line) for number, line in lines if _words(line)]


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;|\"'\[\]]+", line)


def _uncommented(lines: list[Line]) -> list[Line]:
    kept = ((number, re.sub(r"(^|\s)#.*", "", line)) for number, line in lines)
    return [(number, line) for number, line in kept if _words(line)]


def _cells(line: str, delimiter: str) -> list[str]:
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip(" \t,'") for cell in row]


def _value(cell: str, number: int) -> float:
    if not (match := _NUMBER.fullmatch(cell)):
        raise ValueError(f"line {number} has {cell[:40]!a}, which is not a number.")
    return float(match[1].replace(",", "."))


def _titled_column(lines: list[Line], wanted: str | None) -> Column | None:
    """Return the angles of a table whose columns have titles."""
    for start, (_, header) in enumerate(lines[:_HEADER_LINES]):
        header = re.sub(r" +(?=[(\[])", "_", header.lstrip("# "))
        below = _uncommented(lines[start + 1 :])
        for delimiter in ";\t|, ":
            titles = _cells(header, delimiter)
            if not below or not _are_titles(titles, prose=delimiter == " " and not wanted):
                continue
            rows = [(number, _cells(line, delimiter)) for number, line in below]
            if any(len(cells) != len(titles) for _, cells in rows):
                continue
            if not re.search(r"\d", below[0][1]):  # a row of units
                titles = [" ".join(pair) for pair in zip(titles, rows.pop(0)[1], strict=True)]
            if all(any(map(_NUMBER.fullmatch, cells)) for _, cells in rows[:2]) and rows:
                titles = [re.sub(r"_(?=[(\[])", " ", title) for title in titles]
                k = _named(titles, wanted) if wanted else _likeliest(titles, rows)
                values = np.array([_value(cells[k], number) for number, cells in rows])
                unit = named_unit(f"{titles[k]} {rows[0][1][k]}")
                return values[_frame_order(titles, rows)], unit, titles[k]
    return None


def _frame_order(titles: list[str], rows: list[tuple[int, list[str]]]) -> np.ndarray:
    """Return the rows in the order of the frames' numbers, in case the table was sorted since."""
    for k, title in enumerate(titles):
        numbers = np.array([keywords.number(cells[k]) for _, cells in rows])
        if _COUNTER.match(title) and not _ANGLE.search(title) and counts_frames(np.sort(numbers)):
            return np.argsort(numbers)
    return np.arange(len(rows))


def _are_titles(cells: list[str], prose: bool) -> bool:
    """Tell titles from numbers, and from a heading such as "Angle, degrees" or "My scan"."""
    titles = [cell for cell in cells if cell]
    if len(titles) < 2 or any(map(_NUMBER.fullmatch, titles)):
        return False
    if _ANGLE.search(titles[0]) and _PERHAPS.fullmatch(titles[1]) and named_unit(titles[1]):
        return False
    return not prose or any(_ANGLE.search(title) or _COUNTER.match(title) for title in titles)


def _named(titles: list[str], wanted: str) -> int:
    names = [title.lower() for title in titles]
    if wanted.lower() in names:
        return names.index(wanted.lower())
    if not (wanted.isdecimal() and 0 < int(wanted) <= len(titles)):
        raise ValueError(f"it has no column {wanted}, but {listed(titles)}, counted from 1.")
    return int(wanted) - 1


def _likeliest(titles: list[str], rows: list[tuple[int, list[str]]]) -> int:
    """Return the one column that varies under an angle's title, or else under a unit of angle."""
    varying = [k for k in range(len(titles)) if len({cells[k] for _, cells in rows}) > 1]
    counters = [
        k for k in varying if counts_frames(np.array([keywords.number(c[k]) for _, c in rows]))
    ]
    for pattern in (_ANGLE, _PERHAPS):
        words = {k: titles[k].replace("_", " ") for k in varying}
        found = [k for k in varying if pattern.search(words[k]) and not _OTHER.search(words[k])]
        # Steps of one degree look like frame numbers, so the others must clearly be no angles.
        clear = all(_OTHER.search(titles[k]) or k in counters for k in varying)
        found = [k for k in found if k not in counters] or found * clear
        if len(found) == 1:
            return found[0]
        if found:
            break
    raise ValueError(f"its titles, {listed(titles)}, do not say which has the angles. {_REMEDY}")


def _bare_numbers(lines: list[Line], wanted: str | None) -> Column:
    """Return the angles from the first line of numbers on."""
    body = [(number, line.strip("[] ")) for number, line in _uncommented(lines)]
    body = list(dropwhile(lambda line: not all(map(_NUMBER.fullmatch, _words(line[1]))), body))
    if not body:
        raise ValueError("no line holds only numbers. Write one angle a line.")
    delimiter = _delimiter(body)
    rows = [[_value(cell, n) for cell in _cells(line, delimiter) if cell] for n, line in body]
    for (number, _), row in zip(body, rows, strict=True):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(row)} values, but line {body[0][0]} has {len(rows[0])}. "
                "Write one angle a line."
            )
    table = np.array(rows)
    table = table.reshape(-1, 1) if 1 in table.shape else table
    names = [str(k + 1) for k in range(table.shape[1])]
    found = [k for k, column in enumerate(table.T) if len(names) == 1 or not counts_frames(column)]
    if len(found := [_named(names, wanted)] if wanted else found) != 1:
        raise ValueError(f"it has {len(names)} columns. {_REMEDY}")
    label = " ".join([line for number, line in lines if number <= body[0][0]][-2:])
    values = table[:, found[0]]
    if (
        len(names) == 1
        and counts_frames(values)
        and _COUNTER.match(label)
        and not _ANGLE.search(label)
    ):
        raise ValueError("its only column numbers the frames. Write one angle a line.")
    return values, named_unit(label), names[found[0]] * (len(names) > 1)


def _delimiter(body: list[Line]) -> str:
    """Return what separates the numbers on a line, telling decimal commas from separators."""
    lines = [line.strip(" ,;|\t") for _, line in body]
    for mark in ";|\t":
        if any(mark in line for line in lines):
            return mark
    if any(re.search(r"[^\s,] +[^\s,]", line) for line in lines):
        return " "
    if any(re.search(r",.*,|,\s|,.*\.|\..*,|\",\"", line) for line in lines):
        return ","
    pairs = [re.fullmatch(r"([+-]?\d+),(\d+)", line) for line in lines]
    if all(pairs):
        left, right = np.array([pair.groups() for pair in pairs if pair], float).T
        if (counts_frames(left) and np.ptp(right)) or (counts_frames(right) and np.ptp(left)):
            raise ValueError(
                f"line {body[-1][0]}, {lines[-1]!a}, may be an angle with a decimal comma, or an "
                "angle and a frame number. Use decimal points, or add a header like frame,angle."
            )
    return ";"
