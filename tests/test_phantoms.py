import numpy as np
import pytest
from scipy import ndimage

from astra_ep import phantoms


@pytest.mark.parametrize(("size", "pixels"), [(1, 1), (4, 12), (5, 21), (50, 1976)])
def test_disc_counts_pixel_centres(size, pixels):
    mask = phantoms.disc(size)
    assert mask.sum() == pixels
    assert np.array_equal(mask, mask.T[::-1])


def test_shepp_logan_matches_scikit_image():
    reference = pytest.importorskip("skimage.data").shepp_logan_phantom()
    differs = abs(phantoms.shepp_logan(len(reference)) - reference) > 0.01
    assert differs.mean() < 1e-3


def test_binary_clusters_follow_the_seed_and_stay_in_the_disc():
    image = phantoms.binary_clusters(50, 6, seed=3)
    assert set(np.unique(image)) == {0, 1}
    assert not image[~phantoms.disc(50)].any()
    assert np.array_equal(image, phantoms.binary_clusters(50, 6, seed=3))
    assert not np.array_equal(image, phantoms.binary_clusters(50, 6, seed=4))


def test_border_length_grows_linearly_with_p():
    def border(p):
        images = [phantoms.binary_clusters(128, p, seed) for seed in range(8)]
        return abs(np.diff(images)).sum()

    assert border(12) / border(6) == pytest.approx(2, rel=0.2)


def test_grey_clusters_give_each_patch_one_level():
    image = phantoms.grey_clusters(50, 6, seed=1)
    assert np.array_equal(image > 0, phantoms.binary_clusters(50, 6, seed=1))
    labels, count = ndimage.label(image)
    levels = [np.unique(255 * image[labels == label]) for label in range(1, count + 1)]
    assert all(len(level) == 1 and 105 <= level[0] <= 255 for level in levels)
    assert len(np.unique(levels)) > 1


def test_error_measures():
    truth = np.array([[0, 1], [1, 0]])
    image = np.array([[0.6, 1], [0.2, 9]])
    mask = np.array([[True, True], [True, False]])
    assert phantoms.wrong_pixels(image, truth) == 3
    assert phantoms.wrong_pixels(image, truth, mask) == 2
    assert phantoms.wrong_pixels(np.full((2, 2), np.nan), truth) == 4
    assert phantoms.e2_error(image, truth, mask) == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: phantoms.disc(0), "size"),
        (lambda: phantoms.shepp_logan(8.5), "size"),
        (lambda: phantoms.grey_clusters(8, p=0), "p must"),
        (lambda: phantoms.e2_error(np.ones(3), np.ones((3, 3))), "image"),
        (lambda: phantoms.wrong_pixels(np.ones(3), np.ones(3), np.ones(2)), "mask"),
        (lambda: phantoms.e2_error(np.ones(3), np.ones(3), np.zeros(3)), "no pixel"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises(ValueError, match=named):
        call()
