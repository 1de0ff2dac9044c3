"""Each algorithm is the best one for the objects that it is named after."""

import numpy as np
import pytest
import volume_tools
from flaw_tools import decibels, flat_operator, noisy, run
from scipy import ndimage
from scipy.optimize import nnls
from volume_tools import blobs, parallel

from astra_ep.ep.defaults import make_solver
from astra_ep.measurement.consistency import Jumps
from astra_ep.phantoms import disc

OPERATOR = flat_operator(np.arange(9) * np.pi / 9 + 0.1)
INSIDE = np.pad(disc(44), 2)


def scanned(truth, share=0.008):
    clean = OPERATOR.forward(truth).reshape(9, 48)
    return noisy(clean, share * clean.max()), share * clean.max()


def test_points_are_not_taken_for_noise():
    rng = np.random.default_rng(5)
    truth = INSIDE * (rng.random((48, 48)) < 0.02) * rng.uniform(0.4, 1, (48, 48))
    data, noise = scanned(truth)
    general, sparse = (run(data, OPERATOR, algorithm=name)[0] for name in ("EP_DIFF", "EP_SPARSE"))
    plain = nnls(OPERATOR.matrix().toarray(), data.ravel(), maxiter=10**5)[0]
    rival = -10 * np.log10(np.mean((plain - truth.ravel()) ** 2))
    assert general.parameters["noise_std"] < 2 * noise
    assert decibels(sparse, truth) > rival - 1 and decibels(general, truth) > rival - 2


def test_the_views_moments_show_the_noise_and_not_the_object():
    data = OPERATOR.forward(INSIDE * np.random.default_rng(0).random((48, 48)) ** 8)
    sinogram = make_solver(data, OPERATOR).model.measurement.sinogram
    jumps, noise = Jumps.of(sinogram.weights, sinogram), np.random.default_rng(1).normal
    shown = [jumps.noise_in(noise(0, 0.3, data.size)) ** 2 for _ in range(40)]
    assert np.mean(shown) ** 0.5 == pytest.approx(0.3, rel=0.1)
    assert jumps.noise_in(data) < 0.5 * np.diff(data).std()


def test_discrete_objects_get_fewer_wrong_labels_and_unbiased_levels():
    wrong, tops = np.zeros(2), []
    for seed in range(4):
        field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(48, 48)), 2.2)
        truth = INSIDE & (field > -0.02)
        data = scanned(1.0 * truth, 0.012)[0]
        binary = run(data, OPERATOR, algorithm="EP_BIN")[0]
        grey = run(data, OPERATOR, pair_prior="adaptive")[0]
        wrong += [np.sum(binary.labels != truth), np.sum((grey.mean > 0.5) != truth)]
        tops.append(binary.parameters["grey_levels"][1])
    assert wrong[0] < 0.8 * wrong[1] and np.mean(tops) == pytest.approx(1, abs=0.015)


def test_grey_levels_go_on_to_flat_regions_if_no_voxel_is_half_full():
    truth = blobs((12, 40, 40), size=2) > 0.5
    data, operator = volume_tools.scanned(1.0 * truth, parallel(truth.shape, 8), 0.2)
    flat, smooth = (
        run(data, operator, algorithm="EP_BIN", pair_prior=each)[0] for each in (None, "adaptive")
    )
    assert np.sum(flat.labels != truth) < 0.6 * np.sum(smooth.labels != truth)
