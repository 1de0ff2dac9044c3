"""FBP and FDK, on line integrals of balls that are known in closed form."""

import astra
import numpy as np
import pytest
from astra_tools import project
from volume_tools import ball, ball_chords, grid, turned

from astra_ep import parallel_matrix
from astra_ep.geometry import operator_for
from astra_ep.operators import StoredOperator
from astra_ep.operators.orbit import density

SHAPE, VOXEL = (20, 44, 44), (0.5, 0.5, 0.5)
BALLS = ((3, -4, 0.5), 4.0), ((-5, 4, -0.5), 3.0)


def angles(degrees, count=120):
    return 0.4 + np.radians(np.arange(count) * degrees / count)


def cone(theta, columns=60):
    return astra.create_proj_geom("cone", 0.9, 0.8, 30, columns, theta, 50, 40)


def stack(theta, columns=50):
    return astra.create_proj_geom("parallel3d", 0.5, 0.5, 20, columns, theta)


def exchanged(views):
    """The same detector, with its rows along the axis."""
    vectors = astra.geom_2vec(views)["Vectors"].reshape(-1, 4, 3)[:, [0, 1, 3, 2]].reshape(-1, 12)
    sizes = views["DetectorColCount"], views["DetectorRowCount"]
    return astra.create_proj_geom("cone_vec", *sizes, vectors)


BEAMS = {
    "half a turn": stack(angles(180)),
    "both ends of it": stack(np.linspace(0, np.pi, 101)),
    "three quarters": stack(angles(270)),
    "golden steps": stack(np.arange(150) * np.pi * 0.618034),
    "offset, parallel": astra.geom_postalignment(stack(angles(360), 30), (9, 0)),
    "a whole turn": cone(angles(360)),
    "short scan": cone(angles(220)),
    "short scan, backwards": cone(angles(-220)),
    "offset detector": astra.geom_postalignment(cone(angles(360), 36), (-11, 0)),
    "rows along the axis": exchanged(cone(angles(360))),
    "upside down": turned(cone(angles(220)), (np.pi, 0, 0)),
}


@pytest.mark.parametrize("views", BEAMS.values(), ids=BEAMS)
def test_balls_come_back(views):
    data = sum(ball_chords(views, *each) for each in BALLS)
    truth = sum(ball(SHAPE, *each, VOXEL) for each in BALLS)
    found = operator_for(views, grid(SHAPE, VOXEL)).inverse(data)
    for centre, radius in BALLS:
        assert found[ball(SHAPE, centre, radius - 1, VOXEL) == 1].mean() == pytest.approx(
            1, abs=0.02
        )
    assert np.linalg.norm(found - truth) < 0.2 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    "views",
    [
        astra.create_proj_geom("parallel", 0.5, 50, angles(180)),
        astra.create_proj_geom("fanflat", 1.0, 60, angles(360, 240), 30, 30),
        astra.create_proj_geom("fanflat", 1.0, 60, angles(235), 30, 30),
    ],
)
def test_a_slice_comes_back_from_astras_projections(views):
    truth, plane = sum(ball(SHAPE, *each, VOXEL) for each in BALLS)[10], (44, 44, -11, 11, -11, 11)
    kernel = "strip" if views["type"] == "parallel" else "strip_fanflat"
    data = project(truth, astra.create_projector(kernel, views, astra.create_vol_geom(*plane)))
    found = operator_for(views, astra.create_vol_geom(*plane)).inverse(data)
    assert found.sum() == pytest.approx(truth.sum(), rel=0.03)
    assert np.linalg.norm(found - truth) < 0.12 * np.linalg.norm(truth)


def test_without_an_orbit_there_is_no_inverse():
    helix = astra.geom_2vec(cone(angles(720)))
    helix["Vectors"][:, [2, 5]] += np.linspace(-9, 9, 120)[:, None]
    bare = StoredOperator.from_matrix(parallel_matrix(8, angles(180)), (8, 8))
    for operator in (operator_for(helix, grid(SHAPE)), bare):
        assert operator.inverse(np.ones(operator.data_shape)) is None
        assert not density(operator.views)


@pytest.mark.parametrize(
    ("theta", "dense"),
    [(angles(180), True), (angles(120), False), (angles(180, 40), False), (angles(360, 80), False)],
)
def test_only_many_directions_without_a_gap_are_dense(theta, dense):
    assert (density(operator_for(stack(theta), grid(SHAPE)).views) > 0) == dense
