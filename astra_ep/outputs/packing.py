"""A sampler as JSON and named arrays. This is all that stores and files know of one.

It must be a dataclass of the `_HOMES`, whose fields are arrays, numbers, text, None, or tuples,
dicts and such dataclasses of these. Nothing is pickled, so opening a file runs none of its code.
"""

from __future__ import annotations

import importlib
import json
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

_HOMES = ("astra_ep.uncertainty.", "astra_ep.parts.")


def packed(sampler: Any) -> tuple[str, dict[str, np.ndarray]] | None:
    """Return a description and the arrays that it names, or None if it holds anything else."""
    arrays: dict[str, np.ndarray] = {}

    def described(value: Any, name: str) -> Any:
        kind = f"{type(value).__module__}.{type(value).__name__}"
        if is_dataclass(value) and kind.startswith(_HOMES):
            own = {each.name: getattr(value, each.name) for each in fields(value) if each.init}
            return {"class": kind, **described(own, name)}
        if isinstance(value, dict):
            return {"items": {key: described(each, f"{name}_{key}") for key, each in value.items()}}
        if isinstance(value, tuple):
            return [described(each, f"{name}_{k}") for k, each in enumerate(value)]
        if isinstance(value, np.ndarray):
            arrays[name] = value
            return {"array": name, "shape": value.shape}
        if value is None or isinstance(value, (int, float, str, np.generic)):
            return value.item() if isinstance(value, np.generic) else value
        raise TypeError(kind)

    try:
        return json.dumps(described(sampler, "errors")), arrays
    except TypeError:
        return None


def unpacked(description: str, read: Callable[[str, list[int]], np.ndarray]) -> Any:
    """Undo `packed`. `read` takes an array's name and shape."""

    def built(entry: Any) -> Any:
        if not isinstance(entry, dict):
            return tuple(map(built, entry)) if isinstance(entry, list) else entry
        if "array" in entry:
            return read(entry["array"], entry["shape"])
        items = {key: built(each) for key, each in entry["items"].items()}
        return _class_named(entry["class"])(**items) if "class" in entry else items

    return built(json.loads(description))


def _class_named(kind: str) -> Any:
    module, _, name = kind.rpartition(".")
    found: Any = kind.startswith(_HOMES) and getattr(importlib.import_module(module), name)
    if not (is_dataclass(found) and found.__module__ == module):
        raise ValueError(f"{kind!a} is no sampler of astra_ep")
    return found
