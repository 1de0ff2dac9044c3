"""From options in ASTRA's spelling, SIRT's among them, to `Options` and output volumes."""

from __future__ import annotations

import difflib
import functools
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from astra_ep import checks
from astra_ep.checks import checked_value
from astra_ep.geometry import supersampling
from astra_ep.loading import opened
from astra_ep.options import DEFINITIONS, KEYWORDS, Options, reject_unknown
from astra_ep.plugin.data import Data

#: Volumes that receive a part of the result: its attribute, and what it is.
OUTPUTS = {
    "StdDataId": ("std", "Volume that receives each pixel's standard deviation."),
    "LabelsDataId": ("labels", "Volume that receives each pixel's likeliest level, from EP_BIN."),
    "ChangeDataId": ("change", "Volume that receives the change since ReferenceDataId."),
    "ChangeStdDataId": ("change_std", "Volume that receives that change's standard deviation."),
}
#: Options that mean what they mean to SIRT, beside those of `KEYWORDS`.
AS_IN_SIRT = (
    *("UseMinConstraint", "MinConstraintValue", "MinMaskId"),
    *("UseMaxConstraint", "MaxConstraintValue", "MaxMaskId"),
    supersampling.NAME,
)
#: Options that SIRT's scripts carry, and that tune only its steps, device or back projection.
IGNORED = (
    *("Relaxation", "ProjectionOrder", "ProjectionOrderList", "GPUindex", "GPUIndex"),
    *("PixelSuperSampling", "VoxelSuperSampling"),
)
#: Options of ASTRA's other algorithms.
FOREIGN = (
    *("FilterType", "FilterSinogramId", "FilterParameter", "FilterD", "ShortScan"),
    *("Lambda", "RayOrder", "RayOrderList", "SIRTWeighting", "VolumeMaskId", "MaskId"),
    *("Connectivity", "Intensity", "Radius", "Threshold"),
)
_KNOWN = (*DEFINITIONS, *KEYWORDS, *OUTPUTS, *AS_IN_SIRT)  # of two spellings, a hint has the later
_KEYWORDS = KEYWORDS | {name: "bounds" for name in AS_IN_SIRT if name != supersampling.NAME}
_SINOGRAM_IDS = ("SinogramMaskId", "WeightsId")


def own_options(algorithm: str, given: Mapping[str, Any], from_config: bool) -> dict[str, Any]:
    """Return EP's options, warn of those for other algorithms, and refuse the misspelt ones.

    A config may be shared with any algorithm or plugin, so a name in it that is unlike all of ours
    is taken for another's. Names given straight to EP must be ASTRA's or Python keywords.
    """
    rest = [name for name in given if name not in (*_KNOWN, *IGNORED)]
    misspelt = [
        name for name in rest if name not in FOREIGN and (not from_config or _near_miss(name))
    ]
    reject_unknown(misspelt, _KNOWN)
    if rest:
        hints = (checks.suggestion(name, _KNOWN) for name in rest if name not in FOREIGN)
        warnings.warn(
            f"{algorithm} ignores {', '.join(rest)}, meant for other algorithms.{''.join(hints)}",
            stacklevel=4,
        )
    return {name: value for name, value in given.items() if name in _KNOWN}


def _near_miss(name: str) -> bool:
    """Return whether a name is one of ours in another style, cut short, or with a few slips."""
    plain, *ours = (re.sub("[-_]", "", n.lower()) for n in (name, *_KNOWN))
    cut_short = len(plain) >= 4 and any(each.startswith(plain) for each in ours)
    likeness = 0.75 if len(plain) <= 4 else 0.8  # one slip counts in a short name too
    return cut_short or bool(difflib.get_close_matches(plain, ours, cutoff=likeness))


class Settings:
    """Options in either spelling. Data ids are checked at once, and read at each use."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._values = {name: _held(name, each) for name, each in given.items() if each is not None}
        for name in self._values:
            if _KEYWORDS.get(name) in self._values:
                raise ValueError(f"{name} and {_KEYWORDS[name]} are one option. Give only one.")
        data = {name: value for name, value in self._values.items() if isinstance(value, Data)}
        #: The volumes to fill, by the result's attribute, and the data to read.
        self.outputs = {OUTPUTS[name][0]: data[name] for name in data if name in OUTPUTS}
        self.inputs = [data[name] for name in data if name not in OUTPUTS]
        has_reference = {"reference", "ReferenceDataId"} & self._values.keys()
        if {"change", "change_std"} & self.outputs.keys() and not has_reference:
            raise ValueError("ChangeDataId and ChangeStdDataId need ReferenceDataId.")
        rays = self._values.get(supersampling.NAME)
        self.rays_per_detector = None if rays is None else supersampling.checked(rays)

    def options(self, read_data: bool = True) -> Options:
        """Return the options, with what their data ids hold now, or else without those."""
        values: dict[str, Any] = {
            name: value.array().copy() if isinstance(value, Data) else value
            for name, value in self._values.items()
            if name not in OUTPUTS and (read_data or not isinstance(value, Data))
        }
        keywords = {KEYWORDS[name]: value for name, value in values.items() if name in KEYWORDS}
        limits = _limit(values, "Min", np.maximum), _limit(values, "Max", np.minimum)
        if not read_data and {"MinConstraintId", "MinMaskId"} & self._values.keys():
            limits = limits[0], None  # the default minimum, which the data replace, may exceed it
        keywords["bounds"] = None if limits[0] is None and limits[1] is None else limits
        return Options(**keywords | {name: values[name] for name in values if name in DEFINITIONS})


def overridden(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """Merge two sets of options; the later one wins, however either is spelled."""
    respelled = {_KEYWORDS.get(name) for name in later}
    kept = {
        name: value
        for name, value in earlier.items()
        if name not in respelled and _KEYWORDS.get(name) not in later
    }
    return kept | dict(later)


def _held(name: str, value: Any) -> Any:
    """Return an id's `Data`, or a copy of an array: a replayed solver needs the same input."""
    if name.endswith("Id"):
        return Data.create(name, value, "-sino" if name in _SINOGRAM_IDS else "-vol")
    if type(value) in (tuple, list):
        return type(value)(_held(name, each) for each in value)
    if isinstance(value, np.ndarray):
        return value.copy()
    return opened(value) if name == "reference" else value


def _limit(values: dict[str, Any], side: str, tighter: np.ufunc) -> Any:
    """Return the tightest of the limits given for one side, "Min" or "Max"."""
    names = [f"{side}Constraint", f"{side}ConstraintId", f"{side}MaskId"]
    switch = f"Use{side}Constraint"
    if checked_value(switch, checks.flag, values.get(switch, False)) and names[0] not in values:
        names[0] = f"{side}ConstraintValue"
        values = {names[0]: 0 if side == "Min" else 255} | values  # SIRT's defaults
    limits = [checked_value(name, checks.array, values[name]) for name in names if name in values]
    if len({limit.shape for limit in limits if limit.ndim}) > 1:
        raise ValueError(f"{', '.join(names)}: those that are images must have the same shape.")
    return functools.reduce(tighter, limits) if limits else None
