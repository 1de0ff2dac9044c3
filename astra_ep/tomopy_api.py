"""EP for TomoPy's users: callables for `tomopy.recon`, and `recon`, which needs no TomoPy."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from astra_ep import checks
from astra_ep.options import (
    DEFINITIONS,
    KEYWORDS,
    OptionError,
    Options,
    check_algorithm,
    checked_value,
    reject_unknown,
)
from astra_ep.presets import make_solver
from astra_ep.runtime.threads import usable_cores
from astra_ep.scans.angles import checked_theta
from astra_ep.volumes import runner
from astra_ep.volumes.report import Report
from astra_ep.volumes.slices import Plan, Slice, Task, solve

_TOMOPY_FILL = np.float32(1e-6)  # what tomopy.recon puts in the volume without init_recon
_CHUNK = 8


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
        shape that receives the standard deviations), and those of `astra_ep.reconstruct`.
    """
    _fill("EP_DIFF", tomo, center, recon, theta, kwargs)


_NAMES = {ep_int: "EP_INT", ep_sparse: "EP_SPARSE", ep_bin: "EP_BIN", ep_diff: "EP_DIFF"}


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
        A volume to start from. It is not modified.
    ncore : int, optional
        Threads in all; with `client`, threads for each slice.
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
        (an array to fill, as for `ep_diff`), and the keywords of `astra_ep.reconstruct`, which
        apply to each slice.

    Returns
    -------
    mean : ndarray
        float32, (slices, num_gridx, num_gridy). A slice that has no finite ray or that fails is
        NaN, and a warning names it; if that befalls every slice, ValueError is raised.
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
    name = _NAMES.get(algorithm, algorithm) if callable(algorithm) else algorithm
    plan, std = _plan("EP_DIFF" if name is None else name, theta, views, (columns,) * 2, kwargs)
    if ncore is not None:
        threads = checked_value("ncore", checks.integer(1), ncore)
        plan = replace(plan, options=replace(plan.options, threads=threads))
    chunk = _CHUNK if nchunk is None else checked_value("nchunk", checks.integer(1), nchunk)
    if client is not None and not hasattr(client, "nthreads"):
        raise OptionError(f"client must be a distributed.Client; got {checks.describe(client)}.")
    centers, shape = _centers(center, count, columns), (count, *plan.shape)
    if init_recon is not None and np.shape(init_recon) != shape:
        raise ValueError(f"init_recon must have the shape {shape}; got {np.shape(init_recon)}.")
    if std is not None and std.shape != shape:
        raise ValueError(f"std must have the volume's shape {shape}; got {std.shape}.")

    def tasks(starts: Iterable[int], size: int) -> Iterator[Task]:
        for start in starts:
            span = slice(start, min(start + size, count))
            block = np.asanyarray(tomo[span] if sinogram_order else tomo[:, span], np.float32)
            block = np.ma.filled(block if sinogram_order else block.swapaxes(0, 1), np.nan)
            for index, sinogram in enumerate(block, start):
                initial = None if init_recon is None else np.array(init_recon[index])
                yield Task(index, sinogram.copy(), centers[index], initial)

    if sources := _sharing_sources(share_parameters, count):
        plan = runner.sharing(plan, runner.learn_parameters(plan, list(tasks(sources, 1)), client))
    mean = np.empty(shape, np.float32)
    if std is None and return_std:
        std = np.empty(shape, np.float32)
    report, hidden = Report(), runner.bar_hidden(plan, count, client)
    with closing(
        runner.run_slices(plan, tasks(range(0, count, chunk), chunk), count, client)
    ) as run:
        for finished in tqdm(
            run, total=count, unit="slice", disable=hidden, delay=2 if hidden is None else 0
        ):
            _place(finished, finished.index, mean, std, report)
    if len(report.lost) == count:
        raise ValueError(" ".join(map(str, report.warnings())))
    for warning in report.warnings():
        warnings.warn(warning, stacklevel=2)
    return (mean, std) if return_std else mean


