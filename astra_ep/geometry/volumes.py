"""The operator of a 3D geometry, which stores no matrix."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable
from dataclasses import replace

import astra
import numpy as np
from scipy import sparse

from astra_ep.geometry import supersampling
from astra_ep.geometry.views import Views
from astra_ep.operators import Operator
from astra_ep.operators.joseph import RayDriven
from astra_ep.operators.permuted import Permuted
from astra_ep.operators.slice_stack import Footprints, SliceStack
from astra_ep.operators.supersampled import Supersampled
from astra_ep.operators.upright_cone import UprightCone
from astra_ep.runtime.threads import ThreadPool, pool_or


class VolumeOperator(Operator):
    """Joseph's projector in ASTRA's conventions, with its exact transpose, in single precision.

    Volumes are (slices, rows, columns), and data (detector rows, views, detector columns). Given
    an array in that shape, a method returns one in shape; given a flat one, a flat one.
    """

    precision = np.float32

    def __init__(self, views: Views, threads: int | None = None) -> None:
        super().__init__(views.shape, views.data_shape)
        self.views, self._threads = views, threads
        self.halves = min(views.detector) >= 2

    @functools.cached_property
    def _kernels(self) -> Operator:
        """The fastest implementation that suits the views."""
        count = self.views.rays_a_side
        kernels = _fastest(self.views.of_each_ray())
        return kernels if count == 1 else Supersampled(kernels, count)

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Return the line integrals through a volume."""
        return self._apply(self._kernels.forward, "x", x, self.image_shape, self.data_shape)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """Return the back projection of some data."""
        return self._apply(self._kernels.adjoint, "y", y, self.data_shape, self.image_shape)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._apply(
            self._kernels.gram_diagonal, "weights", weights, self.data_shape, self.image_shape
        )

    def sparing(self, mask: np.ndarray) -> Operator:
        other = copy.copy(self)
        other._kernels = self._kernels.sparing(mask)
        return other

    def halved(self) -> tuple[Operator, np.ndarray] | None:
        if not self.halves:
            return None
        views = self.views.halved()
        groups = np.arange(np.prod(views.data_shape), dtype=np.int32).reshape(views.data_shape)
        groups = groups.repeat(2, 0).repeat(2, 2)
        left_over = [(0, n - m) for n, m in zip(self.data_shape, groups.shape, strict=True)]
        summing = replace(views, voxel=4 * views.voxel)  # a pixel holds the sum of four rays
        return VolumeOperator(summing, self._threads), np.pad(
            groups, left_over, constant_values=-1
        ).ravel()

    def _apply(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        name: str,
        given: np.ndarray,
        shape: tuple[int, ...],
        result: tuple[int, ...],
    ) -> np.ndarray:
        values = np.asarray(given)
        if values.shape not in (shape, (np.prod(shape),)) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"{name}: expected real numbers of shape {shape}, or flat; "
                f"got {values.dtype} of shape {values.shape}"
            )
        with pool_or(lambda: ThreadPool(self._threads)).active():
            return function(values).reshape(result if values.ndim > 1 else -1)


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


def _fastest(views: Views) -> Operator:
    """Try each axis of the volume and of the detector as the one that the scan turns about."""
    for order, turned in itertools.product(((0, 1, 2), (1, 0, 2), (2, 1, 0)), (False, True)):
        each = views.permuted(order, turned)
        if (heights := each.row_heights()) is not None:
            found: Operator = _slice_stack(each, heights)
        elif each.divergent and UprightCone.suits(each.shape, each.vectors, each.detector):
            found = UprightCone(each.shape, each.vectors, each.detector, each.voxel)
        else:
            continue
        return (
            Permuted(found, order, (2, 1, 0) if turned else (0, 1, 2))
            if turned or order[0]
            else found
        )
    return RayDriven(views.shape, views.vectors, views.detector, views.voxel, views.divergent)


def _slice_stack(views: Views, heights: np.ndarray) -> SliceStack:
    beam, first, across, _ = views.vectors[..., 1:].swapaxes(0, 1)
    normal = beam[:, ::-1] * [1, -1]
    per_pixel = normal / (normal * across).sum(1, keepdims=True)
    marching = np.where(abs(beam[:, 1]) >= abs(beam[:, 0]), 1, 0), np.arange(len(beam))
    footprints = Footprints(
        origin=-(per_pixel * first).sum(1),
        per_row=per_pixel[:, 0],
        per_column=per_pixel[:, 1],
        reach=abs(per_pixel.T[::-1][marching]),
        peak=np.linalg.norm(beam * views.voxel[1:], axis=1) / abs(beam.T[marching]),
    )
    slices = np.floor(heights).astype(int)[:, None] + [0, 1]
    shares = 1 - abs(heights[:, None] - slices)
    row, _ = seen = np.nonzero((slices >= 0) & (slices < views.shape[0]) & (shares > 0))
    rows = sparse.csr_matrix((shares[seen], (row, slices[seen])), (len(heights), views.shape[0]))
    return SliceStack(views.shape, footprints, views.detector[1], rows)
