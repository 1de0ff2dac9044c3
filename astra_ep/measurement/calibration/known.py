"""Flaws that were learned elsewhere, and are held as they are."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astra_ep.checks import UnsuitableError, checked_value
from astra_ep.measurement.calibration.drift import Drift
from astra_ep.measurement.calibration.hardening import Hardening
from astra_ep.measurement.calibration.motion import Axis, Roll, Shifts
from astra_ep.measurement.calibration.rings import Rings
from astra_ep.measurement.calibration.scatter import Scatter

_DIMENSIONS = {
    "rings": 2,
    "drift": 1,
    "scatter": 1,
    "hardening": 1,
    "axis": 0,
    "shifts": 2,
    "roll": 0,
    "bad_views": 1,
}


def rescaled(values: Mapping[str, Any], rows: float, columns: float) -> dict[str, Any]:
    """Return a calibration for a detector with so many pixels to each one, but for its rings."""
    factors = {"axis": columns, "shifts": np.r_[rows, columns], "scatter": np.r_[1, columns, 1]}
    found = {
        name: each * factors[name] if name in factors else each for name, each in values.items()
    }
    if "roll" in found:
        found["roll"] = np.arctan(np.tan(found["roll"]) * columns / rows)
    return found


@dataclass(frozen=True, eq=False)
class Known:
    """``values`` are as in `Result.calibration`. The ``sought`` flaws are still learned."""

    values: Mapping[str, np.ndarray]
    sought: frozenset[str] = frozenset()
    asked: bool = False  # whether those are, even without evidence
    told: frozenset[str] = frozenset()  # the flaws that the user has been warned of

    @classmethod
    def of(cls, calibration: Mapping[str, Any]) -> "Known":
        """Check and copy a result's calibration. Entries of other kinds are passed over."""
        values = {}
        for name in _DIMENSIONS.keys() & calibration.keys():
            value = np.asarray(calibration[name])
            if (
                value.dtype.kind not in "iuf"
                or value.ndim != _DIMENSIONS[name]
                or not np.isfinite(value).all()
            ):
                raise UnsuitableError(
                    f"a calibration whose {name!r} is finite, in {_DIMENSIONS[name]} dimensions"
                )
            values[name] = value.astype(int if name == "bad_views" else float)
        if calibration and not values:
            raise UnsuitableError(f"a calibration with some of {', '.join(_DIMENSIONS)}")
        return cls(values)

    def check(self, shape: tuple[int, ...]) -> None:
        """Raise unless it suits data of these rows, views and columns."""
        rows, views, columns = shape
        shapes = {
            "rings": (rows, columns),
            "drift": (views,),
            "shifts": (views, 2),
            "scatter": (3,),
            "hardening": (4,),
        }

        def fitting(given: tuple[int, ...], name: str) -> None:
            if given != shapes.get(name, given):
                raise UnsuitableError(f"of the shape {shapes[name]}")

        for name, value in self.values.items():
            checked_value(f"calibrate[{name!r}]", lambda given: fitting(given, name), value.shape)  # noqa: B023
        if not set(bad := self.values.get("bad_views", ())) <= set(range(views)):
            raise ValueError(f"calibrate['bad_views']: expected views below {views}, got {bad}")

    def for_rows(self, rows: range, height: int) -> "Known":
        """Return it for some rows of a detector of this height."""
        values = dict(self.values)
        if "rings" in values:
            values["rings"] = values["rings"][rows.start : rows.stop]
        if roll := values.get("roll"):
            values["axis"] = (
                values.get("axis", 0) + np.tan(roll) * (rows.start + rows.stop - height) / 2
            )
        if len(rows) == 1:  # a single row cannot be moved across the rows
            values.pop("roll", None)
            if "shifts" in values:
                values["shifts"] = values["shifts"] * [0, 1]
        return replace(self, values=values)

    def flaws(self, top: float) -> dict[str, Any]:
        """Return them by name, for data that reach up to ``top``."""
        makers: dict[str, Callable[[np.ndarray], Any]] = {
            "rings": lambda offsets: Rings(offsets, np.zeros(offsets.shape, bool), 0),
            "drift": Drift,
            "scatter": lambda values: Scatter(*map(float, values)),
            "hardening": lambda curve: Hardening.of_curve(curve, top),
            "axis": lambda offset: Axis(float(offset)),
            "roll": lambda angle: Roll(float(angle)),
            "shifts": lambda shifts: Shifts(shifts, np.zeros((2, len(shifts), 0)), ()),
        }
        return {
            name: make(self.values[name]) for name, make in makers.items() if name in self.values
        }
