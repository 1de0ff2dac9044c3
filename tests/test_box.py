"""A box of each slice, against the true object and against the whole reconstruction."""

import astra
import numpy as np
import pytest
from scan_samples import disc_image, disc_sinogram, half_turn, relative_error
from scipy import ndimage
from volume_tools import blobs, cone, grid, parallel, psnr, scanned

import astra_ep
from astra_ep import plots
from astra_ep.cli import main
from astra_ep.geometry import operator_for

SHAPE, BOX = (4, 80, 80), np.s_[18:34, 42:62]
TRUTH = blobs(SHAPE, size=2.5)
PART = TRUTH[:, BOX[0], BOX[1]]


def coverage(result, truth):
    return np.mean(abs(result.mean - truth) < 1.96 * result.std)


@pytest.mark.parametrize(
    ("views", "loss"), [(parallel(SHAPE, 72), 2), (parallel(SHAPE, 24), 6), (cone(SHAPE, 90), 4)]
)
def test_a_box_agrees_with_the_whole(views, loss):
    data, operator = scanned(TRUTH, views, noise=0.7)
    before, keywords = data.copy(), {"extend_grid": False, "couple_slices": True}
    whole = astra_ep.reconstruct(data, operator, **keywords).mean[:, BOX[0], BOX[1]]
    part = astra_ep.reconstruct(data, operator, box=BOX, **keywords)
    assert any(note.startswith("box:") and "came from" in note for note in part.notes)
    assert psnr(part.mean, PART) > psnr(whole, PART) - loss and coverage(part, PART) > 0.88
    assert ((part.samples(4) - part.mean) / part.std).std() == pytest.approx(1, abs=0.2)
    assert np.array_equal(data, before)
    voxel = np.zeros(PART.shape)
    voxel[2, 3, 15] = 1
    assert part._sampler.variance_along(voxel) == pytest.approx(part.std[2, 3, 15] ** 2, rel=0.2)
    average, std = part.region(voxel)
    assert abs(average - PART[2, 3, 15]) < 3 * std


@pytest.mark.parametrize("flaw", ["axis", "drift", "rings"])
def test_flaws_are_corrected_around_a_box(flaw):
    (data, operator), rng = scanned(TRUTH, parallel(SHAPE, 72)), np.random.default_rng(1)
    flawed = {
        "axis": ndimage.shift(data, (0, 0, 1.5), mode="nearest"),
        "drift": data + rng.normal(0, 2, (72, 1)),
        "rings": data + rng.normal(0, 1.5, (4, 1, 80)),
    }[flaw]
    with pytest.warns(UserWarning, match=f"coarse run for .*{flaw}"):
        mended = astra_ep.reconstruct(flawed, operator, box=BOX, couple_slices=True)
    left = astra_ep.reconstruct(flawed, operator, box=BOX, couple_slices=True, calibrate="none")
    assert psnr(mended.mean, PART) > psnr(left.mean, PART) + 1


@pytest.mark.filterwarnings("ignore:sinogram")
def test_a_slice_with_masks_bounds_and_lost_rays():
    theta, seen = half_turn(70), []
    data = np.random.default_rng(0).normal(disc_sinogram(theta, 80), 0.3)
    data[5, 40], data[9] = np.nan, 1e3
    projector = astra.create_projector(
        "linear", astra.create_proj_geom("parallel", 1, 80, theta), astra.create_vol_geom(80)
    )
    truth, box = disc_image(80), np.s_[6:36, -30:-14]
    result = astra_ep.reconstruct(
        data,
        projector,
        box=box,
        mask=(mask := ndimage.binary_dilation(truth > 0)),
        ray_mask=data != 1e3,
        bounds=(0, np.full((80, 80), 2.0)),
        noise_model="emission",
        callback=lambda _, mean: seen.append(mean.shape),
    )
    assert relative_error(result.mean, truth[box]) < 0.08 and seen[0] == (30, 16)
    assert not result.mean[~mask[box]].any() and result.mean.max() <= 2


def test_a_matrix_or_a_large_box_is_cut_from_the_whole():
    matrix = astra_ep.parallel_matrix(16, half_turn(10))
    data = np.random.default_rng(0).normal(matrix @ disc_image(16).ravel(), 0.1)
    whole, part = (
        astra_ep.reconstruct(data, matrix, shape=(16, 16), box=b) for b in (None, np.s_[2:7, 9:])
    )
    assert np.array_equal(part.mean, whole.mean[2:7, 9:]) and "cut from the whole" in part.notes[0]
    inside = np.pad(np.ones((5, 7)), [(2, 9), (9, 0)])
    assert part.region(np.ones((5, 7))) == pytest.approx(whole.region(inside))


@pytest.mark.parametrize("flag", ["--couple-slices", "--no-couple-slices"])
def test_the_flag_counts_the_pixels_of_the_result(flag, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "write_picture", lambda path, _: path.write_text(plots.MARK))
    clean = disc_sinogram(half_turn(70), 80, 41.3)[:, None].repeat(2, 1)
    np.save("s.npy", np.random.default_rng(0).normal(clean, 0.3))
    command = f"recon s.npy --angles 0:180 --pad 5 --box 20:40,45:65 {flag} -o o.h5"
    assert main(command.split()) == 0
    stored = astra_ep.load("o.h5")
    assert relative_error(stored.mean[1], disc_image(80)[20:40, 45:65]) < 0.06
    assert 0 < stored.region(np.ones(stored.mean.shape))[1] < stored.std.mean()


@pytest.mark.parametrize(
    "box", [np.s_[0:9], np.s_[3, 4], np.s_[::2, :], np.s_[5:5, :], np.s_[70:90, :], np.s_[:, :, :]]
)
def test_a_bad_box_is_refused(box):
    operator = operator_for(parallel(SHAPE), grid(SHAPE))
    with pytest.raises(ValueError, match=r"box must be two slices.*0:80"):
        astra_ep.reconstruct(np.ones(operator.data_shape), operator, box=box)


def test_a_box_names_the_priors_and_engines_that_it_cannot_take():
    views = astra.create_proj_geom("parallel", 1, 48, theta := half_turn(12))
    arguments = disc_sinogram(theta, 48), operator_for(views, astra.create_vol_geom(48))
    prior = astra_ep.priors.FittedPrior.fit([disc_image(48), 2 * disc_image(48)], smoothing=1)
    for keywords in ({"pair_prior": prior}, {"engine": "exact"}, {"preset": "paper"}):
        with pytest.raises(ValueError, match=r"^box: "):
            astra_ep.reconstruct(*arguments, box=np.s_[20:28, 20:28], **keywords)
