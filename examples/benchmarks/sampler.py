"""EP_DIFF beside CUQIpy's sampler on one small scan: time, error and coverage. Needs cuqipy.

    python -m examples.benchmarks.sampler

The sampler is UGLA, under a Laplace prior on differences. It is told the noise, and gets the
prior's scale that is best for the true image. The search for that is off the clock.
"""

import contextlib
import io
import time

import cuqi
import numpy as np

import astra_ep
from astra_ep import geometry

from .scans import Scan, simulated

SUBJECT, SIZE, VIEWS, NOISE = "coffee", 48, 16, 0.01
SCALES = 0.04, 0.08, 0.16, 0.32, 0.64
BURN_IN, TRIAL, LENGTHS = 30, 40, (50, 500)


def chain(scan: Scan, scale: float, length: int) -> np.ndarray:
    """Return (length, rows, columns) samples."""
    matrix = geometry.parallel_matrix(SIZE, scan.proj_geom["ProjectionAngles"])
    image = cuqi.geometry.Image2D((SIZE, SIZE))
    model = cuqi.model.LinearModel(
        lambda x: matrix @ x.ravel(),
        lambda y: (matrix.T @ y).reshape(SIZE, SIZE),
        range_geometry=matrix.shape[0],
        domain_geometry=image,
    )
    x = cuqi.distribution.LMRF(0, scale, geometry=image, name="x")
    y = cuqi.distribution.Gaussian(model @ x, (NOISE * scan.sinogram.max()) ** 2, name="y")
    sampler = cuqi.sampler.UGLA(cuqi.distribution.JointDistribution(x, y)(y=scan.sinogram.ravel()))
    np.random.seed(0)  # noqa: NPY002  (CUQIpy draws from the global generator)
    with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
        sampler.sample(BURN_IN + length)
    return sampler.get_samples().samples.T[BURN_IN:].reshape(length, SIZE, SIZE)


def row(name: str, scan: Scan, seconds: float, mean: np.ndarray, std: np.ndarray) -> str:
    inside = scan.truth > 0.02
    error, std = (mean - scan.truth)[inside], std[inside]
    covered, ratio = np.mean(abs(error) <= 1.96 * std), np.linalg.norm(std) / np.linalg.norm(error)
    return f"| {name} | {seconds:.2f} | {scan.psnr(mean):.1f} | {covered:.2f} | {ratio:.2f} |"


def main() -> None:
    scan = simulated(SUBJECT, SIZE, VIEWS, NOISE)
    matrix = geometry.parallel_matrix(SIZE, scan.proj_geom["ProjectionAngles"])
    print("| method | seconds | dB | coverage | std / error |\n|---|---|---|---|---|")
    for _ in range(2):  # the first loads the kernels
        began = time.perf_counter()
        result = astra_ep.reconstruct(scan.sinogram, matrix, shape=(SIZE, SIZE))
    print(row("EP_DIFF", scan, time.perf_counter() - began, result.mean, result.std))
    scale = max(SCALES, key=lambda each: scan.psnr(chain(scan, each, TRIAL).mean(0)))
    for length in LENGTHS:
        began = time.perf_counter()
        samples = chain(scan, scale, length)
        name = f"UGLA, scale {scale}, {length} samples"
        print(row(name, scan, time.perf_counter() - began, samples.mean(0), samples.std(0)))


if __name__ == "__main__":
    main()
