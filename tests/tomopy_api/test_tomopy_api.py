"""astra_ep.recon and the TomoPy callables, without TomoPy."""

import pickle

import h5py
import numpy as np
import pytest
from scan_samples import disc_image, disc_sinogram, disc_stack, half_turn, relative_error
from scipy import ndimage, optimize

import astra_ep
from astra_ep.ep.defaults import make_solver
from astra_ep.ep.status import ConvergenceWarning

TOMO, THETA = disc_stack(4)
CASES = [
    "even_default",
    "odd_default",
    "offcentre",
    "nonsquare",
    "full_circle",
    "odd_grid_half_centre",
]


@pytest.fixture(scope="module")
def volume():
    return astra_ep.recon(TOMO, THETA, return_std=True)


def offset_between(image, reference):
    """Return the shift in pixels that best overlays one image on the other."""
    image, reference = (ndimage.gaussian_filter(a.astype(float), 1) for a in (image, reference))
    fit = optimize.least_squares(
        lambda s: (ndimage.shift(image, s) - reference).ravel(), [0.3, 0.3]
    )
    return np.hypot(*fit.x)


@pytest.mark.parametrize("case", CASES)
def test_overlays_tomopys_own_result(data_dir, case):
    saved = np.load(data_dir / "tomopy/tomopy_conventions.npz")
    assert sorted(saved["cases"]) == sorted(CASES)
    sirt, sinogram = saved[f"{case}_sirt"], saved[f"{case}_sinogram"]
    center = None if saved[f"{case}_center_is_default"] else saved[f"{case}_center"]
    grid = {"num_gridx": sirt.shape[0], "num_gridy": sirt.shape[1]}
    (image,) = astra_ep.recon(sinogram[:, None], saved[f"{case}_theta"], center, **grid)
    assert offset_between(image, sirt) < 0.1
    assert relative_error(image, saved[f"{case}_object"]) < 0.2


def test_center_for_each_slice_on_an_oblong_grid():
    theta, centers = half_turn(24), [17.3, 21.75]
    tomo = np.stack([disc_sinogram(theta, 40, center, scale=28) for center in centers])
    found = astra_ep.recon(
        tomo, theta, centers, True, num_gridx=28, num_gridy=33, engine="scalable"
    )
    truth = disc_image(28, 33)
    for image in found:
        assert offset_between(image, truth) < 0.1
        assert relative_error(image, truth) < 0.2


def test_volume_has_its_slices_in_order(volume):
    mean, std = volume
    assert mean.dtype == std.dtype == np.float32
    assert mean.sum((1, 2)) / disc_image(20).sum() == pytest.approx([1, 1.1, 1.2, 1.3], rel=0.02)
    assert np.all(std[:, 10, 10] > 0)


@pytest.mark.parametrize(("ncore", "nchunk"), [(1, 1), (3, 3), (0, 0)])
def test_threads_and_chunks_change_nothing(volume, ncore, nchunk):
    found = astra_ep.recon(TOMO, THETA, ncore=ncore, nchunk=nchunk, return_std=True)
    np.testing.assert_allclose(found, volume, atol=1e-5)


def test_dataset_is_read_in_chunks(tmp_path, volume):
    class Watched(h5py.Dataset):
        def __getitem__(self, where):
            block = super().__getitem__(where)
            sizes.append(block.shape[1])
            return block

    sizes = []
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = Watched(file.create_dataset("tomo", data=TOMO.astype(">f8")).id)
        np.testing.assert_allclose(astra_ep.recon(dataset, THETA, nchunk=3), volume[0], atol=1e-5)
    assert sizes == [3, 1] * 2  # once to see which slices are alike


def test_shuffled_repeated_and_large_angles():
    order = np.random.default_rng(0).permutation(np.r_[:16, :4])
    (image,) = astra_ep.recon(TOMO[order, :1], THETA[order] + 96 * np.pi)
    assert relative_error(image, disc_image(20)) < 0.2


