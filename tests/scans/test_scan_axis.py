"""The rotation axis, against scans whose axis is known."""

import numpy as np
import pytest
from scan_samples import disc_sinogram, half_turn

from astra_ep.scans.axis import Section
from astra_ep.scans.files import open_scan
from astra_ep.scans.sinograms import Sinograms

SHUFFLED = np.random.default_rng(0).permutation(np.r_[half_turn(40), half_turn(10)])


def find_axis(sinograms, theta):
    return Section.of(sinograms).axis(theta)


@pytest.mark.parametrize(
    ("theta", "center", "scale", "shadowed"),
    [
        (half_turn(90), 70.3, 128, (False, False)),
        (half_turn(9), 57.8, 128, (False, False)),
        (half_turn(60) * 2 / 3, 60.1, 128, (False, False)),
        (SHUFFLED + 300, 66.6, 128, (False, False)),
        (half_turn(45) * 2, 61.25, 128, (False, False)),
        (half_turn(180), 70.3, 260, (True, True)),
        (np.linspace(0, np.pi, 91), 55.7, 260, (True, True)),
        (half_turn(121) * 2, 59.4, 260, (True, True)),
        (half_turn(120) * 2, 20.3, 220, (True, False)),
        (half_turn(120) * -2, 110.8, 220, (False, True)),
    ],
)
def test_axis_despite_noise_zingers_and_dead_rays(theta, center, scale, shadowed):
    sinogram = disc_sinogram(theta, 128, center, scale) / scale
    sinogram += np.random.default_rng(1).normal(0, 0.004, sinogram.shape)
    sinogram[:, 40], sinogram[5], sinogram[3, 8] = np.nan, np.nan, 5
    assert Section.of(sinogram[None]).shadowed == shadowed
    assert find_axis(sinogram[None], theta) == pytest.approx(center, abs=0.3)


@pytest.mark.parametrize("level", [0, 1, np.nan])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_no_object_gives_no_axis(level, noise):
    sinograms = np.random.default_rng(0).normal(level, noise, (2, 90, 64))
    assert find_axis(sinograms, half_turn(90)) is None


@pytest.mark.parametrize(("arc", "scale"), [(0.1, 64), (0.5, 130)])
def test_hopeless_scan_asks_for_the_center(arc, scale):
    theta = half_turn(30) * arc
    with pytest.raises(ValueError, match="--center"):
        find_axis(disc_sinogram(theta, 64, scale=scale)[None], theta)


@pytest.mark.parametrize("columns", [slice(0, 640), slice(200, 400)])
def test_tooth_whole_and_cut(data_dir, columns):
    scan = open_scan(data_dir / "tomopy/tooth.h5")
    found = find_axis(Sinograms(scan).sample[:, :, columns], np.radians(scan.angles.values))
    assert found + columns.start == pytest.approx(296.3, abs=0.5)


def test_neutron_scan(data_dir):
    sample = Sinograms(open_scan(data_dir / "scans/sinogram_360_neutron_image.tif")).sample
    assert find_axis(sample, np.linspace(0, 2 * np.pi, 459)) == pytest.approx(245.3, abs=0.5)
