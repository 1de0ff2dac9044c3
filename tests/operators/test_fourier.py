"""The Fourier projectors against ASTRA's own, and what every operator of a beam must do."""

import pickle

import astra
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from volume_tools import cone, grid, joseph, parallel

from astra_ep.geometry import operator_for
from astra_ep.geometry.projector import Projector
from astra_ep.geometry.views import Views
from astra_ep.measurement.directions import Translations
from astra_ep.operators import Grid, StoredOperator
from astra_ep.operators.fourier import FourierStack
from astra_ep.operators.projection import Projection, kernels_for
from astra_ep.runtime.threads import ThreadPool

GRID = astra.create_vol_geom(60, 72, -17, 19, -16, 14)  # off centre, with pixels of a half
ANGLES = 0.3 + np.arange(23) * 0.27
PARALLEL = astra.geom_postalignment(astra.create_proj_geom("parallel", 0.6, 70, ANGLES), 3.3)
FAN = astra.create_proj_geom("fanflat", 0.9, 90, ANGLES, 70, 50)
IMAGE = ndimage.gaussian_filter(np.pad(np.random.default_rng(0).random((50, 62)) ** 4, 5), 0.8)


def distance(found, expected):
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) / np.linalg.norm(expected)


def test_slices_that_are_all_alike_give_what_each_would():
    shape = (3, 192, 192)
    stack = kernels_for(Views.create(parallel(shape, 900), grid(shape)))
    assert isinstance(stack, FourierStack)
    for apply, own in ((stack.forward, shape), (stack.adjoint, stack.data_shape)):
        alike = np.float32(np.random.default_rng(0).random(own[1:]))[None].repeat(3, 0)
        apart = apply(alike * np.float32([1, 1, 2])[:, None, None]).reshape(3, -1)
        np.testing.assert_allclose(apply(alike).reshape(3, -1) * [[1], [1], [2]], apart, 1e-6)


def of_slice(views, kernel, rays=1):
    projector = Projector.create(views, GRID, kernel).supersampled(rays)
    return Projection(Views.of_slice(projector), ndim=2), projector


@pytest.mark.parametrize(
    ("views", "kernel", "rays", "slack"),
    [
        (PARALLEL, "linear", 1, 1e-4),
        (PARALLEL, "strip", 1, 2e-3),
        (PARALLEL, "line", 1, 8e-3),
        (PARALLEL, "line", 3, 3e-3),
        (PARALLEL, "distance_driven", 1, 2e-3),
        (FAN, "line_fanflat", 1, 0.015),
        (FAN, "strip_fanflat", 1, 0.01),
    ],
)
def test_a_slice_without_a_matrix_is_projected_as_astra_does(views, kernel, rays, slack):
    operator, projector = of_slice(views, kernel, rays)
    assert distance(operator.forward(IMAGE), projector.forward(IMAGE)) < slack
    stored = operator_for(views, GRID, kernel)
    weights = np.linspace(1, 3, operator.ray_count)
    found, expected = (each.gram_diagonal(weights).mean() for each in (operator, stored))
    assert rays > 1 or found == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("height", [1, 0.7])
def test_a_wide_stack_from_many_views_is_josephs(height, monkeypatch):
    monkeypatch.setattr("astra_ep.operators.projection.LEAST_FOURIER", 0)
    monkeypatch.setattr("astra_ep.operators.projection._TRANSFORM", -1e9)
    volume = np.array([IMAGE, 0 * IMAGE, IMAGE[::-1]])
    views = parallel(volume.shape, 40, height, rows=4 if height < 1 else 3)
    operator = operator_for(views, grid(volume.shape))
    assert isinstance(kernels_for(operator.views), FourierStack)
    assert distance(operator.forward(volume), joseph(volume, views)) < 2e-3


@settings(max_examples=25)
@given(
    st.tuples(st.integers(1, 20), st.integers(1, 20)),
    st.integers(1, 9),
    st.integers(1, 30),
    st.sampled_from([0.4, 1, 2.5]),
    st.sampled_from(["strip", "line", "line_fanflat", "strip_fanflat"]),
)
def test_any_slice_has_its_exact_adjoint_and_normal(shape, views, columns, pitch, kernel):
    rng = np.random.default_rng(0)
    kind = ("fanflat", 60, 20) if "fan" in kernel else ("parallel",)
    geometry = astra.create_proj_geom(kind[0], pitch, columns, rng.uniform(0, 7, views), *kind[1:])
    projector = Projector.create(geometry, astra.create_vol_geom(*shape), kernel)
    operator = Projection(Views.of_slice(projector), ndim=2)
    x, y = rng.random(operator.pixel_count), rng.random(operator.ray_count)
    projected = operator.forward(x)
    assert operator.adjoint(y) @ x == pytest.approx(projected @ y, rel=1e-3, abs=1e-4)
    assert operator.normal(x, y) @ x == pytest.approx(projected**2 @ y, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(("views", "kernel"), [(PARALLEL, "strip"), (FAN, "line_fanflat")])
def test_neither_threads_nor_pickling_change_a_bit(views, kernel):
    operator, found = of_slice(views, kernel)[0], []
    for threads in (1, 3):
        with ThreadPool(threads).active():
            found.append(operator.normal(IMAGE))
        operator = pickle.loads(pickle.dumps(operator))
    assert np.array_equal(*found)


def test_only_a_wide_slice_from_many_views_goes_without_a_matrix():
    def kind(size, views):
        geometry = astra.create_proj_geom("parallel", 1, size, np.arange(views) * np.pi / views)
        return type(operator_for(geometry, astra.create_vol_geom(size, size)))

    assert kind(40, 200) is kind(200, 5) is StoredOperator and kind(512, 400) is Projection


@pytest.mark.parametrize("beam", ["fan", "parallel", "cone"])
def test_the_geometry_moves_a_shadow_as_the_projections_do(beam):
    shape = 20, 30, 30
    views = {"parallel": parallel(shape), "cone": cone(shape), "fan": FAN}[beam]
    operator = operator_for(views, GRID if beam == "fan" else grid(shape))
    voxels = Grid(np.ones(operator.image_shape))
    known, blind = (operator.restricted(voxels.pixels) for _ in range(2))
    blind.views = None
    found, expected = (Translations(each, voxels).shifts for each in (known, blind))
    np.testing.assert_allclose(found, expected, atol=0.04)
