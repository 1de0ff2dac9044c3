"""ASTRA's data objects, looked up afresh at each use because their memory is not ours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import astra
import numpy as np

from astra_ep import checks
from astra_ep.checks import checked_value


@dataclass(frozen=True)
class Data:
    """The id of a 2D or 3D data object, under the name of the setting that gave it."""

    name: str
    id: int
    kind: str

    @classmethod
    def create(cls, name: str, value: Any, kind: str) -> Data:
        """Check that `value` is the id of data of this kind, "-vol" or "-sino"."""
        data = cls(name, checked_value(name, _data_id, value), kind)
        found = "-vol" if "GridColCount" in data.geometry() else "-sino"
        if found != kind:
            raise ValueError(f"{name} must be the id of '{kind}' data, but {data.id} is '{found}'.")
        return data

    def geometry(self) -> dict[str, Any]:
        """Return the data's geometry."""
        return self._ask("get_geometry")

    def array(self) -> np.ndarray:
        """Return a view of ASTRA's memory, which is valid until the data are deleted."""
        return self._ask("get_shared")

    def _ask(self, question: str) -> Any:
        for module in (astra.data2d, astra.data3d):
            try:
                return getattr(module, question)(self.id)
            except astra.log.AstraError:
                continue
        raise ValueError(
            f"{self.name} is {self.id}, which is not the id of ASTRA data in main memory. "
            "Was it deleted?"
        )


def _data_id(value: Any) -> int:
    try:
        return checks.integer(0)(value)
    except checks.UnsuitableError:
        raise checks.UnsuitableError("an id from astra.data2d.create or data3d.create") from None
