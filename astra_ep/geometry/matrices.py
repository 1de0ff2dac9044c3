"""Projection matrices of the two standard experiments, as SciPy matrices."""

from __future__ import annotations

import sys

import astra
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from astra_ep import checks
from astra_ep.checks import checked_value
from astra_ep.geometry.building import stored_matrix
from astra_ep.geometry.projector import Geometry, Projector

_GRAZING = 1e-4  # a ray that only touches a pixel's corner gets a length of about 1e-6


def parallel_matrix(
    size: int, angles: ArrayLike, detectors: int | None = None, *, binary: bool = False
) -> sparse.csr_matrix:
    """Return the matrix of a parallel-beam scan of a square image, in ASTRA's conventions.

    Parameters
    ----------
    size : int
        Pixels along a side. Pixels and detectors are one unit wide.
    angles : array_like
        The views' angles in radians.
    detectors : int, optional
        Rays in each view; `size` if omitted.
    binary : bool
        Give 1 for each pixel that a ray crosses, instead of the length of the crossing.

    Returns
    -------
    scipy.sparse.csr_matrix
        Row ``view * detectors + detector``, column ``row * size + column``.

    Examples
    --------
    >>> parallel_matrix(2, [0]).toarray()
    array([[1., 0., 1., 0.],
           [0., 1., 0., 1.]])
    """
    size = checked_value("size", checks.integer(1), size)
    count = size if detectors is None else checked_value("detectors", checks.integer(1), detectors)
    views = checked_value("angles", checks.array, angles).astype(float)
    if views.ndim != 1 or not views.size or not np.isfinite(views).all():
        raise ValueError(
            "angles must be a list of finite angles in radians, such as "
            f"np.linspace(0, np.pi, 20, endpoint=False); got {checks.describe(angles)}."
        )
    return _line_matrix(astra.create_proj_geom("parallel", 1.0, count, views), size, binary)


def random_ray_matrix(
    size: int, count: int, *, seed: int = 0, binary: bool = False
) -> sparse.csr_matrix:
    """Return the matrix of single random rays through the disc inscribed in a square image.

    Directions are uniform, and so are the distances from the centre.

    Parameters
    ----------
    size : int
        Pixels along a side, each one unit wide.
    count : int
        The number of rays.
    seed : int
        The same seed gives the same rays.
    binary : bool
        Give 1 for each pixel that a ray crosses, instead of the length of the crossing.

    Returns
    -------
    scipy.sparse.csr_matrix
        A row for each ray, and column ``row * size + column`` for each pixel of the square.
    """
    size = checked_value("size", checks.integer(1), size)
    count = checked_value("count", checks.integer(1), count)
    draws = np.random.default_rng(checked_value("seed", checks.integer(0), seed)).random((count, 2))
    normal = np.exp(1j * np.pi * draws[:, 0])
    vectors = np.stack([-1j * normal, size * (draws[:, 1] - 0.5) * normal, normal], axis=1)
    return _line_matrix(
        astra.create_proj_geom("parallel_vec", 1, vectors.view(float)), size, binary
    )


def _line_matrix(proj_geom: Geometry, size: int, binary: bool) -> sparse.csr_matrix:
    projector = Projector.create(proj_geom, astra.create_vol_geom(size, size), "line")
    operator = stored_matrix(projector, sys.maxsize)
    assert operator is not None
    matrix = operator.matrix().tocsr()
    if binary:
        matrix.data = (matrix.data > _GRAZING).astype(float)
        matrix.eliminate_zeros()
    return matrix
