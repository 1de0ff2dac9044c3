"""Checks of single option values. Each returns the value in the form that the core uses."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

Check = Callable[[Any], Any]

#: The options that may be arrays, of the image's shape and of the data's.
ON_VOXELS, ON_RAYS = ("bounds", "mask", "initial", "reference"), ("ray_mask", "weights")
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}


class UnsuitableError(Exception):
    """A value failed its check. The arguments say what would work and, optionally, add a hint."""


class OptionError(ValueError, TypeError):
    """An option is unknown, or its value has the wrong type or range."""


def checked_value(name: str, check: Check, value: Any) -> Any:
    """Return `check(value)`, or raise an OptionError that names the argument."""
    try:
        return check(value)
    except UnsuitableError as error:
        wanted, *hint = error.args
        message = f"{name} must be {wanted}; got {describe(value)}.{''.join(hint)}"
        raise OptionError(message) from None


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the known name nearest to `name`, or "" if none is near."""

    def plain(text: object) -> str:
        return str(text).lower().replace("_", "").replace("-", "")

    spellings = {plain(candidate): candidate for candidate in known}
    near = difflib.get_close_matches(plain(name), spellings, n=1)
    return f" Did you mean {spellings[near[0]]!r}?" if near else ""


def describe(value: object) -> str:
    """Return a short ASCII account of a value, for an error message."""
    if isinstance(value, np.ndarray) and value.size > 6:
        return f"an array of shape {value.shape} and type {value.dtype}"
    text = ascii(value)
    return text if len(text) <= 120 else text[:117] + "..."


def _real(value: Any) -> float:
    """Return a real scalar as a float, and NaN for anything else."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return float(value) if isinstance(value, numbers.Real) else math.nan


def number(wanted: str, holds: Callable[[float], bool]) -> Check:
    """Accept a finite number for which `holds` is true."""

    def check(value: Any) -> float:
        real = _real(value)
        if not (math.isfinite(real) and holds(real)):
            raise UnsuitableError(wanted)
        return real

    return check


def integer(least: int, wanted: str = "") -> Check:
    """Accept a whole number from `least` up; ASTRA delivers large ones as floats."""

    def check(value: Any) -> int:
        real = _real(value)
        if not (real.is_integer() and real >= least):
            raise UnsuitableError(wanted or f"a whole number, {least} or more")
        return int(value)

    return check


def flag(value: Any) -> bool:
    """Accept true or false, also in the forms that ASTRA gives them."""
    if isinstance(value, str) and value.lower() in _TRUTH:
        return _TRUTH[value.lower()]
    if isinstance(value, np.bool_) or _real(value) in (0, 1):
        return bool(value)
    raise UnsuitableError("True or False")


def choice(names: tuple[str, ...], others: str = "") -> Check:
    """Accept one of `names` and, if `others` describes them, objects of the user's own."""

    def check(value: Any) -> Any:
        if isinstance(value, str) and value in names:
            return str(value)
        plain_data = (str, bytes, numbers.Number, list, tuple, dict, np.ndarray, type)
        if others and not isinstance(value, plain_data):
            return value
        wanted = "one of " + ", ".join(map(repr, names)) + (f", or {others}" if others else "")
        raise UnsuitableError(wanted, suggestion(value, names))

    return check


def array(value: Any) -> np.ndarray:
    """Accept an array of real numbers or booleans; its shape is checked against the geometry."""
    try:
        values = np.asarray(value)
    except ValueError:
        raise UnsuitableError("an array whose rows have one length") from None
    if values.dtype.kind not in "biuf":
        raise UnsuitableError("an array of real numbers")
    return values


def shaped(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    """Return an option's array, or pair of arrays and numbers, in this shape or as one plane."""
    if isinstance(values, tuple):
        return tuple(shaped(name, each, shape) if np.ndim(each) else each for each in values)
    allowed = dict.fromkeys((shape, shape[-2:]))
    for fitting in allowed:
        if np.shape(values) in (fitting, (math.prod(fitting),)):
            return np.reshape(values, fitting)
    needed = " or ".join(map(str, allowed))
    raise ValueError(f"{name} has shape {np.shape(values)}; it needs {needed}.")


def _limit(value: Any) -> float | np.ndarray | None:
    if value is None:
        return None
    values = array(value)
    if np.isnan(values).any():
        raise UnsuitableError("free of NaN")
    return float(values) if values.ndim == 0 else values


def bounds(value: Any) -> tuple[Any, Any]:
    """Accept (minimum, maximum), each None, a number or an array."""
    listed = isinstance(value, (tuple, list)) or (isinstance(value, np.ndarray) and value.ndim)
    if not listed or len(value) != 2:
        raise UnsuitableError("a pair (minimum, maximum), each None, a number or an array")
    low, high = map(_limit, value)
    if np.any(low == np.inf) or np.any(high == -np.inf):
        raise UnsuitableError("a minimum below inf and a maximum above -inf")
    if low is not None and high is not None:
        comparable = np.shape(low) == np.shape(high) or 0 in (np.ndim(low), np.ndim(high))
        if comparable and np.any(low > high):
            raise UnsuitableError("a minimum that is nowhere greater than the maximum (min <= max)")
    return low, high


def levels(value: Any) -> tuple[float, ...]:
    """Accept two or more different grey levels, and sort them."""
    values = array(value).astype(float)
    distinct = np.unique(values[np.isfinite(values)])
    if values.ndim != 1 or distinct.size != values.size or values.size < 2:
        raise UnsuitableError("a list of two or more different finite numbers")
    return tuple(distinct.tolist())


def instance(kind: Any, wanted: str, convert: Check | None = None) -> Check:
    """Accept instances of `kind`, converted if `convert` is given."""

    def check(value: Any) -> Any:
        if not isinstance(value, kind):
            raise UnsuitableError(wanted)
        return convert(value) if convert else value

    return check
