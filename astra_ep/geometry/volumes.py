"""The operator of a 3D geometry."""

from __future__ import annotations

from dataclasses import replace

import astra

from astra_ep.geometry import supersampling
from astra_ep.geometry.views import Views
from astra_ep.operators.projection import Projection


class VolumeOperator(Projection):
    """Joseph's projector in ASTRA's conventions. Its volume may be cut into slabs."""

    views: Views


def views_of_projector(projector_id: int) -> Views | None:
    """Return the views of a 3D projector, or None if the id is not that of one."""
    try:
        geometries = (
            astra.projector3d.projection_geometry(projector_id),
            astra.projector3d.volume_geometry(projector_id),
        )
    except astra.log.AstraError:
        return None
    return replace(Views.create(*geometries), rays_a_side=supersampling.of_projector(projector_id))
