"""What scripts written for SIRT do, beside creating an algorithm and running it once."""

import warnings

import astra
import numpy as np
import pytest
from astra.log import AstraError
from astra_tools import (
    ANGLES,
    GRID,
    MASK,
    PARALLEL,
    TRUTH,
    Script,
    assert_same,
    error,
    project,
    volume,
)
from scipy import ndimage

import astra_ep

pytestmark = pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")


@pytest.fixture(autouse=True)
def fresh():
    yield
    astra.clear()


def sirt(script, **options):
    return astra.algorithm.create(script.config | {"type": "SIRT", "option": options})


@pytest.mark.parametrize("first", [2, 0])
def test_an_edited_volume_is_the_next_start(first):
    script = Script().create()
    script.run(first)
    astra.data2d.get_shared(script.image_id)[:] = TRUTH[::-1]
    assert_same(script.run(2), script.expected(2, initial=TRUTH[::-1]))
    assert_same(script.run(1), script.expected(3, initial=TRUTH[::-1]))
    astra.data2d.store(script.image_id, 0)
    assert_same(script.run(2), script.expected(2))


def test_an_edit_outranks_an_earlier_initial_option():
    script = Script().create()
    astra.data2d.store(script.image_id, TRUTH[::-1])
    script.plugin.configure(initial=TRUTH)
    assert_same(script.run(2), script.expected(2, initial=TRUTH))
    astra.data2d.store(script.image_id, TRUTH[::-1])
    assert_same(script.run(2), script.expected(2, initial=TRUTH[::-1]))


def test_an_edit_outside_the_mask_is_kept_and_the_run_goes_on():
    script = Script().create(ReconstructionMaskId=volume(MASK))
    astra.data2d.store(script.image_id, np.where(MASK, script.run(2), 7))
    assert_same(script.run(2), np.where(MASK, script.expected(4, mask=MASK), 7))


def test_a_volume_that_is_not_finite_is_no_start():
    script = Script().create()
    astra.data2d.store(script.image_id, np.where(MASK, TRUTH, np.nan))
    with pytest.warns(UserWarning, match="does not start from it"):
        assert_same(script.run(), script.expected())


def test_a_loop_that_filters_between_runs_beats_sirts():
    script, errors = Script(), []
    for algorithm in (sirt(script, MinConstraint=0), script.create().id):
        astra.data2d.store(script.image_id, 0)
        for _ in range(4):
            image = astra.data2d.get_shared(script.image_id)
            image[:] = ndimage.median_filter(image, 3)
            astra.algorithm.run(algorithm, 5)
        errors.append(error(image))
    assert errors[1] < errors[0] / 2


def test_data_may_be_filled_after_create():
    script = Script()
    astra.data2d.store(script.sinogram_id, np.nan)
    ids = {
        "ReconstructionMaskId": volume(0),
        "SinogramMaskId": astra.data2d.create("-sino", PARALLEL, 0),
        "MinMaskId": volume(1),
        "MaxMaskId": volume(0),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        script.create(**ids)
    with pytest.raises(AstraError, match="nowhere greater"):
        script.run()
    astra.data2d.store(script.sinogram_id, script.sinogram)
    for data_id, values in zip(ids.values(), (MASK, 1, 0, 0.875), strict=True):
        astra.data2d.store(data_id, values)
    assert_same(script.run(), script.expected(mask=MASK, bounds=(0, 0.875)))


def test_a_mistake_in_the_options_does_not_wait_for_the_data():
    script = Script()
    astra.data2d.store(script.sinogram_id, np.nan)
    with pytest.raises(AstraError, match="grey_levels"):
        script.create(GreyLevels=[0, 1])


def test_no_warning_is_about_data_that_were_replaced():
    script = Script()
    astra.data2d.get_shared(script.sinogram_id)[0] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        script.create()
        astra.data2d.store(script.sinogram_id, script.sinogram)
        script.run()
    assert not [warning for warning in caught if "NaN" in str(warning.message)]


def test_an_empty_mask_leaves_the_volume_as_sirt_does():
    script, options = Script(), {"ReconstructionMaskId": volume(0), "MaxConstraint": 0.5}
    astra.data2d.store(script.image_id, TRUTH)
    astra.algorithm.run(sirt(script, **options), 2)
    expected = astra.data2d.get(script.image_id)
    astra.data2d.store(script.image_id, TRUTH)
    with pytest.warns(UserWarning, match="mask .* is empty"):
        assert np.array_equal(script.create(**options).run(), expected)
    assert script.plugin.result is None


def test_mask_and_volume_edited_together_as_in_dart():
    script, mask_id = Script(), volume(1)
    segmented = 1.0 * (script.create(ReconstructionMaskId=mask_id).run() > 0.5)
    astra.data2d.store(script.image_id, segmented)
    astra.data2d.store(mask_id, MASK)
    assert_same(script.run(), script.expected(mask=MASK, initial=segmented))


@pytest.mark.parametrize(
    "options",
    [
        {"FilterType": "hann", "FilterD": 0.5},
        {"ShortScan": True},
        {"RayOrder": "sequential", "Lambda": 0.5},
        {"MaskId": 1},
        {"tv_reg": 0.01, "bmin": 0},
        {"relaxation": 1.0},
    ],
)
def test_options_of_other_algorithms_give_one_warning(options):
    script = Script()
    with pytest.warns(UserWarning, match=f"EP_DIFF ignores {', '.join(options)}") as caught:
        script.create(MaxConstraint=0.9, **options)
    assert len(caught) == 1
    assert_same(script.run(), script.expected(bounds=(None, 0.9)))


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("minconstraint", "MinConstraint"),
        ("MaxContsraint", "MaxConstraint"),
        ("ReconstructionMask", "ReconstructionMaskId"),
        ("GrayLevels", "GreyLevels"),
        ("Sead", "Seed"),
        ("MaxIter", "MaxIterations"),
        ("std_data_id", "StdDataId"),
        ("DetectorSupersampling", "DetectorSuperSampling"),
        ("RayMask", "ray_mask"),
    ],
)
def test_a_near_miss_of_our_own_is_an_error(name, meant):
    with pytest.raises(AstraError, match=f"Unknown option '{name}'. Did you mean '{meant}'"):
        Script().create(FilterType="hann", **{name: 1})


