"""Projectors in 3D, against a plain Joseph's method, analytic balls and ASTRA's own in 2D."""

from dataclasses import replace

import astra
import numpy as np
import pytest
from astra_tools import project
from hypothesis import given, settings
from hypothesis import strategies as st
from volume_tools import ball, ball_chords, grid, joseph, parallel, turned

from astra_ep.geometry import operator_for
from astra_ep.geometry.volumes import VolumeOperator
from astra_ep.operators import Grid
from astra_ep.operators.joseph import RayDriven
from astra_ep.operators.upright_cone import UprightCone

QUARTER = np.pi / 2
CONE = astra.create_proj_geom("cone", 1.7, 1.9, 30, 36, np.arange(7.0), 50, 60)
TURNS = [(0, 0, 0), (QUARTER, 0, 0), (0, QUARTER, 0), (np.pi, 0, 0), (0.4, 0.2, 0), (1, -2, 0.5)]


@st.composite
def scans(draw):
    """A parallel or a cone beam of any attitude, on any grid."""
    size = st.sampled_from([0.5, 1, 1, 1.7, 3])
    shape = draw(st.integers(1, 19)), draw(st.integers(1, 11)), draw(st.integers(1, 19))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    detector = draw(size), draw(size), draw(st.integers(1, 9)), draw(st.integers(1, 21))
    angles = rng.uniform(0, 7, draw(st.integers(1, 19)))
    distances = draw(st.sampled_from([(), (), (90, 0), (120, 100)]))
    views = astra.create_proj_geom(
        "cone" if distances else "parallel3d", *detector, angles, *distances
    )
    views = astra.geom_postalignment(views, tuple(rng.normal(size=2)))
    if distances and draw(st.booleans()):  # a helix
        views["Vectors"][:, [2, 5]] += angles[:, None] - 3
    views = turned(views, draw(st.sampled_from(TURNS)))
    if draw(st.booleans()):  # a detector whose rows run along the axis
        views["Vectors"] = views["Vectors"].reshape(-1, 4, 3)[:, [0, 1, 3, 2]].reshape(-1, 12)
    return views, shape, (draw(size), draw(size), draw(size)), tuple(rng.normal(size=3)), rng


@settings(max_examples=150)
@given(scans())
def test_any_beam_is_josephs_and_has_its_exact_adjoint(scan):
    views, shape, voxel, centre, rng = scan
    operator, volume = operator_for(views, grid(shape, voxel, centre)), rng.random(shape)
    expected, weights = joseph(volume, views, voxel, centre), rng.random(operator.data_shape)
    # Rows snap to slices within 0.01, and an upright cone's rays through a voxel count as parallel.
    # That matters more in a voxel that is broader than it is high.
    slack = 0.04 * min(max(voxel) / min(voxel), 3) if views["type"] == "cone_vec" else 0.02
    np.testing.assert_allclose(operator.forward(volume), expected, slack, slack * max(voxel))
    back = np.vdot(operator.adjoint(weights), volume)
    assert back == pytest.approx(np.vdot(operator.forward(volume), weights), rel=1e-4, abs=1e-6)
    for _ in range(2):
        unit = np.eye(1, volume.size, rng.integers(volume.size))[0]
        squares = np.vdot(operator.forward(unit) ** 2, weights)
        assert operator.gram_diagonal(weights.ravel()) @ unit == pytest.approx(
            squares, rel=1e-3, abs=1e-6
        )


@settings(max_examples=25)
@given(scans(), st.integers(1, 2))
def test_a_rows_reach_holds_all_the_slices_that_it_sees(scan, rays):
    views, shape, voxel, centre, _ = scan
    views = replace(operator_for(views, grid(shape, voxel, centre)).views, rays_a_side=rays)
    operator = VolumeOperator(views, threads=1)
    for row, (first, last) in enumerate(views.row_reach()):
        rays = np.zeros(views.data_shape)
        rays[row] = 1
        seen = np.flatnonzero(operator.adjoint(rays).max((1, 2)) > 1e-4)
        assert ((first <= seen) & (seen < last)).all()


