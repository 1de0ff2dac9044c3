"""The unit of work of a thread or a Dask worker, and what comes back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

CONVERGED, UNCONVERGED, NO_DATA, FAILED = "converged", "unconverged", "no data", "failed"
COLLAPSED, DIVERGED = "collapsed", "diverged"
#: The statuses of slices that have no image, and of those whose image means nothing.
LOST, UNSOUND = (NO_DATA, FAILED), (COLLAPSED, DIVERGED)


@dataclass(frozen=True)
class Task:
    """One slice to reconstruct.

    `center` is its rotation axis, where the plan's layout asks for one. `options` holds those
    that are the slice's own, such as its mask or its starting image, by their Python keywords.
    """

    index: int
    sinogram: np.ndarray
    center: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Slice:
    """A finished slice. Its images are NaN if its status is in `LOST`.

    `notes` holds all that there is to say about it. Of these, `warned` are the ones that the user
    must see, and `reason` tells why it is lost or unsound.
    """

    index: int
    status: str
    mean: np.ndarray
    std: np.ndarray
    labels: np.ndarray | None = None
    iterations: int = 0
    parameters: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warned: tuple[str, ...] = ()
    reason: str = ""
