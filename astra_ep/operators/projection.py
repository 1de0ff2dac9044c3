"""The operator of a beam, which stores no matrix and picks the fastest kernels that suit it."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from astra_ep.operators.base import Operator
from astra_ep.operators.beam import Beam
from astra_ep.operators.fan import FourierFan
from astra_ep.operators.footprints import Footprints, row_shares
from astra_ep.operators.fourier import FourierStack, band_for
from astra_ep.operators.joseph import RayDriven
from astra_ep.operators.permuted import Permuted
from astra_ep.operators.slice_stack import SliceStack
from astra_ep.operators.spread import SpreadRays
from astra_ep.operators.stack_kernels import DEPTH
from astra_ep.operators.supersampled import Supersampled
from astra_ep.operators.upright_cone import UprightCone
from astra_ep.runtime.threads import pool_or_new

LEAST_FOURIER = 192  # pixels a side; narrower slices show where the Fourier model differs
# The cost of a slice's transform, and of each sample a pixel, in that of projecting one view.
_TRANSFORM, _SAMPLE = 140, 330


class Projection(Operator):
    """Line integrals along a beam's rays, with the exact transpose, in single precision.

    Volumes are (slices, rows, columns), and data (detector rows, views, detector columns). With
    ``ndim=2`` a planar beam loses the first axis of both.
    """

    precision = np.float32
    views: Beam

    def __init__(self, views: Beam, threads: int | None = None, ndim: int = 3) -> None:
        super().__init__(views.shape[-ndim:], views.data_shape[-ndim:])
        self.views, self._threads = views, threads
        self.halves = min(views.detector[views.planar :]) >= 2

    @functools.cached_property
    def _kernels(self) -> Operator:
        return kernels_for(self.views)

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return self._kernels.accuracy

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Return the line integrals through an image."""
        return self._apply(self._kernels.forward, "x", x, self.image_shape, self.data_shape)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """Return the back projection of some data."""
        return self._apply(self._kernels.adjoint, "y", y, self.data_shape, self.image_shape)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray:
        return self._apply(
            self._kernels.gram_diagonal, "weights", weights, self.data_shape, self.image_shape
        )

    def inverse(self, y: np.ndarray) -> np.ndarray | None:
        with pool_or_new(self._threads).active():
            return super().inverse(y)

    def sparing(self, mask: np.ndarray) -> Operator:
        kernels, other = self._kernels.sparing(mask.reshape(self.views.shape)), copy.copy(self)
        other._kernels = kernels
        return other

    def halved(self) -> tuple[Operator, np.ndarray] | None:
        if not self.halves:
            return None
        views, depth = self.views.halved(), 1 if self.views.planar else 2
        groups = np.arange(np.prod(views.data_shape), dtype=np.int32).reshape(views.data_shape)
        groups = groups.repeat(depth, 0).repeat(2, 2)
        left_over = [(0, n - m) for n, m in zip(self.views.data_shape, groups.shape, strict=True)]
        summing = replace(views, voxel=2 * depth * views.voxel)  # a pixel holds its rays' sum
        groups = np.pad(groups, left_over, constant_values=-1)
        return Projection(summing, self._threads, len(self.image_shape)), groups.ravel()

    def _apply(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        name: str,
        given: np.ndarray,
        shape: tuple[int, ...],
        result: tuple[int, ...],
    ) -> np.ndarray:
        """In 3D an array in shape gives one in shape."""
        values = np.asarray(given)
        if values.shape not in (shape, (np.prod(shape),)) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"{name}: expected real numbers of shape {shape}, or flat; "
                f"got {values.dtype} of shape {values.shape}"
            )
        with pool_or_new(self._threads).active():
            return function(values).reshape(result if values.ndim == 3 else -1)


def kernels_for(views: Beam) -> Operator:
    """Return the fastest implementation that suits a beam."""
    if views.sharp or any(views.blur):
        return SpreadRays(kernels_for(views.plain()), views)
    wide = max(views.shape) >= LEAST_FOURIER
    if views.planar and views.divergent and (wide or views.kernel != "linear"):
        return FourierFan(views)
    kernels = _about_an_axis(views.of_each_ray())
    return kernels if views.rays_a_side == 1 else Supersampled(kernels, views.data_shape)


def _about_an_axis(views: Beam) -> Operator:
    """Try each axis of the volume and of the detector as the one that the scan turns about."""
    for order, turned in itertools.product(((0, 1, 2), (1, 0, 2), (2, 1, 0)), (False, True)):
        each = views.permuted(order, turned)
        if (heights := each.row_heights()) is not None:
            found: Operator = _stack(each, heights)
        elif each.divergent and UprightCone.suits(each):
            found = UprightCone(each)
        else:
            continue
        data_order = (2, 1, 0) if turned else (0, 1, 2)
        return Permuted(found, order, data_order) if turned or order[0] else found
    return RayDriven(views)


def _stack(views: Beam, heights: np.ndarray) -> Operator:
    (slices, *plane), count = views.shape, len(views.vectors)
    direct = count * -(-slices // DEPTH) * DEPTH / slices
    fourier = _TRANSFORM + _SAMPLE * band_for(count, views.shape) * count / max(plane)
    if views.kernel != "linear" or (min(plane) >= LEAST_FOURIER and fourier < direct):
        footprints, rows = Footprints.of(views), row_shares(heights, slices)
        return FourierStack(views.shape, footprints, views.detector[1], rows, views.kernel)
    return SliceStack(views, heights)