def _fill(
    algorithm: str, tomo: Any, center: Any, volume: np.ndarray, theta: Any, kwargs: dict[str, Any]
) -> None:
    """Reconstruct the chunk of slices that one of TomoPy's threads was given."""
    count, views, columns = tomo.shape
    plan, std = _plan(algorithm, theta, views, volume.shape[1:], kwargs)
    if volume.shape != (count, *plan.shape):
        raise ValueError(
            "init_recon must have the shape (slices, num_gridx, num_gridy), here "
            f"{(count, *plan.shape)} for this chunk; got {volume.shape}."
        )
    first = _first_slice(volume, center, std)
    # TomoPy announces how many of these calls run side by side.
    share = max(1, usable_cores() // int(os.environ.get("TOMOPY_PYTHON_THREADS") or 1))
    options = plan.options
    options = replace(options, threads=options.threads or share, progress=bool(options.progress))
    plan, report = replace(plan, options=options), Report()
    for k, axis in enumerate(_centers(center, count, columns)):
        initial = None if np.all(volume[k] == _TOMOPY_FILL) else volume[k].copy()
        finished = solve(plan, Task(first + k, tomo[k], axis, initial))
        _place(finished, k, volume, None if std is None else std[first:], report)
    for warning in report.warnings():
        warnings.warn(warning, stacklevel=3)


def _place(
    finished: Slice, position: int, mean: np.ndarray, std: np.ndarray | None, report: Report
) -> None:
    mean[position] = finished.mean
    if std is not None:
        std[position] = finished.std
    report.add(finished)


def _first_slice(volume: np.ndarray, center: Any, std: np.ndarray | None) -> int:
    """Return where a chunk starts in the whole volume.

    TomoPy does not say, but its chunks are views of the whole volume and of the whole list of
    centres. Either may in turn be part of a larger array of the user's; hardly both are.
    """
    places = []
    for chunk in (volume, np.atleast_1d(center)):
        whole = chunk.base if isinstance(chunk.base, np.ndarray) else chunk
        step = chunk[:1].nbytes
        places.append((whole.nbytes // step, (chunk.ctypes.data - whole.ctypes.data) // step))
    count, first = min(place for place in places if place[0] >= len(volume))
    if std is not None and std.shape != (count, *volume.shape[1:]):
        raise ValueError(
            f"std must have the volume's shape {(count, *volume.shape[1:])}; got {std.shape}."
        )
    return first


def _plan(
    algorithm: Any, theta: Any, views: int, grid: tuple[int, ...], kwargs: dict[str, Any]
) -> tuple[Plan, np.ndarray | None]:
    """Return the plan that TomoPy's keywords describe, and the array for the std if given."""
    direct = dict(kwargs)
    nested = direct.pop("options", None)
    nested = {} if nested is None else nested
    keywords = checked_value("options", checks.instance(Mapping, "a dict", dict), nested)
    if twice := sorted(keywords.keys() & direct.keys()):
        raise OptionError(f"{twice[0]} is given both as a keyword and in options. Give only one.")
    keywords.update(direct)
    reject_unknown(keywords, ["num_gridx", "num_gridy", "num_iter", "std", *DEFINITIONS], KEYWORDS)

    def whole(name: str, least: int, default: int) -> int:
        value = keywords.pop(name, None)
        return default if value is None else checked_value(name, checks.integer(least), value)

    shape = whole("num_gridx", 1, grid[0]), whole("num_gridy", 1, grid[1])
    iterations, std = whole("num_iter", 0, 0), keywords.pop("std", None)
    if std is not None and not (
        isinstance(std, np.ndarray) and std.dtype.kind == "f" and std.flags.writeable
    ):
        raise OptionError(f"std must be a float array to fill; got {checks.describe(std)}.")
    options = Options(**keywords)
    return Plan(
        make_solver,
        checked_theta(theta, views),
        shape,
        check_algorithm(algorithm),
        options,
        iterations,
    ), std


def _centers(center: Any, count: int, columns: int) -> list[float]:
    values = np.ravel(
        checked_value("center", checks.array, columns / 2 if center is None else center)
    )
    if values.size not in (1, count) or not np.all((values >= 0) & (values <= columns)):
        raise ValueError(
            f"center must be on the detector (0 to {columns}), as one number or one for each of "
            f"the {count} slices; got {checks.describe(values)}."
        )
    return np.broadcast_to(values, count).astype(float).tolist()


def _sharing_sources(share: Any, count: int) -> list[int]:
    if share is None or isinstance(share, (bool, np.bool_)):
        return runner.candidates(count) if share else []
    wanted = f"True, False or a slice from 0 to {count - 1}"
    check = checks.number(wanted, lambda index: index.is_integer() and 0 <= index < count)
    return [int(checked_value("share_parameters", check, share))]
