"""The methods that are compared on volumes. The rivals get the setting that suits the truth."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

import astra_ep

from .methods import timed
from .volume_scans import VolumeScan


class Outcome(NamedTuple):
    """A volume, and the seconds that one run took with the setting that gave it."""

    seconds: float
    volume: np.ndarray
    std: np.ndarray | None = None


def ep(scan: VolumeScan, **options: object) -> Outcome:
    """Run EP_DIFF, with error bars."""
    call = partial(astra_ep.reconstruct, scan.data, scan.operator(), mask=scan.mask, **options)
    seconds, result = timed(call)
    return Outcome(seconds, result.mean, result.std)


def best(scan: VolumeScan, solve: Callable[[float], np.ndarray], settings: Iterable) -> Outcome:
    """Try the settings in order until the score falls."""
    found = None
    for setting in settings:
        outcome = Outcome(*timed(partial(solve, setting)))
        if found and scan.psnr(outcome.volume) < scan.psnr(found.volume):
            break
        found = outcome
    return found


def mbir(scan: VolumeScan) -> Outcome:
    """Run svmbir with the best `snr_db` in steps of 5, and its matrix already cached."""
    import svmbir

    problem = scan.data.transpose(1, 0, 2), scan.proj_geom["ProjectionAngles"]
    with tempfile.TemporaryDirectory() as cache:

        def solve(snr_db: float, **keywords: int) -> np.ndarray:
            volume = svmbir.recon(
                *problem, snr_db=snr_db, verbose=0, svmbir_lib_path=cache, **keywords
            )
            return volume.transpose(0, 2, 1)[:, ::-1]

        solve(20, max_iterations=1)
        return best(scan, solve, range(20, 70, 5))


def cone_mbir(scan: VolumeScan) -> Outcome:
    """Run mbirjax with the best `snr_db` in steps of 5, non-negative, and already compiled."""
    os.environ.setdefault("MBIRJAX_NUM_CPU_DEVICES", "1")  # whose threads use all cores
    import mbirjax

    data, source = scan.data.transpose(1, 0, 2), scan.proj_geom["DistanceOriginSource"]
    span = source + scan.proj_geom["DistanceOriginDetector"]
    angles = np.float32(scan.proj_geom["ProjectionAngles"])
    model = mbirjax.ConeBeamModel(data.shape, angles, span, source)
    pitch, (slices, *plane) = float(scan.proj_geom["DetectorSpacingX"]), scan.truth.shape
    model.set_params(delta_det_channel=pitch, delta_det_row=pitch, verbose=0)
    model.set_params(delta_voxel=1.0, recon_shape=(*plane, slices), positivity_flag=True)
    with tempfile.TemporaryDirectory() as folder:

        def solve(snr_db: float, **keywords: int) -> np.ndarray:
            model.set_params(snr_db=snr_db)
            quiet = {"print_logs": False, "logfile_path": f"{folder}/log"}
            return np.transpose(model.recon(data, **quiet, **keywords)[0], (2, 0, 1))[:, ::-1]

        solve(25, max_iterations=5)
        return best(scan, solve, range(25, 70, 5))


def tv(scan: VolumeScan, noise: float) -> Outcome:
    """Run isotropic 3D TV with the best weight in steps of 1.6. Each starts from the last."""
    solver = TotalVariation(scan)
    heaviest = 2 * max(noise, 0.002) * scan.data.max() * np.sqrt(scan.data.shape[1])
    solver.solve(heaviest)
    return best(scan, solver.solve, heaviest / 1.6 ** np.arange(1, 14))


class TotalVariation:
    """The steps of `astra_ep.baselines.isotropic_tv`, for a volume and with no stored matrix."""

    def __init__(self, scan: VolumeScan) -> None:
        self._scan, self._operator = scan, scan.operator()
        self._lengths = self._operator.forward(scan.mask).clip(1)
        self._coverage = self._operator.adjoint(np.ones_like(scan.data))
        shapes = scan.truth.shape, scan.data.shape, (3, *scan.truth.shape)
        self._state = [np.zeros(shape, np.float32) for shape in shapes]

    def solve(self, weight: float, iterations: int = 150) -> np.ndarray:
        """Minimise ``|A x - p|^2 / 2 + weight * TV(x)`` over non-negative x."""
        (x, rays, edges), usual = self._state, float(self._coverage[self._scan.mask].mean())
        balance, weight = 15 / usual, float(weight)
        steps = self._scan.mask / (balance * (self._coverage + usual))
        ray_steps = balance / self._lengths
        for _ in range(iterations):
            new = (x - steps * (self._operator.adjoint(rays) - _divergence(edges))).clip(0)
            ahead = 2 * new - x
            pulled = rays + ray_steps * (self._operator.forward(ahead) - self._scan.data)
            sloped = edges + balance * usual / 12 * _gradient(ahead)
            sloped /= np.sqrt(np.einsum("k...,k...", sloped, sloped)).clip(1)
            targets = new, pulled / (1 + ray_steps * weight), sloped
            for variable, target in zip(self._state, targets, strict=True):
                variable += 1.9 * (target - variable)
        return new


def _gradient(volume: np.ndarray) -> np.ndarray:
    out = np.zeros((3, *volume.shape), np.float32)
    for axis, part in enumerate(out):
        part.swapaxes(0, axis)[:-1] = np.diff(volume.swapaxes(0, axis), axis=0)
    return out


def _divergence(field: np.ndarray) -> np.ndarray:
    out = field.sum(0)
    for axis, part in enumerate(field):
        out.swapaxes(0, axis)[1:] -= part.swapaxes(0, axis)[:-1]
    return out
