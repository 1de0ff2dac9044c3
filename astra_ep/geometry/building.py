"""From ASTRA's geometries to an operator: stored if it fits the budget, and built only once."""

from __future__ import annotations

import logging
import sys
import threading
from collections.abc import Callable, Hashable

import astra
import cachetools

from astra_ep import checks
from astra_ep.checks import checked_value
from astra_ep.geometry.probing import matrix_by_probing
from astra_ep.geometry.projector import Geometry, Projector, mismatch
from astra_ep.geometry.tracing import TRACED_KERNELS, traced_matrix
from astra_ep.geometry.views import Views
from astra_ep.geometry.volumes import VolumeOperator
from astra_ep.operators import Operator, StoredOperator
from astra_ep.operators.projection import LEAST_FOURIER, Projection
from astra_ep.runtime.memory import default_budget
from astra_ep.runtime.threads import ThreadPool

_SMALL, _FEW_FANS = 2**24, 90  # rays times pixels a side, and views
_CACHE_BYTES, _MOST_CACHED = 2**29, 8
_log = logging.getLogger(__name__)


def operator_for(
    proj_geom: Geometry,
    vol_geom: Geometry,
    kernel: str | None = None,
    memory_bytes: int | None = None,
    threads: int | None = None,
) -> Operator:
    """Return the operator of an ASTRA geometry. Threads may share it.

    That of a 2D geometry is cached. That of a 3D one stores no matrix; see `VolumeOperator`.

    Parameters
    ----------
    proj_geom, vol_geom : dict
        From ``astra.create_proj_geom`` and ``astra.create_vol_geom``. 2D pixels must be square.
    kernel : str, optional
        An ASTRA CPU projector type; "linear" for a parallel and "line_fanflat" for a fan beam
        if omitted. A 3D geometry has Joseph's kernel alone, as in ASTRA.
    memory_bytes : int, optional
        A larger matrix is not stored, nor is that of a wide slice from many views.
        Half the machine's memory if omitted.
    threads : int, optional
        Most threads that build the matrix, or that project in 3D; all usable cores if omitted.
    """
    if "DetectorRowCount" in proj_geom:
        checked_value("kernel", checks.choice(("cuda3d", "linear")), kernel or "cuda3d")
        return VolumeOperator(Views.create(proj_geom, vol_geom), threads)
    budget = default_budget() if memory_bytes is None else int(memory_bytes)
    return cached_operator(Projector.create(proj_geom, vol_geom, kernel), budget, threads)


def cached_operator(projector: Projector, budget: int, threads: int | None) -> Operator:
    """Return a projector's operator, with a stored matrix if that pays and fits the `budget`."""

    def build() -> Operator:
        views = Views.of_slice(projector)
        if (views is None or _worth_storing(views)) and (
            stored := stored_matrix(projector, budget, threads)
        ):
            stored.views = views
            return stored
        assert views is not None
        return Projection(views, threads, ndim=2)

    return cached((projector.fingerprint(), budget), build)


def _worth_storing(views: Views) -> bool:
    """Return whether the named projector's own matrix is about as fast as a Fourier projector."""
    (_, count, columns), width = views.data_shape, max(views.shape)
    few = count * columns * width <= _SMALL or (views.divergent and count <= _FEW_FANS)
    return few or width < LEAST_FOURIER


def _size(operator: Operator) -> int:
    """Count a larger matrix as filling the cache exactly, so that it is kept, but alone."""
    return min(max(getattr(operator, "nbytes", 0), _CACHE_BYTES // _MOST_CACHED - 1), _CACHE_BYTES)


_cache: cachetools.LRUCache[Hashable, Operator] = cachetools.LRUCache(_CACHE_BYTES, _size)


@cachetools.cached(_cache, lambda key, build: key, condition=threading.Condition())
def cached(key: Hashable, build: Callable[[], Operator]) -> Operator:
    """Return the operator for `key`. Threads that ask for the same key share one build."""
    if _cache.currsize == _CACHE_BYTES:
        clear_cache()  # before the build, so that two large matrices are not held at once
    return build()


def clear_cache() -> None:
    """Release the matrices that are kept for later calls with the same geometry."""
    cached.cache_clear()


def stored_matrix(
    projector: Projector, memory_bytes: int, threads: int | None = None
) -> StoredOperator | None:
    """Return a projector's matrix, or None if it would take more than `memory_bytes`."""
    if projector.kernel == "sparse_matrix":  # the caller has already paid for a stored matrix
        matrix = astra.matrix.get(projector.proj_geom["MatrixID"])
        return StoredOperator.from_matrix(matrix, projector.image_shape, projector.sinogram_shape)
    most, pool = projector.most_entries(memory_bytes), ThreadPool(threads)
    # Rounding can move a single thin ray across a pixel edge, so each of those is checked.
    thin = projector.kernel in ("line", "line_fanflat")
    image, rays = projector.probe_image(), projector.probe_rays(sys.maxsize if thin else 2048)
    with projector.opened() as projector_id:  # first, so that ASTRA checks the geometry
        expected = projector.apply("FP", projector_id, image, rays)[rays]
    if projector.kernel in TRACED_KERNELS and projector.rays_per_detector == 1:
        operator = traced_matrix(projector, most, pool)
        if operator is None or mismatch(operator.forward(image)[rays], expected) < 1e-3:
            return operator
        _log.info("The traced %s matrix differs from ASTRA's; taking ASTRA's.", projector.kernel)
        del operator
    return matrix_by_probing(projector, most, pool)