@pytest.mark.parametrize("name", ["INT", "SPARSE", "BIN", "DIFF"])
def test_callable_fills_its_chunk_and_that_chunks_std(name):
    callable_ = getattr(astra_ep, f"ep_{name.lower()}")
    tomo, center = TOMO.swapaxes(0, 1).copy(), np.full(4, 10, "f4")
    mean, std = np.full((2, 4, 20, 20), 1e-6, "f4")
    options = {"std": std, "noise_std": 0.1}
    with pytest.warns(ConvergenceWarning, match="Slice 2 did"):
        callable_(tomo[2:3], center[2:3], mean[2:3], THETA, num_iter=2, options=options)
    with pytest.warns(ConvergenceWarning):
        expected = astra_ep.recon(
            TOMO[:, 2:3], THETA, algorithm=f"EP_{name}", num_iter=2, noise_std=0.1, return_std=True
        )
    np.testing.assert_allclose([mean[2:3], std[2:3]], expected, atol=1e-5)
    assert np.all(std[[0, 1, 3]] == np.float32(1e-6))
    assert np.array_equal(tomo, TOMO.swapaxes(0, 1)) and list(options) == ["std", "noise_std"]


@pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")
def test_init_recon_is_used_and_left_alone():
    start = disc_image(20)[None].astype("f4")
    cold = astra_ep.recon(TOMO[:, :1], THETA, num_iter=1)
    warm = astra_ep.recon(TOMO[:, :1], THETA, num_iter=1, init_recon=start)
    assert relative_error(warm, start) < relative_error(cold, start)
    assert np.array_equal(start[0], disc_image(20).astype("f4"))


@pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")
def test_other_algorithms_keywords_and_a_constant_start_change_nothing():
    arguments, theirs = (TOMO[:, :1], THETA), {"reg_par": [0.1], "options": {"method": "SIRT"}}
    with pytest.warns(UserWarning, match="ignores reg_par, method.* strength"):
        found = astra_ep.recon(*arguments, num_iter=2, init_recon=np.ones((1, 20, 20)), **theirs)
    assert np.array_equal(found, astra_ep.recon(*arguments, num_iter=2))


def test_a_callable_travels_to_other_processes_by_its_name():
    assert pickle.loads(pickle.dumps(astra_ep.ep_bin)) is astra_ep.ep_bin


@pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")
def test_a_reference_may_be_a_file(tmp_path):
    matrix = astra_ep.parallel_matrix(20, THETA)
    earlier = astra_ep.reconstruct(matrix @ disc_image(20).ravel(), matrix, shape=(20, 20))
    earlier.save(path := tmp_path / "a.h5")
    found, expected = (
        astra_ep.recon(TOMO[:, :1], THETA, num_iter=3, reference=each)
        for each in (path, astra_ep.load(path))
    )
    assert np.array_equal(found, expected)


def test_shared_parameters_are_those_of_one_slice(monkeypatch):
    class Recording:
        def __init__(self, *arguments):
            self.solver = make_solver(*arguments)

        def run(self, n):
            result = self.solver.run(n)
            learned.append(result.parameters)
            return result

    learned = []
    monkeypatch.setattr(astra_ep.ep.defaults, "make_solver", Recording)
    astra_ep.recon(TOMO, THETA, ncore=1, couple_slices=False)
    own, learned = learned, []
    assert own[0] != own[3]
    for share, source in ((True, 3), (0, 0)):
        astra_ep.recon(TOMO, THETA, ncore=1, share_parameters=share)
        assert learned[-2:] == [pytest.approx(own[source], rel=1e-6)] * 2  # the slice, and the slab


