"""3D data in the plugin. ASTRA projects in 3D only on a GPU, so the data are analytic."""

import gc
import tracemalloc
import warnings

import astra
import numpy as np
import pytest
from astra.log import AstraError
from astra_tools import project

import astra_ep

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
    again = astra.algorithm.get_plugin_object(algorithm).result
    assert [each.iterations for each in again] == [each.iterations for each in results]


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


def test_an_edited_slice_starts_afresh_and_the_others_go_on():
    (algorithm, image, _), (other, expected, _) = create(), create()
    astra.algorithm.run(algorithm, 2)
    image[0] = expected[0] = image[1]
    image[2] = 0
    for each in (algorithm, other):
        astra.algorithm.run(each, 2)
    results = astra.algorithm.get_plugin_object(algorithm).result
    assert [result.iterations for result in results] == [2, 4, 2]
    assert np.array_equal(image[::2], expected[::2])


def test_a_mask_may_be_filled_after_create():
    mask_id = astra.data3d.create("-vol", GRID, 0)
    (algorithm, image, _), (other, expected, _) = create(ReconstructionMaskId=mask_id), create()
    with pytest.warns(UserWarning, match="is empty"):
        astra.algorithm.run(algorithm, 2)
    astra.data3d.store(mask_id, 1)
    for each in (algorithm, other):
        astra.algorithm.run(each, 2)
    assert image.any() and np.array_equal(image, expected)


def test_solvers_past_the_budget_are_dropped_and_replayed():
    count, budget = 12, 2**22
    proj_geom = astra.create_proj_geom("parallel3d", 1, 1, count, 28, ANGLES)
    data = np.random.default_rng(0).normal(chords(PARALLEL)[1], 0.1, (count, 12, 28))
    data[:, 0, 14] = np.nan
    options = {"MemoryBudget": budget / 2**30, "Engine": "scalable", "CoupleSlices": False}
    grid = astra.create_vol_geom(20, 20, count)
    (once, whole, _), (twice, parts, _) = (create(proj_geom, data, grid, **options) for _ in "ab")
    steps = []
    plugin = astra.algorithm.get_plugin_object(twice)
    plugin.configure(callback=lambda record, mean: steps.append(record.iteration))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        astra.algorithm.run(once, 3)
        caught.clear()
        tracemalloc.start()
        astra.algorithm.run(twice, 2)
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        astra.algorithm.run(twice, 1)
    assert held < budget
    assert np.array_equal(whole, parts) and sorted(steps) == sorted([1, 2, 3] * count)
    messages = [str(warning.message) for warning in caught]
    assert sum("NaN" in message for message in messages) == 1
    (replays,) = (message for message in messages if "MemoryBudget" in message)
    assert not replays.startswith("Slices 0")  # the first ones fit


def test_kept_solvers_go_on_on_new_threads_and_after_an_interrupt():
    (once, whole, _), (twice, parts, _) = create(Threads=3), create(Threads=3)
    interrupts = [KeyboardInterrupt]

    def interrupt_once(record, mean):
        if record.iteration == 4 and mean[:, :10].sum() > 20 and interrupts:
            raise interrupts.pop()

    plugin = astra.algorithm.get_plugin_object(twice)
    plugin.configure(callback=interrupt_once)
    astra.algorithm.run(twice, 2)
    with pytest.raises(AstraError, match="KeyboardInterrupt"):
        astra.algorithm.run(twice, 3)
    assert plugin.result[0].iterations == 2
    with pytest.warns(UserWarning, match="repeated the earlier"):
        astra.algorithm.run(twice, 3)
    astra.algorithm.run(once, 5)
    assert np.array_equal(whole[0], parts[0])


def test_a_slice_that_fails_costs_only_itself():
    def fail_on_the_left(record, mean):
        if mean[:, :10].sum() > 20:
            raise MemoryError("no room")

    algorithm, image, _ = create()
    plugin = astra.algorithm.get_plugin_object(algorithm)
    plugin.configure(callback=fail_on_the_left)
    with pytest.warns(UserWarning, match="Slice 0 could not .* MemoryError: no room"):
        astra.algorithm.run(algorithm, 4)
    assert [result is None for result in plugin.result] == [True, False, False]
    assert np.isnan(image).any((1, 2)).tolist() == [True, False, False]
    with pytest.raises(AstraError, match="Slices 0-2 could not"):
        astra.algorithm.run(create(data=np.nan)[0], 2)


