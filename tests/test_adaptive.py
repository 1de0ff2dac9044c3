"""The parts of the adaptive prior."""

import numpy as np
from scipy import ndimage

from astra_ep.gaussians import Marginal
from astra_ep.grid import Grid
from astra_ep.kernels.convolution import convolve
from astra_ep.priors import cells
from astra_ep.priors.base import Scales, Scene
from astra_ep.runtime.threads import ThreadPool


def test_convolution_matches_scipy():
    rng = np.random.default_rng(0)
    source = rng.normal(size=(5, 70, 3)).astype(np.float32)
    taps, bias = rng.normal(size=(3, 3, 3, 8)).astype(np.float32), np.arange(8, dtype=np.float32)
    out, spaced = np.empty((5, 70, 8), np.float32), np.zeros((5, 5, 3, 8))
    convolve(source, taps, bias, 2, 0, 5, out)
    spaced[::2, ::2] = taps
    for k in range(8):
        expected = ndimage.correlate(source, spaced[..., k], mode="constant")[..., 1] + bias[k]
        np.testing.assert_allclose(out[..., k], expected, atol=1e-4)


def test_any_controls_give_a_proper_prior_on_a_ragged_mask():
    rng = np.random.default_rng(0)
    grid = Grid(rng.random((12, 15)) < 0.8)
    edges = Marginal(grid.differences(rng.normal(size=grid.size)), 0.01 * grid.has_edge)
    scene = Scene(
        grid, edges, None, np.zeros(grid.size), 20, 50, Scales(1, 0.1, 0.01), ThreadPool(1)
    )
    controls = rng.uniform(-6, 6, (cells.CONTROLS, 12, 15)).astype(np.float32)
    weights = cells.to_edges(grid, cells.cell_weights(controls, cells.survey(scene).basis))
    r = grid.difference_matrix().toarray()
    assert weights.min() < 0
    assert np.linalg.eigvalsh(r.T @ (weights.reshape(-1, 1) * r))[0] > -1e-9