@pytest.mark.parametrize("ncore", [1, 2])
def test_bad_slices_are_named_and_the_others_finished(volume, ncore):
    tomo = TOMO.copy()
    tomo[:, 0], tomo[:, 2] = 0, np.nan

    def fail_on_the_densest(record, mean):
        if mean.sum() > 1.2 * disc_image(20).sum():
            raise FloatingPointError("overflow")

    with pytest.warns(RuntimeWarning) as caught:
        mean, std = astra_ep.recon(
            tomo, THETA, ncore=ncore, return_std=True, callback=fail_on_the_densest
        )
    messages = " ".join(str(warning.message) for warning in caught)
    assert "Slice 2 could not be reconstructed (marked NaN): Every ray is NaN" in messages
    assert "Slice 3 could not be reconstructed (marked NaN): FloatingPointError" in messages
    assert not mean[0].any() and np.isnan(mean[2:]).all() and np.isnan(std[2:]).all()
    assert relative_error(mean[1], volume[0][1]) < 0.1


def test_a_slab_that_fails_is_done_slice_by_slice():
    def fail_on_the_densest(record, mean):
        if mean.sum() > 1.25 * disc_image(20).sum():
            raise FloatingPointError("overflow")

    with pytest.warns(RuntimeWarning) as caught:
        found = astra_ep.recon(TOMO, THETA, callback=fail_on_the_densest)
    assert np.isnan(found).any((1, 2)).tolist() == [False, False, False, True]
    assert "Slices 0-3: It was reconstructed alone" in " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize("block", [slice(0, 2), slice(2, 4), slice(1, 3)])
def test_a_callable_writes_only_to_the_block_it_is_given(monkeypatch, block):
    monkeypatch.setenv("TOMOPY_PYTHON_THREADS", "1")
    tomo, center = TOMO.swapaxes(0, 1).copy(), np.full(4, 10, "f4")
    mean, std = np.full((4, 20, 20), 7, "f4"), np.full((4, 20, 20), 7, "f4")
    astra_ep.ep_diff(tomo[block], center[block], mean[block], THETA, std=std[block])
    expected = np.full((2, 4, 20, 20), 7, "f4")
    expected[:, block] = astra_ep.recon(TOMO[:, block], THETA, return_std=True)
    np.testing.assert_allclose([mean, std], expected, atol=1e-5)


def test_masked_rays_are_left_out_with_one_warning(volume):
    tomo = np.ma.masked_array(TOMO.copy())
    tomo[3, 1:, 7] = 1e6
    tomo[3, 1:, 7] = np.ma.masked
    with pytest.warns(RuntimeWarning, match="Slices 1-3: .*1 of 320 rays are NaN") as caught:
        assert relative_error(astra_ep.recon(tomo, THETA), volume[0]) < 0.05
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"theta": None}, "theta"),
        ({"theta": np.degrees(THETA)}, "theta .* degrees"),
        ({"tomo": TOMO[:, 0]}, "tomo"),
        ({"tomo": TOMO * np.nan}, "Slices 0-3 could not"),
        ({"center": [10, 10]}, "center"),
        ({"center": np.nan}, "center"),
        ({"algorithm": "gridrec"}, "algorithm"),
        ({"init_recon": np.zeros((4, 9, 9))}, "init_recon"),
        ({"std": np.zeros((3, 20, 20))}, "std"),
        ({"num_iter": -1}, "num_iter"),
        ({"num_itre": 3}, "Did you mean 'num_iter'"),
        ({"options": {"NoiseStd": 1}}, "Did you mean 'noise_std'"),
        ({"options": {"seed": 1}, "seed": 2}, "both"),
        ({"mask": np.ones((3, 3))}, "^mask"),
        ({"ncore": -1}, "ncore"),
        ({"client": "somewhere"}, "client"),
        ({"share_parameters": 4}, "share_parameters"),
    ],
)
def test_bad_arguments_are_named(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        astra_ep.recon(**{"tomo": TOMO, "theta": THETA, **keywords})


@pytest.mark.filterwarnings("ignore::astra_ep.ConvergenceWarning")
def test_a_volume_with_a_lost_slice_serves_as_a_start():
    start = astra_ep.recon(TOMO, THETA, num_iter=2)
    start[2] = np.nan
    assert np.isfinite(astra_ep.recon(TOMO, THETA, init_recon=start, num_iter=2)).all()
    assert np.isnan(start[2]).all()
