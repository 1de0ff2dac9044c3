"""The detail that exact data add to an image stays within its error bars."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from core_tools import rms, started
from scipy import ndimage

from astra_ep import parallel_matrix
from astra_ep.ep.defaults.detail import restored
from astra_ep.gaussians import Marginal


@pytest.mark.parametrize(("error_bars", "kept"), [(1, True), (1.8, True), (2.2, False), (9, False)])
def test_detail_is_kept_up_to_two_error_bars(error_bars, kept):
    matrix = parallel_matrix(32, np.arange(12) * np.pi / 12 + 0.05)
    patch = np.pad(np.ones((12, 12)), 10).ravel()
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(32, 32)), 1).ravel()
    smooth = 1 + patch
    data = matrix @ (smooth + 0.3 * patch * texture)
    state = started(data.reshape(12, 32), matrix, mask=np.ones((32, 32)), warn=lambda _: None)

    def refined(variance):
        belief = Marginal(smooth, variance)
        last = SimpleNamespace(estimate=belief, spread=belief, projected=matrix @ smooth)
        return restored(replace(state, last=last))

    # The detail follows the pattern of the variances, whatever their scale.
    pattern = patch + 1e-4
    change = rms(refined(pattern).mean - smooth)
    found = refined(pattern / pattern.mean() * (change / error_bars) ** 2)
    assert (found is not None) is kept
    if kept:
        assert rms(matrix @ found.mean - data) < 0.04 * rms(matrix @ smooth - data)
