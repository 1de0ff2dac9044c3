"""What ``tomopy.astra`` knows and does not pass on to a plugin.

For a CPU projector it shifts each sinogram by whole pixels and fills the gap with zeros. The axis
and the sinogram as they were are only in the variables of its frame.
"""

from __future__ import annotations

import contextlib
import inspect
import traceback
from collections.abc import Iterator, Mapping
from typing import Any

import astra
import numpy as np


def variables() -> Mapping[str, Any]:
    """Return those of the wrapper's loop over slices; there are none unless it is the caller."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        where = frame.f_globals.get("__name__"), frame.f_code.co_name
        if where == ("tomopy.recon.wrappers", "astra_rec"):
            return frame.f_locals
    return {}


@contextlib.contextmanager
def centred(config: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """Yield the configuration; if it is the wrapper's, with the axis in the geometry instead."""
    loop = variables()
    if config is not loop.get("cfg") or loop["proj_type"] == "cuda":
        yield config
        return
    sinogram, center = loop["tomo"][loop["i"]], float(loop["center"][loop["i"]])
    geometry = astra.geom_postalignment(loop["proj_geom"], sinogram.shape[1] / 2 - center)
    astra.data2d.change_geometry(config["ProjectionDataId"], geometry)
    if not np.may_share_memory(loop["sino"], sinogram):  # the wrapper's shifted copy
        loop["sino"][:] = sinogram
    projector_id = astra.create_projector(loop["proj_type"], geometry, loop["vol_geom"])
    try:
        yield {**config, "ProjectorId": projector_id}
    finally:
        astra.projector.delete(projector_id)
