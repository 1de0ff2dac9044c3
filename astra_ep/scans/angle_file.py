"""Text files of angles, as editors, scripts and spreadsheets save them."""

from __future__ import annotations

import csv
import re
from itertools import dropwhile
from pathlib import Path

import numpy as np

from astra_ep.scans.angles import named_unit
from astra_ep.scans.text import read_text

_HEADER_LINES = 20
_NUMBER = re.compile(
    r"([+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|nan|inf))(?:\u00b0|deg|rad)?", re.IGNORECASE
)
_ANGLE_TITLE = re.compile(r"angle|theta|omega|rotation|\bdeg|\brad", re.IGNORECASE)

Line = tuple[int, str]


def read_angle_file(path: Path) -> tuple[np.ndarray, str | None]:
    """Return the angles in a text file, and their unit if the file names one.

    The angles stand one a line, all on one line, or in a table beside a frame number or under a
    title such as "angle". Lines above the first number, blank lines and # comments are skipped.
    """
    try:
        lines = _lines(read_text(path))
        angles, label = _titled_column(lines) or _bare_numbers(lines)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read theta from {path}: {error}") from None
    return np.array(angles), named_unit(label)


def _lines(text: str) -> list[Line]:
    """Return the numbered lines that are not blank, with units joined to their numbers."""
    text = re.sub(r"(?<=\d) +(?=\u00b0|deg\b|rad\b)", "", text)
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


def _titled_column(lines: list[Line]) -> tuple[list[float], str] | None:
    """Return the column of a table that has an angle's title, and the text that labels it."""
    for start, (_, header) in enumerate(lines[:_HEADER_LINES]):
        for delimiter in ";\t|, ":
            titles = _cells(header.lstrip("# "), delimiter)
            titled = [k for k, title in enumerate(titles) if _ANGLE_TITLE.search(title)]
            if len(titled) != 1 or sum(map(bool, titles)) < 2:
                continue
            rows = [(n, _cells(line, delimiter)) for n, line in _uncommented(lines[start + 1 :])]
            if not rows or any(len(cells) != len(titles) for _, cells in rows):
                continue
            column = [(number, cells[titled[0]]) for number, cells in rows]
            label = f"{titles[titled[0]]} {column[0][1]}"
            if not re.search(r"\d", column[0][1]) and named_unit(column[0][1]):  # a row of units
                del column[0]
            return [_value(cell, number) for number, cell in column], label
    return None


def _bare_numbers(lines: list[Line]) -> tuple[list[float], str]:
    """Return the angles from the first line of numbers on, and the text that labels them."""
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
    columns = [table.ravel()] if 1 in table.shape else [c for c in table.T if not _counts(c)]
    if len(columns) != 1:
        raise ValueError(
            f"it has {table.shape[1]} columns. Keep only the angles, or title their column 'angle'."
        )
    label = " ".join([line for number, line in lines if number <= body[0][0]][-2:])
    if _counts(columns[0]) and re.fullmatch(r"\W*(frame|index)\W+[01]\W*", label, re.IGNORECASE):
        raise ValueError("its only column numbers the frames. Write one angle a line.")
    return columns[0].tolist(), label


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
        if (_counts(left) and np.ptp(right)) or (_counts(right) and np.ptp(left)):
            raise ValueError(
                f"line {body[-1][0]}, {lines[-1]!a}, may be an angle with a decimal comma, or an "
                "angle and a frame number. Use decimal points, or add a header like frame,angle."
            )
    return ";"


def _counts(column: np.ndarray) -> bool:
    """Return whether a column numbers the frames."""
    return column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))