@pytest.mark.parametrize("turn", TURNS)
@pytest.mark.parametrize("views", [parallel((20, 24, 26), 5), CONE], ids=["parallel", "cone"])
def test_a_ball_casts_its_chords(views, turn):
    views, voxel = turned(views, turn), (1.2, 0.9, 0.8)
    found = operator_for(views, grid((18, 24, 28), voxel)).forward(
        ball((18, 24, 28), (2, -3, 1), 6, voxel)
    )
    expected = ball_chords(views, (2, -3, 1), 6)
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)


def test_sharpened_slices_keep_a_parabola_between_them_and_an_exact_adjoint():
    shape, rng = (12, 6, 6), np.random.default_rng(0)
    views = operator_for(parallel(shape, 1, 0.25, 24), grid(shape)).views
    operator, heights = VolumeOperator(replace(views, sharp=True)), np.arange(12) - 5.5
    volume, weights = np.broadcast_to(heights[:, None, None] ** 2, shape), rng.random((24, 1, 6))
    seen = operator.forward(volume)[:, 0, 3] / operator.forward(np.ones(shape))[:, 0, 3]
    assert np.mean(seen - ((np.arange(24) - 11.5) / 4) ** 2) == pytest.approx(0, abs=0.01)
    volume = rng.random(shape)
    back = np.vdot(operator.adjoint(weights), volume)
    assert back == pytest.approx(np.vdot(operator.forward(volume), weights), rel=1e-5)


def test_each_slice_is_projected_as_astra_projects_it_upside_down():
    volume, views = np.random.default_rng(0).random((3, 20, 28)), parallel((3, 20, 28))
    flat = astra.create_proj_geom("parallel", 1, 28, views["ProjectionAngles"])
    projector = astra.create_projector("linear", flat, astra.create_vol_geom(20, 28))
    expected = [project(plane[::-1].copy(), projector) for plane in volume]
    np.testing.assert_allclose(
        operator_for(views, grid(volume.shape)).forward(volume), expected, atol=2e-3
    )


def test_the_middle_of_a_cone_is_astras_fan():
    plane = ball((1, 30, 34), (3, -4, 0), 9)[0]
    fan = astra.create_proj_geom("fanflat", 1.7, 36, CONE["ProjectionAngles"], 50, 60)
    expected = project(
        plane[::-1].copy(),
        astra.create_projector("line_fanflat", fan, astra.create_vol_geom(30, 34)),
    )
    found = operator_for(CONE | {"DetectorRowCount": 1}, grid((1, 30, 34))).forward(plane[None])[0]
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.parametrize("height", [0.5, 1.9, 3.5, 9, -2])
def test_the_upright_cones_kernels_agree_with_the_general_ones(height):
    rows, rng = int(110 / abs(height)), np.random.default_rng(0)
    views = astra.geom_2vec(CONE | {"DetectorRowCount": rows, "DetectorSpacingY": height})
    fast, volume = operator_for(views, grid((41, 22, 19))), rng.random((41, 22, 19))
    general = RayDriven(fast.views)
    assert isinstance(fast._kernels, UprightCone)
    for method, given_ in (("forward", volume), ("adjoint", rng.random(fast.data_shape))):
        found, expected = (getattr(each, method)(given_).ravel() for each in (fast, general))
        assert np.linalg.norm(found - expected) < 0.015 * np.linalg.norm(expected)


