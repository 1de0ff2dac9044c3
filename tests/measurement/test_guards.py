"""The limits that keep the corrections off data that do not need them."""

import numpy as np
import pytest

from astra_ep.measurement.bad_views import BadViews
from astra_ep.measurement.calibration.hardening import Hardening
from astra_ep.measurement.flaws import Fit, Rays
from astra_ep.measurement.sinogram import Sinogram
from astra_ep.operators import Identity


@pytest.mark.parametrize(("bend", "matters"), [(0.01, False), (0.02, False), (0.03, True)])
def test_hardening_counts_only_from_a_bend_that_no_prior_feigns(bend, matters):
    top = 7.0
    square = 2 * bend / (1 - bend) / top  # then f(top) = 2 (1 + bend) f(top / 2), for f = x + c x^2
    flaw = Hardening.of_curve(np.array([0, 1, square, 0]), top)
    assert flaw.bend == pytest.approx(bend) and flaw.matters(None) is matters


@pytest.mark.parametrize(("spoilt", "dropped"), [(1, 1), (9, 9), (10, 0), (18, 0)])
def test_fewer_than_a_quarter_of_the_views_may_be_dropped(spoilt, dropped):
    projected, weights = np.ones((2, 40, 32))
    target = np.random.default_rng(0).normal(projected, 0.01)
    target[: 2 * spoilt : 2] = 0
    sinogram = Sinogram(Identity(target.size), target.ravel(), weights.ravel(), weights.ravel())
    rays = Rays(target, weights)
    flaw = BadViews().learn(rays, Fit(projected, 0.01, 10, sinogram))
    unused = np.flatnonzero(~flaw.correct(rays).weights.any(1))
    assert unused.tolist() == list(range(0, 2 * dropped, 2))
