"""Which options are EP's, which belong to other algorithms, and which are misspelt."""

from __future__ import annotations

import difflib
import re
import warnings
from collections.abc import Mapping
from typing import Any

from astra_ep import checks
from astra_ep.geometry import supersampling
from astra_ep.options import DEFINITIONS, KEYWORDS, reject_unknown, respelled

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


def tell(warning: Warning) -> None:
    """Give a warning whose advice is in ASTRA's spelling."""
    warnings.warn(type(warning)(respelled(str(warning), as_flags=False)), stacklevel=4)


def _near_miss(name: str) -> bool:
    """Return whether a name is one of ours in another style, cut short, or with a few slips."""
    plain, *ours = (re.sub("[-_]", "", n.lower()) for n in (name, *_KNOWN))
    cut_short = len(plain) >= 4 and any(each.startswith(plain) for each in ours)
    likeness = 0.75 if len(plain) <= 4 else 0.8  # one slip counts in a short name too
    return cut_short or bool(difflib.get_close_matches(plain, ours, cutoff=likeness))
