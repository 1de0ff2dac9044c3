"""The methods being compared. Each gives the seconds that it needs for each of a series of images.

Other methods get every advantage: the setting that is best for the true image, found off the
clock, and in svmbir's case a matrix that is already in its cache.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import astra
import numpy as np

import astra_ep
from astra_ep import baselines, geometry, phantoms

from .scans import NOISE, Scan


@dataclass
class Trace:
    """A method's setting, and its (seconds, dB) along the way; the last point is its answer."""

    setting: str = ""
    points: list[tuple[float, float]] = field(default_factory=list)


def ep(scan: Scan) -> Trace:
    """Run EP_DIFF with its defaults; the time includes the matrix and the error bars."""
    trace, scoring = Trace(), 0.0

    def note(_record: object, image: np.ndarray) -> None:
        nonlocal scoring
        now = time.perf_counter()
        trace.points.append((now - start - scoring, scan.psnr(image)))
        scoring += time.perf_counter() - now

    geometry.clear_cache()
    with scan.projector().opened() as projector_id:
        start = time.perf_counter()
        mask = phantoms.disc(scan.size)
        result = astra_ep.reconstruct(scan.sinogram, projector_id, mask=mask, callback=note)
        note(None, result.mean)
    ending = "" if result.converged else ", not converged"
    trace.setting = f"defaults, {result.iterations} iterations{ending}"
    return trace


def builtin(name: str, rounds: int, step: int, options: dict, scan: Scan) -> Trace:
    """Run one of ASTRA's own algorithms for `rounds` times `step` iterations."""
    projector, trace, seconds = scan.projector(), Trace(f"{rounds * step} iterations"), 0.0
    ids = [
        astra.data2d.create("-sino", projector.proj_geom, scan.sinogram),
        astra.data2d.create("-vol", projector.vol_geom, 0),
        astra.data2d.create("-vol", projector.vol_geom, phantoms.disc(scan.size) * 1.0),
    ]
    with projector.opened() as projector_id:
        config = {"type": name, "ProjectorId": projector_id, "ProjectionDataId": ids[0]}
        config["ReconstructionDataId"] = ids[1]
        config["option"] = options | {"ReconstructionMaskId": ids[2]}
        algorithm = astra.algorithm.create(config)
        for _ in range(rounds):
            seconds += timed(partial(astra.algorithm.run, algorithm, step))[0]
            trace.points.append((seconds, scan.psnr(astra.data2d.get(ids[1]))))
        astra.algorithm.delete(algorithm)
    astra.data2d.delete(ids)
    return trace


def mbir(scan: Scan) -> Trace:
    """Run svmbir with the best `snr_db`, afresh for each limit on its iterations."""
    import svmbir

    with tempfile.TemporaryDirectory() as cache:

        def point(**keywords: float) -> tuple[float, float]:
            problem = scan.sinogram[:, None], scan.proj_geom["ProjectionAngles"]
            call = partial(svmbir.recon, *problem, verbose=0, svmbir_lib_path=cache, **keywords)
            seconds, volume = timed(call)
            return seconds, scan.psnr(volume[0].T)

        best = max((30, 35, 40, 45), key=lambda snr_db: point(snr_db=snr_db)[1])
        points = [point(snr_db=best, max_iterations=limit) for limit in (2, 5, 10, 20, 100)]
    return Trace(f"snr_db={best}", points)


def tv(scan: Scan) -> Trace:
    """Run isotropic TV with the best weight, afresh for each count of iterations."""

    def prepare() -> baselines.Problem:
        projector, mask = scan.projector(), phantoms.disc(scan.size)
        matrix = geometry.operator_for(projector.proj_geom, projector.vol_geom).matrix()
        return baselines.Problem(scan.sinogram, matrix.astype(np.float32), mask.shape, mask=mask)

    geometry.clear_cache()
    setup, problem = timed(prepare)
    solve = partial(baselines.isotropic_tv, problem, tolerance=0)
    noise = NOISE * scan.sinogram.max() * np.sqrt(len(scan.sinogram))
    scores, estimate = {}, None
    for weight in noise * np.geomspace(3.2, 0.1, 6):
        estimate = solve(weight, iterations=200, start=estimate)
        scores[weight] = scan.psnr(estimate.image)
    best, counts = max(scores, key=scores.get), (10, 20, 40, 80, 160, 320)
    trace = Trace(f"weight {best:.2g}, {counts[-1]} iterations")
    for count in counts:
        seconds, estimate = timed(partial(solve, best, iterations=count))
        trace.points.append((setup + seconds, scan.psnr(estimate.image)))
    return trace


def timed(call: Callable[[], object]) -> tuple:
    """Return the seconds that a call takes, and its value."""
    start = time.perf_counter()
    value = call()
    return time.perf_counter() - start, value


METHODS: dict[str, Callable[[Scan], Trace]] = {
    "EP": ep,
    "SIRT": partial(builtin, "SIRT", 40, 5, {"MinConstraint": 0}),
    "CGLS": partial(builtin, "CGLS", 30, 1, {}),
    "svmbir": mbir,
    "TV": tv,
}
