"""Reconstruction from Python, without ASTRA's data ids."""

from __future__ import annotations

import inspect
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from astra_ep.options import help_text
from astra_ep.problem import Problem
from astra_ep.result import Result
from astra_ep.scans.scan import Scan
from astra_ep.volumes.preview import previewed


def reconstruct(
    sinogram: ArrayLike | Scan,
    operator: Any = None,
    algorithm: str = "EP_DIFF",
    *,
    iterations: int = 0,
    shape: tuple[int, ...] | None = None,
    box: tuple[slice, slice] | None = None,
    share_parameters: bool | int = False,
    client: Any = None,
    **keywords: Any,
) -> Result:
    """Reconstruct a slice or a volume, with each pixel's standard deviation.

    Parameters
    ----------
    sinogram : array_like or Scan
        Line integrals, as (views, detectors), as (detector rows, views, detector columns), or
        flat. Rays that are NaN, infinite or masked are left out, with a warning. What
        `read_scan` returns brings its geometry, and takes no operator.
    operator : int, astra.OpTomo, SciPy sparse matrix or Operator
        An ASTRA projector's id, its ``OpTomo``, a matrix of rays by row-major pixels, or
        what `astra_ep.geometry.operator_for` returns.
    algorithm : {"EP_DIFF", "EP_INT", "EP_SPARSE", "EP_BIN"}
        The priors to use.
    iterations : int
        Most iterations to do; 0 runs to convergence.
    shape : tuple of int, optional
        Rows and columns of the image, or slices, rows and columns. A matrix needs it.
    box : (slice, slice), optional
        Reconstruct only these rows and columns of each slice. The rest is accounted for.
    share_parameters : bool or int
        Learn a volume's parameters on this slice, or on a strong one, and hold them on all.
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
    keywords |= {"box": box, "share_parameters": share_parameters, "client": client}
    problem = Problem(sinogram, operator, algorithm, iterations=iterations, shape=shape, **keywords)
    if problem.views is None:
        solver = problem.recipe.runner(problem.data, problem.operator, _warn)
        return solver.run(problem.iterations)
    volume = problem.volume()
    for warning in volume.iterate(problem.iterations, lambda finished: None):
        warnings.warn(warning, stacklevel=2)
    return problem.described(volume.result)


if reconstruct.__doc__:
    reconstruct.__doc__ = f"{inspect.cleandoc(reconstruct.__doc__)}\n{help_text(astra=False)}\n"


def preview(
    sinogram: ArrayLike | Scan, operator: Any = None, algorithm: str = "EP_DIFF", **keywords: Any
) -> np.ndarray:
    """Return the FBP or FDK image on the grid, and in the units, of `reconstruct`'s result.

    It takes the same arguments, of which the box and the masks matter. No flaw is corrected.
    """
    problem = Problem(sinogram, operator, algorithm, **keywords)
    shape, planes = previewed(problem.projections(), problem.recipe)
    volume = np.fromiter(planes, (np.float32, shape[1:]), shape[0])
    return volume[0] if problem.views is None else volume


def _warn(warning: Warning) -> None:
    warnings.warn(warning, stacklevel=5)
