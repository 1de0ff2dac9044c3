"""Small problems for the tests of the engines and the loop."""

import numpy as np

from astra_ep import parallel_matrix
from astra_ep.phantoms import disc


def scan(fine, zoom, views, noise, arc=np.pi, seed=0):
    """Scan a finer picture, so that the data do not fit the pixels: sinogram, matrix, truth."""
    size = len(fine) // zoom
    angles = np.arange(views) * arc / views + 0.05
    clean = (parallel_matrix(len(fine), angles) @ fine.ravel()).reshape(views, size, zoom)
    clean = clean.mean(2) / zoom
    sinogram = clean + noise * clean.max() * np.random.default_rng(seed).normal(size=clean.shape)
    return (
        sinogram,
        parallel_matrix(size, angles),
        fine.reshape(size, zoom, size, zoom).mean((1, 3)),
    )


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def error(result, truth):
    return rms((result.mean - truth)[disc(len(truth))])
