"""The ``DetectorSuperSampling`` of ASTRA's GPU projectors, which ASTRA cannot be asked for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from astra_ep import checks
from astra_ep.checks import checked_value

NAME = "DetectorSuperSampling"

_given: dict[int, Any] = {}  # by projector id; ASTRA never uses an id twice


def remember(projector_id: int, config: Mapping[str, Any]) -> None:
    """Take note of the configuration that a projector was created from."""
    if config.get("type") in ("cuda", "cuda3d"):
        for key in ("option", "options", "Option", "Options"):
            if NAME in (config.get(key) or ()):
                _given[projector_id] = config[key][NAME]


def of_projector(projector_id: int) -> int:
    """Return the rays for each detector that a projector was created with."""
    return checked(_given.get(projector_id, 1))


def checked(value: Any) -> int:
    """Return a number of rays for each detector, or raise an error that names the option."""
    return checked_value(NAME, checks.integer(1), value)
