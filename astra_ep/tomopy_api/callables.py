"""The four algorithms as callables for `tomopy.recon`."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np

from astra_ep.checks import OptionError
from astra_ep.runtime.threads import usable_cores
from astra_ep.tomopy_api.keywords import Request, checked_centers, make_task
from astra_ep.volumes.division import divide
from astra_ep.volumes.driver import run_volume
from astra_ep.volumes.report import Report
from astra_ep.volumes.slices import Slice
from astra_ep.volumes.sources import Stack


def ep_int(tomo: Any, center: Any, recon: np.ndarray, theta: Any, **kwargs: Any) -> None:
    """Run EP_INT as the `algorithm` of `tomopy.recon`. See `ep_diff` for the keywords."""
    _fill("EP_INT", tomo, center, recon, theta, kwargs)


def ep_sparse(tomo: Any, center: Any, recon: np.ndarray, theta: Any, **kwargs: Any) -> None:
    """Run EP_SPARSE as the `algorithm` of `tomopy.recon`. See `ep_diff` for the keywords."""
    _fill("EP_SPARSE", tomo, center, recon, theta, kwargs)


def ep_bin(tomo: Any, center: Any, recon: np.ndarray, theta: Any, **kwargs: Any) -> None:
    """Run EP_BIN as the `algorithm` of `tomopy.recon`. See `ep_diff` for the keywords."""
    _fill("EP_BIN", tomo, center, recon, theta, kwargs)


def ep_diff(tomo: Any, center: Any, recon: np.ndarray, theta: Any, **kwargs: Any) -> None:
    """Run EP_DIFF as the `algorithm` of `tomopy.recon`.

    Parameters
    ----------
    tomo, center, recon, theta
        Passed by TomoPy: sinograms, their axes, the slices to fill, and angles in radians.
    **kwargs
        Keywords of `tomopy.recon`, given directly or in its `options` dict: `num_gridx`,
        `num_gridy`, `num_iter` (omitted: to convergence), `std` (a float array of the volume's
        shape that receives the standard deviations), `calibration` (a dict that receives the
        flaws that were learned), and those of `astra_ep.reconstruct`.
        Those of TomoPy's own algorithms, such as `reg_par`, are ignored with a warning.
    """
    _fill("EP_DIFF", tomo, center, recon, theta, kwargs)


NAMES = {ep_int: "EP_INT", ep_sparse: "EP_SPARSE", ep_bin: "EP_BIN", ep_diff: "EP_DIFF"}


def _fill(
    algorithm: str, tomo: Any, center: Any, volume: np.ndarray, theta: Any, kwargs: dict[str, Any]
) -> None:
    """Reconstruct the chunk of slices that one of TomoPy's threads was given."""
    if tomo.ndim == 2:  # with nchunk=0, TomoPy passes single slices without their axis
        tomo, volume = tomo[None], volume[None]
    count, views, columns = tomo.shape
    request = Request.parse(algorithm, theta, (views, columns), volume.shape[1:], kwargs)
    if volume.shape != (count, *request.shape):
        raise ValueError(
            "init_recon must have the shape (slices, num_gridx, num_gridy), here "
            f"{(count, *request.shape)} for this chunk; got {volume.shape}."
        )
    if request.std is not None and kwargs.get("accelerated"):
        raise OptionError(
            "std cannot be filled with accelerated=True, which makes TomoPy run in other "
            "processes. Leave out accelerated."
        )
    total, first = _place_of_chunk(volume, center)
    request.check_std(total)
    centers = checked_centers(center, count, columns)
    # TomoPy announces how many of these calls run side by side.
    calls, maker = int(os.environ.get("TOMOPY_PYTHON_THREADS") or 0), request.plan.maker
    threads, at_once = max(1, usable_cores() // max(calls, 1)), 1
    wholes = [_whole(chunk, total, first) for chunk in (tomo, center, volume)]
    if calls and maker.couple_slices is not False and all(each is not None for each in wholes):
        if first:  # slices help each other across chunks, so the first call does them all
            return
        tomo, center, volume = wholes  # type: ignore[assignment]
        centers, threads, at_once = checked_centers(center, total, columns), usable_cores(), total
    if request.ignored:
        warnings.warn(request.ignored, stacklevel=3)
    plan = request.plan.with_options(
        threads=maker.threads or threads, progress=bool(maker.progress)
    )
    # Made before any slice is written, since a slab starts from its neighbours' starts too.
    tasks = {
        first + k: make_task(first + k, *each)
        for k, each in enumerate(zip(tomo, centers, volume, strict=True))
    }
    source, report = Stack(list(tasks), lambda indices: map(tasks.__getitem__, indices)), Report()

    def place(finished: Slice) -> None:
        volume[finished.index - first] = finished.mean
        if request.std is not None:
            request.std[finished.index] = finished.std
        report.add(finished)

    run_volume(plan, source, divide(plan, source), place, most_at_once=at_once)
    request.keep(report)
    for warning in report.warnings():
        warnings.warn(warning, stacklevel=3)


def _place_of_chunk(volume: np.ndarray, center: Any) -> tuple[int, int]:
    """Return the number of slices in the whole volume, and the first of this chunk.

    TomoPy does not say, but its chunks are views of the whole volume and of the whole list of
    centres. Either may in turn be part of a larger array of the user's; hardly both are.
    """
    places = []
    for chunk in (volume, center):
        if isinstance(chunk, np.ndarray) and chunk.shape[:1] == volume.shape[:1]:
            whole = chunk.base if isinstance(chunk.base, np.ndarray) else chunk
            step = chunk[:1].nbytes
            places.append((whole.nbytes // step, (chunk.ctypes.data - whole.ctypes.data) // step))
    return min(places)


def _whole(chunk: Any, total: int, first: int) -> np.ndarray | None:
    """Return the array of `total` slices of which a chunk is a view from `first` on, if it is."""
    base = getattr(chunk, "base", None)
    if not (isinstance(base, np.ndarray) and chunk.flags.c_contiguous and base.flags.c_contiguous):
        return None
    step = chunk[:1].nbytes
    offset = chunk.ctypes.data - first * step - base.ctypes.data
    if not 0 <= offset <= base.nbytes - total * step:
        return None
    return np.ndarray((total, *chunk.shape[1:]), chunk.dtype, base, offset)
