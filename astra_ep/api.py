"""Reconstruction from Python, without ASTRA's data ids."""

from __future__ import annotations

import inspect
import math
import numbers
import warnings
from typing import Any

import astra
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from astra_ep import checks
from astra_ep.ep.defaults import make_solver
from astra_ep.ep.reliability import ErrorBarCheck
from astra_ep.geometry.building import cached_operator
from astra_ep.geometry.projector import identify
from astra_ep.geometry.views import Views
from astra_ep.geometry.volumes import VolumeOperator, views_of_projector
from astra_ep.held_out import check_held_out
from astra_ep.operators import Operator, StoredOperator
from astra_ep.options import Options, check_algorithm, checked_value, help_text
from astra_ep.recipe import Recipe
from astra_ep.result import Result
from astra_ep.volumes.solver import VolumeSolver


def reconstruct(
    sinogram: ArrayLike,
    operator: Any,
    algorithm: str = "EP_DIFF",
    *,
    iterations: int = 0,
    shape: tuple[int, ...] | None = None,
    client: Any = None,
    **keywords: Any,
) -> Result:
    """Reconstruct a slice or a volume, with each pixel's standard deviation.

    Parameters
    ----------
    sinogram : array_like
        Line integrals, as (views, detectors), as (detector rows, views, detector columns), or
        flat. Rays that are NaN, infinite or masked are left out, with a warning.
    operator : int, astra.OpTomo, SciPy sparse matrix or Operator
        An ASTRA projector's id, its ``OpTomo``, a matrix of rays by row-major pixels, or
        what `astra_ep.geometry.operator_for` returns.
    algorithm : {"EP_DIFF", "EP_INT", "EP_SPARSE", "EP_BIN"}
        The priors to use.
    iterations : int
        Most iterations to do; 0 runs to convergence.
    shape : tuple of int, optional
        Rows and columns of the image, or slices, rows and columns. A matrix needs it.
    client : distributed.Client, optional
        The Dask cluster that runs the slabs of a 3D geometry.
    **keywords
        The options below; none is required.

    Returns
    -------
    Result
        The ``mean`` and ``std`` images, the ``status`` of the run, and what it learned.
        That of a 3D geometry is also a list of its slices' results.

    Examples
    --------
    >>> from astra_ep import parallel_matrix
    >>> matrix = parallel_matrix(16, np.linspace(0, np.pi, 8, endpoint=False))
    >>> image = np.pad(np.ones((6, 6)), 5)
    >>> result = reconstruct(matrix @ image.ravel(), matrix, shape=(16, 16))
    >>> bool(abs(result.mean - image).max() < 0.1)
    True

    Other Parameters
    ----------------
    """
    algorithm, options = check_algorithm(algorithm), Options(**keywords)
    iterations = checked_value("iterations", checks.integer(0), iterations)
    linear_map = _operator(operator, sinogram, shape, Recipe(algorithm, options))
    if isinstance(linear_map, VolumeOperator):
        return _volume(sinogram, linear_map.views, Recipe(algorithm, options), iterations, client)
    if client is not None:
        raise ValueError("client: it needs a 3D geometry, but got one problem; omit it")
    return make_solver(sinogram, linear_map, algorithm, options).run(iterations)


if reconstruct.__doc__:
    reconstruct.__doc__ = f"{inspect.cleandoc(reconstruct.__doc__)}\n{help_text(astra=False)}\n"


def check_error_bars(
    sinogram: ArrayLike,
    operator: Any,
    algorithm: str = "EP_DIFF",
    *,
    views: ArrayLike | None = None,
    iterations: int = 0,
    shape: tuple[int, ...] | None = None,
    **keywords: Any,
) -> ErrorBarCheck:
    """Hold some views out, predict them from the others, and see whether the intervals hold.

    It takes the arguments of `reconstruct`, which it runs twice. A volume is done in one piece, so
    choose a few slices of a large one.

    Parameters
    ----------
    views : list of int, optional
        The views to hold out; by default every sixth.

    Returns
    -------
    ErrorBarCheck
        Its ``coverage``, whether that ``holds``, a ``plot``, and the ``result`` from all views.
    """
    algorithm, options = check_algorithm(algorithm), Options(**keywords)
    iterations = checked_value("iterations", checks.integer(0), iterations)
    linear_map = _operator(operator, sinogram, shape, Recipe(algorithm, options))
    return check_held_out(sinogram, linear_map, algorithm, options, iterations, views)


