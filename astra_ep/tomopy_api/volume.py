"""`astra_ep.recon`: a whole volume, with the arguments of `tomopy.recon`."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from astra_ep import checks
from astra_ep.checks import checked_value
from astra_ep.tomopy_api.request import Request, whole_number

_CHUNK = 8


def recon(
    tomo: Any,
    theta: Any,
    center: Any = None,
    sinogram_order: bool = False,
    algorithm: Any = None,
    init_recon: Any = None,
    ncore: int | None = None,
    nchunk: int | None = None,
    *,
    return_std: bool = False,
    share_parameters: bool | int = False,
    client: Any = None,
    **kwargs: Any,
) -> Any:
    """Reconstruct a parallel-beam volume, with the arguments and geometry of `tomopy.recon`.

    Parameters
    ----------
    tomo : array_like
        Line integrals, (angles, slices, columns). Anything with a shape that can be sliced, such
        as an h5py dataset, is read a chunk at a time.
    theta : array_like
        The angles in radians, in any order.
    center : float or array_like, optional
        The rotation axis, for all slices or for each. Column k covers k to k + 1, and the
        default is columns / 2.
    sinogram_order : bool
        Whether `tomo` is (slices, angles, columns).
    algorithm : str or callable, optional
        "EP_DIFF" (the default), "EP_INT", "EP_SPARSE", "EP_BIN", or `ep_diff` and its kin.
    init_recon : array_like, optional
        A volume to start from. It is not modified, and NaN counts as 0.
    ncore : int, optional
        Threads in all; with `client`, threads for each worker. 0 is the same as None.
    nchunk : int, optional
        Slices to read at a time. It does not change the result.
    return_std : bool
        Whether to return the standard deviations too.
    share_parameters : bool or int
        Learn the parameters on one slice and hold them fixed on all: on this slice, or for True
        on the one with the most signal among nine spread over the volume.
    client : distributed.Client, optional
        The Dask cluster to run on, instead of local threads.
    **kwargs
        Given directly or in an `options` dict: `num_gridx` and `num_gridy` (rows and columns of
        a slice; default: the detector's columns), `num_iter` (omitted: to convergence), `std`
        and `calibration` (to fill, as for `ep_diff`), and the options of `astra_ep.reconstruct`.
        A 2D image or sinogram among them serves each slice. A 3D `weights` or `ray_mask` is
        (slices, angles, columns), whatever `sinogram_order` is. The keywords of TomoPy's own
        algorithms are ignored with a warning.

    Returns
    -------
    mean : ndarray
        float32, (slices, num_gridx, num_gridy). A slice that has no finite ray or that fails is
        NaN, and a warning names it; if that befalls every slice, ValueError is raised. One
        that did not converge, collapsed or diverged keeps its image, with a ConvergenceWarning.
    std : ndarray
        Of the same shape, only with `return_std`.
    """
    if not hasattr(tomo, "shape"):
        tomo = checked_value("tomo", checks.array, tomo)
    if len(tomo.shape) != 3 or 0 in tomo.shape or np.dtype(tomo.dtype).kind not in "biuf":
        raise ValueError(
            f"tomo must be real, with the axes (angles, slices, columns); got {tomo.dtype} of "
            f"shape {tomo.shape}. For one sinogram, pass sinogram[:, None]."
        )
    count, views = tomo.shape[:2] if sinogram_order else tomo.shape[1::-1]
    columns = tomo.shape[2]
    algorithm = "EP_DIFF" if algorithm is None else algorithm
    request = Request(algorithm, theta, center, (count, views, columns), (columns,) * 2, kwargs)
    request.check_shapes(init_recon, count)
    if threads := whole_number("ncore", ncore):
        request.recipe = request.recipe.changed(threads=threads)
    data = _Sinograms(tomo, bool(sinogram_order), whole_number("nchunk", nchunk) or _CHUNK)
    mean = np.empty(request.shape, np.float32)
    if request.std is None and return_std:
        request.std = np.empty_like(mean)
    report = request.fill(data, init_recon, mean, client=client, share=share_parameters)
    report.check()
    for warning in report.warnings():
        warnings.warn(warning, stacklevel=2)
    return (mean, request.std) if return_std else mean


@dataclass(frozen=True)
class _Sinograms:
    """TomoPy's data in the order of sinograms, read a `chunk` of slices at a time."""

    tomo: Any
    sinogram_order: bool
    chunk: int

    def __getitem__(self, rows: Any) -> np.ndarray:
        views, columns = self.tomo.shape[self.sinogram_order], self.tomo.shape[2]
        data = np.empty((rows.stop - rows.start, views, columns), np.float32)
        for first in range(rows.start, rows.stop, self.chunk):
            own = slice(first, min(first + self.chunk, rows.stop))
            block = self.tomo[own] if self.sinogram_order else self.tomo[:, own]
            block = np.ma.filled(np.asanyarray(block, np.float32), np.nan)
            data[first - rows.start :][: self.chunk] = block.swapaxes(0, 1 - self.sinogram_order)
        return data