def test_options_given_straight_to_ep_must_be_somebodys():
    plugin = Script().create().plugin
    with pytest.warns(UserWarning, match="ignores FilterType"):
        plugin.configure(FilterType="hann")
    with pytest.raises(ValueError, match="Unknown option 'tv_reg'"):
        plugin.configure(tv_reg=1)


@pytest.mark.parametrize("source", ["option", "projector", "both"])
@pytest.mark.parametrize(
    ("kind", "kernel", "distances"),
    [("parallel", "linear", ()), ("fanflat", "line_fanflat", (60, 9))],
)
def test_supersampling_explains_wide_detectors(kind, kernel, distances, source):
    narrow, wide = (astra.create_proj_geom(kind, 3 / n, 8 * n, ANGLES, *distances) for n in (3, 1))
    fine = astra.create_projector(kernel, narrow, GRID)

    def measure(image):
        return project(image, fine).reshape(9, 8, 3).mean(2)

    script = Script(wide, kernel)
    astra.data2d.store(script.sinogram_id, measure(TRUTH))
    of_projector = {"DetectorSuperSampling": {"option": 1, "projector": 3, "both": 2}[source]}
    script.config["ProjectorId"] = astra.create_projector("cuda", wide, GRID, of_projector)
    options = {} if source == "projector" else {"DetectorSuperSampling": 3}
    image = script.create(PixelSuperSampling=2, NoiseStd=0.01, **options).run(8)
    misfit = np.linalg.norm(measure(image) - measure(TRUTH))
    assert misfit < 0.01 * np.linalg.norm(measure(TRUTH))
    assert astra.algorithm.get_res_norm(script.id) == pytest.approx(misfit, abs=1e-3)


def test_supersampling_that_cannot_be_done():
    script = Script()
    with pytest.raises(AstraError, match="DetectorSuperSampling must be a whole number"):
        script.create(DetectorSuperSampling=0)
    stored = astra.projector.matrix(script.projector)
    geometry = astra.create_proj_geom("sparse_matrix", 1, 24, ANGLES, stored)
    del script.config["ProjectorId"]
    script.config["ProjectionDataId"] = astra.data2d.create("-sino", geometry, script.sinogram)
    with pytest.warns(UserWarning, match="ignores DetectorSuperSampling"):
        script.create(DetectorSuperSampling=2)
    np.testing.assert_allclose(script.run(), script.expected(), atol=1e-2)


@pytest.mark.filterwarnings("ignore:.*NaN")
def test_get_res_norm_follows_the_volume():
    script = Script()
    script.sinogram[2, 12] = np.nan
    astra.data2d.store(script.sinogram_id, script.sinogram)
    script.create(ReconstructionMaskId=volume(MASK))
    for edit in (lambda: None, script.run, lambda: astra.data2d.store(script.image_id, 1)):
        edit()
        image = astra.data2d.get(script.image_id) * MASK
        expected = np.sqrt(np.nansum((script.sinogram - project(image, script.projector)) ** 2))
        assert astra.algorithm.get_res_norm(script.id) == pytest.approx(expected, abs=1e-3)


def test_get_res_norm_leaves_other_algorithms_to_astra():
    with pytest.raises(AstraError, match="not supported"):
        astra.algorithm.get_res_norm(sirt(Script()))
    with pytest.raises(ValueError, match="not bound"):
        astra.algorithm.get_res_norm(astra.algorithm.create("EP_DIFF"))


def test_an_array_given_to_configure_is_read_once():
    script, mask = Script().create(), MASK.copy()
    script.plugin.configure(mask=mask)
    mask[:] = 1
    astra.data2d.store(script.image_id, TRUTH)
    expected = astra_ep.reconstruct(
        script.sinogram, script.projector, iterations=3, mask=MASK, initial=TRUTH
    )
    assert_same(script.run(), expected.mean)