def _operator(operator: Any, sinogram: Any, shape: Any, recipe: Recipe) -> Operator:
    sinogram_shape = checked_value("sinogram", checks.array, sinogram).shape
    if shape is not None:
        shape = checked_value("shape", _image_shape, shape)
    if sparse.issparse(operator):
        linear_map: Operator = _from_matrix(operator, shape, sinogram_shape)
    else:
        linear_map = _from_projector(operator, recipe)
    if shape not in (None, linear_map.image_shape):
        raise ValueError(f"shape is {shape}, but the operator's is {linear_map.image_shape}.")
    return linear_map


def _volume(sinogram: Any, views: Views, recipe: Recipe, iterations: int, client: Any) -> Result:
    if client is not None and not hasattr(client, "nthreads"):
        raise TypeError(f"client: expected a distributed.Client, got {checks.describe(client)}")
    if client is not None and recipe.options.callback:
        raise ValueError("callback: it cannot follow a volume on a cluster; omit it, or client")
    data, shape = np.asanyarray(sinogram), views.data_shape
    if data.shape not in (shape, (math.prod(shape),)):
        swapped = data.shape == (shape[1], shape[0], shape[2])
        hint = "; its first two axes look exchanged" if swapped else ""
        raise ValueError(
            f"sinogram: expected (rows, views, columns) = {shape}, got {data.shape}{hint}"
        )
    data = np.ma.filled(data.astype(np.float32, copy=False), np.nan).reshape(shape)
    solver = VolumeSolver(data, views, recipe, by_slice=False, client=client)
    for warning in solver.iterate(iterations, lambda finished: None):
        warnings.warn(warning, stacklevel=3)
    if solver.masked:
        raise ValueError("mask: it is empty; expected at least one voxel that is not 0")
    return solver.result


def _image_shape(value: Any) -> tuple[int, ...]:
    if np.shape(value) not in ((2,), (3,)):
        raise checks.UnsuitableError("a pair (rows, columns), or (slices, rows, columns)")
    return tuple(map(checks.integer(1), value))


def _from_matrix(
    matrix: Any, shape: tuple[int, ...] | None, sinogram_shape: tuple[int, ...]
) -> StoredOperator:
    rays, pixels = matrix.shape
    if shape is None or math.prod(shape) != pixels:
        raise ValueError(
            f"A matrix with {pixels} columns needs shape=(rows, columns) with that many pixels; "
            f"got shape={shape}."
        )
    if math.prod(sinogram_shape) != rays or not 1 <= len(sinogram_shape) <= len(shape):
        raise ValueError(
            f"sinogram has shape {sinogram_shape}, but the matrix has {rays} rows. Give one value "
            "for each row, flat or as (views, detectors)."
        )
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"The matrix must hold real numbers; got {matrix.dtype}.")
    operator = StoredOperator.from_matrix(matrix, shape, sinogram_shape)
    if not np.isfinite(operator.values).all():
        raise ValueError("The matrix holds NaN or infinity; every entry must be finite.")
    if not operator.values.size:
        raise ValueError(
            "The matrix is all zeros, as ASTRA's matrix of a cuda projector is. Pass the "
            "projector's id instead."
        )
    return operator


def _from_projector(operator: Any, recipe: Recipe) -> Operator:
    if isinstance(operator, Operator):
        return operator
    projector_id = operator.proj_id if isinstance(operator, astra.OpTomo) else operator
    if not isinstance(projector_id, numbers.Integral):
        raise TypeError(
            "operator must be an ASTRA projector id, an astra.OpTomo or a SciPy sparse matrix; "
            f"got {checks.describe(operator)}."
        )
    if views := views_of_projector(int(projector_id)):
        return VolumeOperator(views)
    projector = identify(int(projector_id))
    recipe.check_size(projector.image_shape, math.prod(projector.sinogram_shape))
    return cached_operator(projector, recipe.memory_bytes, recipe.threads)