@pytest.mark.parametrize(("iterations", "warns"), [(1, True), (2, False), (0, True)])
def test_only_a_run_that_was_meant_to_converge_warns(iterations, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        astra.algorithm.run(create(MaxIterations=2)[0], iterations)
    assert ("Slices 0-2 did not converge" in str([w.message for w in caught])) == warns


@pytest.mark.parametrize("source", ["option", "projector"])
def test_supersampling_and_the_residual_norm(source):
    wide = astra.create_proj_geom("parallel3d", 2, 2, 5, 14, ANGLES)  # two rows see no slice
    data = np.random.default_rng(0).normal(chords(wide), 0.1)
    sampling = {"DetectorSuperSampling": 2}
    algorithm, image = astra.algorithm.create("EP_DIFF"), astra.data3d.create("-vol", GRID, 0)
    of_projector, options = ({}, sampling) if source == "option" else (sampling, {})
    projector = astra.create_projector("cuda3d", wide, GRID, of_projector)
    astra_ep.bind(algorithm, projector, astra.data3d.create("-sino", wide, data), image, **options)
    astra.algorithm.run(algorithm, 2)
    narrow = astra.create_proj_geom("parallel", 1, 28, ANGLES)
    flat = astra.create_projector("linear", narrow, astra.create_vol_geom(16, 20, -10, 10, -6, 10))
    for row, plane in enumerate(astra.data3d.get(image), 1):
        seen = project(plane[::-1].copy(), flat).reshape(12, 14, 2).mean(2)
        data[row - 1 : row + 2] -= np.multiply.outer([0.125, 0.75, 0.125], seen)  # two rays a row
    assert astra.algorithm.get_res_norm(algorithm) == pytest.approx(np.linalg.norm(data), rel=1e-3)


def alike(**options):
    """The middle disc in all three slices, which are therefore joined."""
    return create(
        data=np.random.default_rng(0).normal(chords(PARALLEL)[1], 0.1, (3, 12, 28)), **options
    )


def test_joined_slices_give_one_result_that_is_a_list_too():
    algorithm, image, std = alike()
    plugin, shapes = astra.algorithm.get_plugin_object(algorithm), []
    plugin.configure(callback=lambda record, mean: shapes.append(mean.shape))
    assert plugin.result is None
    astra.algorithm.run(algorithm, 0)
    result = plugin.result
    assert result.engine == "scalable" and shapes == [(16, 20)] * 3 * result.iterations
    assert isinstance(result, list) and all(each.converged for each in result)
    assert np.array_equal(result.mean, image) and np.array_equal([each.std for each in result], std)
    spot = np.zeros(image.shape)
    spot[1, 4:6, 12:14] = 1
    assert (
        result.region(spot) == pytest.approx(result[1].region(spot[1]))
        and result.region(spot)[1] > 0
    )


def test_joined_slices_go_on_together_and_start_afresh_together():
    (once, whole, _), (twice, parts, _) = alike(Tolerance=1e-9), alike(Tolerance=1e-9)
    for algorithm, iterations in ((once, 4), (twice, 2), (twice, 2)):
        astra.algorithm.run(algorithm, iterations)
    assert whole.any() and np.array_equal(whole, parts)
    parts[0] *= 2
    fresh, start, _ = alike(Tolerance=1e-9)
    start[:] = parts
    for algorithm in (twice, fresh):
        astra.algorithm.run(algorithm, 2)
    assert np.array_equal(parts, start) and not np.array_equal(parts, whole)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"Engine": "exact", "CoupleSlices": True}, "3D grid needs 'scalable'"),
        ({"GreyLevels": [0, 1]}, "grey_levels"),
        ({"MaxConstraint": np.ones((4, 4))}, r"bounds has shape \(4, 4\)"),
    ],
)
def test_what_cannot_work_is_refused_at_once(keywords, message):
    with pytest.raises(AstraError, match=f"Error: .*{message}"):
        create(data=1, **keywords)
