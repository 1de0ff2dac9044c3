"""The four algorithms through ASTRA's own entry points."""

import functools

import astra
import numpy as np
import pytest
from astra.log import AstraError
from astra_tools import (
    ANGLES,
    FAN,
    GRID,
    MASK,
    PARALLEL,
    TRUTH,
    Script,
    assert_same,
    error,
    live_objects,
    volume,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import astra_ep
from astra_ep.options import ALGORITHMS, KEYWORDS
from astra_ep.plugin.settings import Settings, overridden

pytestmark = pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")


@pytest.fixture(autouse=True)
def fresh():
    yield
    astra.clear()


@pytest.mark.parametrize("name", ALGORITHMS)
def test_each_algorithm_fills_the_image_and_its_error_bars(name):
    std_id = volume()
    script = Script().create(name, StdDataId=std_id)
    assert script.plugin.result is None
    image, std = script.run(0), astra.data2d.get(std_id)
    astra.clear()  # the result owns its memory
    assert error(image) < 0.1 and 0 < std.max() < 0.5
    assert_same([image, std], [script.plugin.result.mean, script.plugin.result.std])
    text = astra.plugin.get_help(name)
    assert text.startswith(name) and all(option in text for option in [*KEYWORDS, "StdDataId"])


@pytest.mark.parametrize(
    ("proj_geom", "kernel"),
    [
        (PARALLEL, "strip"),
        (astra.geom_postalignment(PARALLEL, 1.3), "distance_driven"),
        (FAN, "strip_fanflat"),
        (astra.geom_postalignment(FAN, -0.7), "line_fanflat"),
    ],
)
def test_one_changed_word_beats_sirt(proj_geom, kernel):
    script = Script(proj_geom, kernel)
    operator = astra.OpTomo(script.projector)
    sirt, ep = (
        operator.reconstruct(name, script.sinogram, 100, {"MinConstraint": 0})
        for name in ("SIRT", "EP_DIFF")
    )
    assert error(ep) < error(sirt) / 2
    helper = astra.create_reconstruction("EP_DIFF", script.projector, script.sinogram, 100)[1]
    np.testing.assert_allclose(helper, ep, atol=1e-3)


def test_create_reconstruction_passes_its_mask_and_bounds():
    script = Script()
    keywords = {"use_mask": "yes", "mask": MASK, "use_maxc": "yes", "maxc": 0.9, "minc": 0.5}
    found = astra.create_reconstruction("EP_DIFF", script.projector, script.sinogram, 3, **keywords)
    assert_same(found[1], script.expected(mask=MASK, bounds=(None, 0.9)))


@pytest.mark.parametrize("projector", ["cuda", "none"])
@pytest.mark.parametrize(("proj_geom", "kernel"), [(PARALLEL, "linear"), (FAN, "line_fanflat")])
def test_script_written_for_the_gpu(proj_geom, kernel, projector):
    script = Script(proj_geom, kernel)
    del script.config["ProjectorId"]
    if projector == "cuda":
        script.config["ProjectorId"] = astra.create_projector("cuda", proj_geom, GRID)
    tops = np.linspace(1, 2, TRUTH.size, dtype=np.float32).reshape(TRUTH.shape)
    script.create(GPUindex=0, Relaxation=1.5, MaxMaskId=volume(tops), MaxConstraint=1.5)
    assert_same(script.run(), script.expected(bounds=(None, tops.clip(0, 1.5))))


def test_sparse_matrix_geometry():
    script = Script()
    matrix_id = astra.projector.matrix(script.projector)
    proj_geom = astra.create_proj_geom("sparse_matrix", 1, 24, ANGLES, matrix_id)
    projector = astra.create_projector("sparse_matrix", proj_geom, GRID)
    sinogram_id = astra.data2d.create("-sino", proj_geom, script.sinogram)
    found = astra.create_reconstruction("EP_DIFF", projector, sinogram_id, 3)[1]
    np.testing.assert_allclose(found, script.expected(), atol=1e-2)


def test_past_the_memory_budget_no_matrix_is_stored():
    script, before = Script(), live_objects()
    result = astra_ep.reconstruct(script.sinogram, script.projector, memory_budget=1e-6)
    assert result.engine == "scalable" and error(result.mean) < 0.1
    assert live_objects() == before
    with pytest.raises(AstraError, match=r"'exact' needs .* raise memory_budget"):
        script.create(MemoryBudget=1e-6, Engine="exact")


def test_options_arrive():
    script = Script()
    weights = np.random.default_rng(1).uniform(1, 2, (9, 24)).astype(np.float32)
    ray_mask = weights < 1.9
    script.create(
        MinConstraint=-np.inf,
        MaxConstraint=1 + TRUTH,
        WeightsId=astra.data2d.create("-sino", PARALLEL, weights),
        SinogramMaskId=astra.data2d.create("-sino", PARALLEL, 0.5 * ray_mask),
        NoiseStd=0.02,
        PairPrior="laplacian",
        Robust=np.False_,
        Engine=None,
        Seed=2**31,
    )
    keywords = {"noise_std": 0.02, "pair_prior": "laplacian", "robust": False, "seed": 2**31}
    keywords |= {"bounds": (-np.inf, 1 + TRUTH), "weights": weights, "ray_mask": ray_mask}
    assert_same(script.run(), script.expected(**keywords))


@pytest.mark.filterwarnings("ignore:EP_DIFF ignores")
@pytest.mark.parametrize("key", ["option", "options", "Option", "Options"])
def test_values_that_xml_cannot_carry_arrive_whole(key):
    script, seen = Script(), []
    ours = {
        "bounds": (np.full(TRUTH.shape, -np.inf), np.inf),
        "pair_prior": astra_ep.priors.SpikeSlab(),
        "parameters": {"noise_std": 0.03},
        "seed": 2**62 + 1,
    }
    options = {"ProjectionOrderList": [], "Meta": {"a": 1, "b": 2}, 7: "a;b", "Note": "\xb5m"}
    options |= ours | {"callback": functools.partial(lambda to, *_: to.append(1), seen)}
    config = script.config | {"type": "EP_DIFF", "Stray": [None, np.nan], key: options}
    script.id = astra.algorithm.create(config)
    assert_same(script.run(), script.expected(**ours))
    assert len(seen) == 3 and config[key] is options and len(options) == 9


def test_a_fitted_prior_is_loaded_from_its_path(tmp_path):
    prior = astra_ep.priors.FittedPrior.fit([TRUTH, TRUTH[::-1]])
    prior.save(path := tmp_path / "5 \xb5m, 2;3.npz")
    script = Script().create(PairPrior=path)
    assert_same(script.run(), script.expected(pair_prior=prior))


def test_a_reference_is_loaded_from_its_path(tmp_path):
    script = Script()
    astra_ep.reconstruct(script.sinogram, script.projector).save(path := tmp_path / "a.h5")
    assert_same(script.create(reference=path).run(), script.expected(reference=path))


def test_labels_are_written():
    labels_id = volume(7)
    Script().create("EP_BIN", GreyLevels=[1, 0], LabelsDataId=labels_id).run(0)
    assert np.array_equal(astra.data2d.get(labels_id), TRUTH)


def test_pixels_outside_the_mask_are_left_as_sirt_leaves_them():
    script, outside = Script(), []
    for name in ("SIRT", "EP_DIFF"):
        astra.data2d.store(script.image_id, 3 * np.random.default_rng(2).random(TRUTH.shape))
        options = {"ReconstructionMaskId": volume(MASK), "MaxConstraint": 2}
        algorithm = astra.algorithm.create(script.config | {"type": name, "option": options})
        astra.algorithm.run(algorithm, 2)
        outside.append(astra.data2d.get(script.image_id)[MASK == 0])
    assert np.array_equal(*outside)


@settings(max_examples=4)
@given(st.lists(st.integers(1, 3), min_size=2, max_size=3))
def test_short_runs_add_up(counts):
    script = Script().create()
    for count in counts:
        image = script.run(count)
    assert_same(image, script.expected(sum(counts)))


@pytest.mark.parametrize(
    "call",
    [
        lambda s: astra.algorithm.run(s.create().id) or astra.data2d.get(s.image_id),
        lambda s: astra.algorithm.run(i=s.create().id) or astra.data2d.get(s.image_id),
        lambda s: astra.OpTomo(s.projector).reconstruct("EP_DIFF", s.sinogram),
        lambda s: astra.create_reconstruction("EP_DIFF", s.projector, s.sinogram)[1],
    ],
)
def test_a_run_without_a_count_converges(call):
    script = Script()
    assert_same(call(script), script.expected(0))
    assert abs(script.expected(0) - script.expected(1)).max() > 0.01


def test_other_algorithms_keep_their_default_count():
    script = Script()
    once, twice, default = (
        astra.OpTomo(script.projector).reconstruct("SIRT", script.sinogram, *count)
        for count in ([1], [2], [])
    )
    assert np.array_equal(default, once) and not np.array_equal(default, twice)


def test_a_new_sinogram_or_mask_under_the_same_id_starts_afresh():
    script, mask_id = Script(), volume(1)
    script.create(ReconstructionMaskId=mask_id).run()
    script.sinogram = script.sinogram * 2
    astra.data2d.store(script.sinogram_id, script.sinogram)
    assert_same(script.run(), script.expected())
    astra.data2d.store(mask_id, MASK)
    assert_same(script.run() * MASK, script.expected(mask=MASK))


def test_a_starting_image_is_used_unless_it_is_constant():
    script = Script().create()
    astra.data2d.store(script.image_id, TRUTH)
    assert_same(script.run(2), script.expected(2, initial=TRUTH))
    assert abs(script.expected(2, initial=TRUTH) - script.expected(2)).max() > 1e-4
    astra.data2d.store(script.image_id, 1e-6)
    assert_same(script.create().run(2), script.expected(2))


def test_configure_takes_rich_objects_and_either_spelling():
    script, seen = Script().create(NoiseStd=0.5, MaxConstraint=0.5, Strength=2), []
    script.plugin.configure(noise_std=0.02, bounds=(0, 3), callback=lambda *args: seen.append(args))
    with pytest.raises(ValueError, match="strength"):
        script.plugin.configure(Strength=-1)
    assert_same(script.run(), script.expected(noise_std=0.02, bounds=(0, 3), strength=2))
    assert len(seen) == 3
    script.plugin.configure(NoiseStd=None)
    assert_same(script.run(), script.expected(bounds=(0, 3), strength=2))


def test_bare_name_and_bind():
    script, std_id = Script(), volume()
    script.id = astra.algorithm.create("EP_DIFF")
    with pytest.raises(AstraError, match=r"astra_ep\.bind"):
        script.run()
    ids = script.projector, script.sinogram_id, script.image_id
    astra_ep.bind(script.id, *ids, StdDataId=std_id, mask=MASK)
    assert_same(script.run(), script.expected(mask=MASK))
    assert astra.data2d.get(std_id).any()
    with pytest.raises(ValueError, match="not an EP algorithm"):
        astra_ep.bind(astra.algorithm.create(script.config | {"type": "SIRT"}), *ids)


def test_the_wrapper_is_applied_once_and_passes_the_rest_through():
    wrapped = astra.algorithm_c.create
    astra_ep.plugin.register()
    assert astra.algorithm_c.create is wrapped
    with pytest.raises(IndexError):
        astra.algorithm.create("SIRT")


def test_nan_rays_are_counted_and_left_out():
    script = Script()
    ray_mask = np.ones((9, 24))
    ray_mask[2, 10:13] = 0
    spoilt = script.sinogram.copy()
    spoilt[2, 10:13] = np.nan, np.inf, -np.inf
    astra.data2d.store(script.sinogram_id, spoilt)
    with pytest.warns(UserWarning, match=r"\b3\b") as said:
        image = script.create().run()
    assert not [each for each in said if "bad views" in str(each.message)]
    assert_same(image, script.expected(ray_mask=ray_mask))
    assert np.array_equal(astra.data2d.get(script.sinogram_id), spoilt, equal_nan=True)


def other_volume():
    return astra.data2d.create("-vol", astra.create_vol_geom(5), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda s: {"NoiseSTD": 1}, "Did you mean 'NoiseStd'"),
        (lambda s: {"noise_std": 1, "NoiseStd": 2}, "NoiseStd and noise_std are one option"),
        (lambda s: {"Calibrate": "rings,drift"}, "joined by '[+]'"),
        (lambda s: {"PairPrior": "\xb5,m.npz"}, "file that exists"),
        (lambda s: {"MinConstraint": 2, "MaxConstraint": 1}, "MinConstraint.*nowhere greater"),
        (lambda s: {"MinConstraint": "low"}, "MinConstraint must be"),
        (lambda s: {"MinConstraint": np.nan}, "NaN"),
        (lambda s: {"ReconstructionMaskId": other_volume()}, r"MaskId has shape \(5, 5\)"),
        (lambda s: {"ReconstructionMaskId": MASK}, "ReconstructionMaskId must be an id"),
        (lambda s: {"WeightsId": volume(1)}, "WeightsId must be the id of '-sino'"),
        (lambda s: {"StdDataId": 10**6}, "StdDataId is 1000000"),
        (lambda s: {"StdDataId": other_volume()}, r"StdDataId has shape \(5, 5\)"),
        (lambda s: {"StdDataId": s.image_id}, "its own volume"),
        (lambda s: {"LabelsDataId": volume()}, "use EP_BIN"),
    ],
)
def test_bad_option_is_refused_at_once_and_nothing_leaks(options, message):
    script = Script()
    options = options(script)
    before = live_objects()
    with pytest.raises(AstraError, match=f"Error: .*{message}"):
        script.create(**options)
    assert live_objects() == before


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("ReconstructionDataId", other_volume, "not the projector's"),
        ("ProjectionDataId", lambda: astra.data2d.create("-sino", FAN, 0), "not the projector's"),
        ("ProjectorId", volume, "not the id of a projector"),
    ],
)
def test_ids_that_do_not_belong_together(key, value, message):
    script = Script()
    script.config[key] = value()
    with pytest.raises(AstraError, match=f"Error: .*{message}"):
        script.create()


def test_incomplete_or_misplaced_configuration():
    script = Script()
    script.config["MinConstraint"] = 0
    with pytest.warns(UserWarning, match=r"ignores MinConstraint.*cfg\['option'\]"):
        script.create()
    del script.config["MinConstraint"], script.config["ProjectionDataId"]
    with pytest.raises(AstraError, match="needs ProjectionDataId"):
        script.create()


def test_running_frees_its_objects_and_notices_deleted_data():
    script = Script().create()
    astra.projector.delete(script.projector)
    before = live_objects()
    script.run()
    assert live_objects() == before
    with pytest.raises(AstraError, match="iterations must be"):
        script.run(-1)
    astra.data2d.delete(script.image_id)
    with pytest.raises(AstraError, match=r"ReconstructionDataId is \d+.*deleted"):
        script.run()


def test_sirts_bounds_and_pythons_are_one_option():
    sirt, python = {"UseMaxConstraint": True, "MaxConstraintValue": 0.3}, {"bounds": (0, None)}
    with pytest.raises(ValueError, match="one option"):
        Settings(python | sirt)
    assert overridden(python, sirt) == sirt and overridden(sirt, python) == python
