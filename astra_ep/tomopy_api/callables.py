"""The four algorithms as callables for `tomopy.recon`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from astra_ep.checks import OptionError
from astra_ep.runtime.threads import usable_cores
from astra_ep.tomopy_api.chunks import call_of, first_slice, place_in_std
from astra_ep.tomopy_api.request import Request

_HELP = """Run {} as the `algorithm` of `tomopy.recon`.

Parameters
----------
tomo, center, recon, theta
    Passed by TomoPy: sinograms, their axes, the slices to fill, and angles in radians.
**kwargs
    Keywords of `tomopy.recon`, given directly or in its `options` dict: `num_gridx`,
    `num_gridy`, `num_iter` (omitted: to convergence), `std` (a float array of the volume's
    shape that receives the standard deviations), `calibration` (a dict that receives the
    flaws that were learned), and the options of `astra_ep.reconstruct`.
    Those of TomoPy's own algorithms, such as `reg_par`, are ignored with a warning.
"""


def _callable(name: str) -> Callable[..., None]:
    def algorithm(tomo: Any, center: Any, recon: np.ndarray, theta: Any, **kwargs: Any) -> None:
        _fill(algorithm, tomo, center, recon, theta, kwargs)

    algorithm.__name__ = algorithm.__qualname__ = name.lower()  # by which it is pickled
    algorithm.__doc__ = _HELP.format(name)
    return algorithm


ep_int = _callable("EP_INT")
ep_sparse = _callable("EP_SPARSE")
ep_bin = _callable("EP_BIN")
ep_diff = _callable("EP_DIFF")


def _fill(
    algorithm: Callable[..., None],
    tomo: Any,
    center: Any,
    volume: np.ndarray,
    theta: Any,
    kwargs: dict[str, Any],
) -> None:
    """Reconstruct what TomoPy asks for, given one of the chunks that it cuts that into."""
    if tomo.ndim == 2:  # with nchunk=0, TomoPy passes single slices without their axis
        tomo, volume = tomo[None], volume[None]
    # TomoPy announces how many of these calls run side by side.
    call, calls = call_of(volume), int(os.environ.get("TOMOPY_PYTHON_THREADS") or 1)
    # A function of the user's own around ours may rely on getting each chunk's result.
    if call and getattr(call.algorithm, "func", call.algorithm) is algorithm:
        if first_slice(volume, call.recon):
            return  # slices help each other across chunks, so the first call does them all
        tomo, center, volume, calls = call.tomo, call.center, call.recon, 1
    request = Request(algorithm, theta, center, tomo.shape, volume.shape[1:], kwargs)
    for name in ("std", "calibration"):
        if getattr(request, name) is not None and kwargs.get("accelerated"):
            raise OptionError(
                f"{name} cannot be filled with accelerated=True, which makes TomoPy run in other "
                "processes. Leave out accelerated."
            )
    if call:
        total, first = len(call.recon), first_slice(volume, call.recon)
    else:
        total, first = place_in_std(request.std, volume, center)
    request.check_shapes(volume, total)
    recipe = request.recipe
    threads = recipe.threads or max(1, usable_cores() // calls)
    request.recipe = recipe.changed(threads=threads, progress=bool(recipe.options.progress))
    report = request.fill(tomo, volume, volume, first)
    if call and volume is call.recon:  # a chunk without an image need not end the others
        report.check()
    for warning in report.warnings():
        warnings.warn(warning, stacklevel=3)
