"""Small problems for the tests of the engines and the loop."""

import numpy as np

from astra_ep import parallel_matrix
from astra_ep.ep.defaults import make_solver
from astra_ep.operators import StoredOperator
from astra_ep.options import Options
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


def solver(sinogram, matrix, algorithm="EP_DIFF", warn=None, **keywords):
    """Return the solver of a square image."""
    shape = (round(matrix.shape[1] ** 0.5),) * 2
    operator = StoredOperator.from_matrix(matrix, shape, sinogram.shape)
    return make_solver(sinogram, operator, algorithm, Options(**keywords), warn)


def started(*arguments, **keywords):
    """Return the state before the first iteration."""
    model = solver(*arguments, **keywords).model
    return model.start(model)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def error(result, truth):
    return rms((result.mean - truth)[disc(len(truth))])
