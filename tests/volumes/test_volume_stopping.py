"""A volume settles by the voxels that the data show, and by their own error bars."""

import astra
import numpy as np
import pytest
from volume_tools import blobs, grid, scanned

import astra_ep
from astra_ep.geometry import operator_for
from astra_ep.phantoms import disc

pytestmark = pytest.mark.filterwarnings("ignore:.*field of view")


def test_an_object_wider_than_the_detector_settles_within_the_field_of_view():
    angles = np.linspace(0, np.pi, 30, endpoint=False)
    views = astra.create_proj_geom("parallel3d", 1, 1, 6, 32, angles)
    truth = (0.5 + blobs((6, 56, 56))) * disc(56)
    data, _ = scanned(truth, views)
    images = []
    result = astra_ep.reconstruct(
        data + 8,  # a haze, which only the padding can explain
        operator_for(views, grid(truth.shape)),
        callback=lambda _, mean: images.append(mean),
        max_iterations=60,
    )
    inside = np.pad(disc(28), 14) > 0
    moved = np.linalg.norm((images[-1] - images[-2])[:, inside])
    assert result.converged and result.iterations < 20
    assert moved < 0.15 * 0.8 * np.linalg.norm(result.std[:, inside])  # tolerance times step
