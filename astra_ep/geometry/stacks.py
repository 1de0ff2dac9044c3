"""ASTRA's 3D parallel-beam geometries, taken apart into 2D slices."""

from __future__ import annotations

import astra
import numpy as np

from astra_ep.geometry.projector import Geometry, Projector, window

_SLACK = 0.01  # of a slice's thickness


def slice_projector(proj_geom: Geometry, vol_geom: Geometry) -> tuple[Projector, np.ndarray]:
    """Return the projector that all slices share, and the detector row that sees each slice."""
    if proj_geom["type"] not in ("parallel3d", "parallel3d_vec"):
        raise ValueError(
            f"Cone beam is not supported (the geometry is {proj_geom['type']!a}): its rays cross "
            "slices, and EP reconstructs one slice at a time. Use parallel3d data, or the "
            "central detector row with a 2D fanflat geometry."
        )
    vectors = np.asarray(astra.geom_2vec(proj_geom)["Vectors"], float)
    ray, centre, across, up = vectors.reshape(-1, 4, 3).transpose(1, 0, 2)
    (left, right), (front, back), (bottom, top) = (window(vol_geom, axis) for axis in "XYZ")
    slices, rows = vol_geom["GridSliceCount"], proj_geom["DetectorRowCount"]
    thickness = (top - bottom) / slices

    # How far a ray or a detector row strays from its plane, or a column from its line.
    strays = [
        abs(ray[:, 2]) / np.linalg.norm(ray, axis=1) * np.hypot(right - left, back - front),
        abs(across[:, 2]) * proj_geom["DetectorColCount"],
        abs(up[:, :2]) * rows,
        np.ptp(centre[:, 2]),
        np.ptp(up[:, 2]) * rows,
    ]
    if not all(np.max(stray) <= _SLACK * thickness for stray in strays):
        raise ValueError(
            "The parallel3d_vec geometry is tilted or moves along z, so its rays cross slices. "
            "Rays and detector rows must lie in planes of constant z, the same in every view."
        )

    row_heights = centre[0, 2] + (np.arange(rows) - (rows - 1) / 2) * up[0, 2]
    distances = abs(bottom + (np.arange(slices)[:, None] + 0.5) * thickness - row_heights)
    if distances.min(1).max() > _SLACK * thickness:
        raise ValueError(
            f"Each slice needs a detector row at its own height, but there are {slices} slices "
            f"{thickness:g} apart around z = {(top + bottom) / 2:g} and {rows} rows "
            f"{abs(up[0, 2]):g} apart around z = {centre[0, 2]:g}. Give the volume one slice "
            "for each row, with the rows' spacing."
        )

    # Row numbers grow with y in ASTRA's 3D volumes and fall with y in its 2D images.
    mirrored = np.hstack([vector[:, :2] * [1, -1] for vector in (ray, centre, across)])
    shape = vol_geom["GridRowCount"], vol_geom["GridColCount"]
    projector = Projector.create(
        astra.create_proj_geom("parallel_vec", proj_geom["DetectorColCount"], mirrored),
        astra.create_vol_geom(*shape, left, right, -back, -front),
        None,
    )
    return projector, distances.argmin(1)
