"""3D data, slice by slice. ASTRA projects in 3D only on a GPU, so the data are analytic."""

import astra
import numpy as np
import pytest
from astra.log import AstraError

import astra_ep  # noqa: F401  (registers the algorithms)

pytestmark = pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")

ANGLES = np.linspace(0, np.pi, 12, endpoint=False)
PARALLEL = astra.create_proj_geom("parallel3d", 1, 2, 3, 28, ANGLES)
GRID = astra.create_vol_geom(16, 20, 3, -10, 10, -6, 10, -3, 3)
DISCS = {-2: (-4, 5), 0: (3, -1), 2: (4, 6)}  # z: the (x, y) of a disc of radius 3


@pytest.fixture(autouse=True)
def fresh():
    yield
    astra.clear()


def chords(proj_geom):
    """Return the length within the discs of each ray, by the definition of ASTRA's vectors."""
    ray, centre, u, v = astra.geom_2vec(proj_geom)["Vectors"].reshape(-1, 4, 3).swapaxes(0, 1)
    rows, _, columns = astra.geom_size(proj_geom)
    data = np.zeros(astra.geom_size(proj_geom))
    for row, view, column in np.ndindex(data.shape):
        point = centre[view] + (row - (rows - 1) / 2) * v[view]
        point += (column - (columns - 1) / 2) * u[view]
        if (z := round(point[2])) in DISCS:
            distance = np.linalg.norm(np.cross(point - [*DISCS[z], z], ray[view]))
            data[row, view, column] = 2 * np.sqrt(max(9 - distance**2, 0))
    return data


def create(proj_geom=PARALLEL, data=None, grid=GRID, **options):
    image, std = (astra.data3d.create("-vol", grid, 0) for _ in range(2))
    data = chords(proj_geom) if data is None else data
    config = astra.astra_dict("EP_DIFF") | {
        "ProjectionDataId": astra.data3d.create("-sino", proj_geom, data),
        "ReconstructionDataId": image,
        "option": options | {"StdDataId": std},
    }
    algorithm = astra.algorithm.create(config)
    return algorithm, astra.data3d.get_shared(image), astra.data3d.get_shared(std)


def upside_down():
    proj_geom = astra.geom_2vec(astra.create_proj_geom("parallel3d", 1, 2, 5, 28, ANGLES))
    proj_geom["Vectors"][:, 11] *= -1
    return astra.geom_postalignment(proj_geom, (1.4, 1))


@pytest.mark.parametrize("proj_geom", [PARALLEL, upside_down()])
def test_each_disc_appears_at_its_place(proj_geom):
    algorithm, image, std = create(proj_geom)
    astra.algorithm.run(algorithm, 10)
    y, x = np.mgrid[-5.5:10, -9.5:10]  # in 3D data every index grows with its coordinate
    for plane, place in zip(image, DISCS.values(), strict=True):
        assert plane.sum() == pytest.approx(9 * np.pi, rel=0.05)
        centroid = [np.average(axis, weights=plane) for axis in (x, y)]
        np.testing.assert_allclose(centroid, place, atol=0.2)
    results = astra.algorithm.get_plugin_object(algorithm).result
    np.testing.assert_allclose(std, [result.std for result in results], atol=1e-6)


def test_converged_slices_are_kept_as_they_are():
    algorithm, image, _ = create(Tolerance=0.05)
    astra.algorithm.run(algorithm, 0)
    results, first = list(astra.algorithm.get_plugin_object(algorithm).result), image.copy()
    astra.algorithm.run(algorithm, 5)
    assert all(result.converged for result in results) and np.array_equal(image, first)
    assert astra.algorithm.get_plugin_object(algorithm).result == results


def test_short_runs_add_up():
    (once, whole, _), (twice, parts, _) = create(), create()
    for algorithm, iterations in ((once, 4), (twice, 2), (twice, 2)):
        astra.algorithm.run(algorithm, iterations)
    assert whole.any() and np.array_equal(whole, parts)


def test_masked_and_lost_slices_do_not_stop_the_others():
    data, mask = chords(PARALLEL), np.ones((3, 16, 20))
    data[1], mask[0], mask[2, :, :5] = np.nan, 0, 0
    mask_id = astra.data3d.create("-vol", GRID, mask)
    algorithm, image, std = create(data=data, ReconstructionMaskId=mask_id)
    with pytest.warns(UserWarning, match="Slice 1 could not .* no usable ray"):
        astra.algorithm.run(algorithm, 5)
    assert not image[0].any() and np.isnan([image[1], std[1]]).all()
    assert image[2].sum() == pytest.approx(9 * np.pi, rel=0.1) and not std[2, :, :5].any()


def tilted():
    proj_geom = astra.geom_2vec(PARALLEL)
    proj_geom["Vectors"][:, 2] = 0.1
    return proj_geom


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"proj_geom": astra.create_proj_geom("cone", 1, 2, 3, 28, ANGLES, 90, 0)}, "Cone beam"),
        ({"proj_geom": tilted()}, "tilted"),
        ({"grid": astra.create_vol_geom(16, 20, 3)}, "row at its own height"),
        ({"MaxConstraint": np.ones((4, 4))}, r"bounds has shape \(4, 4\)"),
    ],
)
def test_what_cannot_be_sliced_is_refused(keywords, message):
    with pytest.raises(AstraError, match=f"Error: .*{message}"):
        create(data=1, **keywords)