@pytest.mark.parametrize("turn", TURNS[::4])
def test_supersampling_averages_a_finer_detector(turn):
    volume = np.random.default_rng(0).random((6, 9, 10))
    coarse, fine = (
        turned(
            astra.create_proj_geom("parallel3d", 2 / k, 1.5 / k, 4 * k, 6 * k, np.arange(5) / 2),
            turn,
        )
        for k in (1, 3)
    )
    operator = VolumeOperator(
        replace(operator_for(coarse, grid(volume.shape)).views, rays_a_side=3)
    )
    expected = joseph(volume, fine).reshape(4, 3, 5, 6, 3).mean((1, 4))
    np.testing.assert_allclose(operator.forward(volume), expected, atol=1e-3)
    assert np.vdot(operator.adjoint(expected), volume) == pytest.approx(
        np.vdot(expected, expected), rel=1e-4
    )


@pytest.mark.parametrize("turn", TURNS[::4])
@pytest.mark.parametrize("views", [parallel((30, 33, 36), 7), CONE], ids=["parallel", "cone"])
def test_threads_change_no_bit_and_flat_arrays_stay_flat(views, turn):
    volume, views = (
        np.random.default_rng(0).random((40, 33, 35)),
        turned(views, turn),
    )
    one, three = (operator_for(views, grid(volume.shape), threads=count) for count in (1, 3))
    data = one.forward(volume)
    assert data.shape == (30, 7, 36) and np.array_equal(three.forward(volume.ravel()), data.ravel())
    assert np.array_equal(three.adjoint(data), one.adjoint(data))


def flattened():
    views = astra.geom_2vec(parallel((2, 4, 4)))
    views["Vectors"][3, :3] = views["Vectors"][3, 6:9]
    return views


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((flattened(), grid((2, 4, 4))), "in view 3 the rays run along the detector"),
        ((flattened() | {"type": "cyl_cone_vec"}, grid((2, 4, 4))), "cyl_cone_vec"),
        (
            (parallel((2, 4, 4)) | {"ProjectionAngles": np.array([np.nan])}, grid((2, 4, 4))),
            "finite",
        ),
        ((parallel((2, 4, 4)), grid((2, 4, 4), (1, -1, 1))), "window"),
        ((parallel((2, 4, 4)), grid((2, 4, 4)), "strip"), "kernel"),
    ],
)
def test_an_unusable_geometry_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        operator_for(*arguments)


def test_an_array_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"y: expected .* \(2, 10, 4\).* \(10, 2, 4\)"):
        operator_for(parallel((2, 4, 4)), grid((2, 4, 4))).adjoint(np.zeros((10, 2, 4)))


@pytest.mark.parametrize("kind", ["parallel3d", "cone"])
def test_a_halved_operator_gives_the_sums_of_four_rays(kind):
    shape, distances = (13, 20, 21), (50, 20) * (kind == "cone")
    views = astra.create_proj_geom(kind, 1.2, 1.1, 15, 25, np.arange(5) + 0.2, *distances)
    operator, lattice = operator_for(views, grid(shape)), Grid(np.ones(shape, bool))
    z, y, x = np.indices(shape)
    smooth = np.exp(-((z - 5) ** 2 + (y - 8) ** 2 + (x - 12) ** 2) / 14).ravel()
    _, members = lattice.coarser()
    coarse, groups = operator.restricted(lattice.pixels).binned(members)
    sums = np.bincount(groups + 1, operator.forward(smooth))[1:]
    found = coarse.forward(np.where(members < 0, 0, smooth[members]).mean(1))
    assert np.linalg.norm(found - sums) < 0.08 * np.linalg.norm(sums)


@given(st.integers(0, 2**16), st.floats(0.02, 0.9))
def test_a_cone_within_a_mask_spares_nothing_that_is_inside(seed, share):
    shape, rng = (3, 9, 37), np.random.default_rng(seed)
    views = astra.create_proj_geom("cone", 2, 2, 6, 44, np.arange(5) * 1.2, 90, 90)
    operator, mask = operator_for(views, grid(shape)), rng.random(shape) < share
    data = rng.random(operator.data_shape)
    inside = operator.restricted(np.flatnonzero(mask)).adjoint(data)
    assert np.array_equal(inside, operator.adjoint(data)[mask])
