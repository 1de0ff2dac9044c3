"""The check of the error bars on views that are held out."""

import numpy as np
import pytest
from cone_samples import Scanner, write_nikon
from core_tools import scan
from flaw_tools import VIEWS, chords, flat_operator, noisy
from matplotlib.image import imread
from scan_samples import disc_stack, write_exchange

import astra_ep
from astra_ep.cli import main
from astra_ep.phantoms import disc, grey_clusters

DATA = noisy(chords())
FEW = np.arange(12) * np.pi / 12


def check(data=DATA, operator=None, **options):
    return astra_ep.check_error_bars(data, operator or flat_operator(), threads=1, **options)


def test_calibrated_intervals_hold_on_few_views_where_the_posteriors_do_not():
    data, operator = scan(grey_clusters(144, 5), 3, 12, 0.003)[0], flat_operator(FEW + 0.05)
    honest = check(data, operator)
    assert honest.holds and 0.7 < honest.std_over_error < 1.6 and honest.image_share > 0.3
    assert honest.views.tolist() == [3, 9] and "hold" in repr(honest)
    bold = check(data, operator, error_bars="posterior", strength=5, noise_std=0.07)
    assert not bold.holds and "too narrow" in repr(bold)


def test_under_a_gaussian_prior_the_intervals_are_those_of_dense_algebra():
    size, coupling, noise_std, held = 16, 4.0, 0.1, [1, 4]
    matrix = astra_ep.parallel_matrix(size, np.arange(6) * np.pi / 6 + 0.1)
    data = (matrix @ disc(size).ravel()).reshape(6, size)
    found = astra_ep.check_error_bars(
        data,
        matrix,
        shape=(size, size),
        views=held,
        engine="dense",
        pair_prior="laplacian",
        parameters={"coupling": coupling, "noise_std": noise_std},
        bounds=(-np.inf, np.inf),
        error_bars="posterior",
        robust=False,
        calibrate="none",
    )
    views = matrix.toarray().reshape(6, size, -1)
    seen, unseen = (each.reshape(-1, size**2) for each in (np.delete(views, held, 0), views[held]))
    line = np.diff(np.eye(size), axis=0)
    edges = np.vstack([np.kron(line, np.eye(size)), np.kron(np.eye(size), line)])
    precision = coupling * edges.T @ edges + seen.T @ seen / noise_std**2
    expected = np.trace(unseen @ np.linalg.solve(precision, unseen.T)) / len(unseen) + noise_std**2
    assert found.image_share > 0.9
    assert np.mean(found.std**2) == pytest.approx(expected, rel=0.25)  # 24 samples


def test_the_views_that_are_held_out_play_no_part_in_their_prediction():
    changed = DATA.copy()
    changed[7] += 0.3
    plain, other = (check(x, views=[7], calibrate="none", robust=False) for x in (DATA, changed))
    both = np.isfinite(plain.errors + other.errors)
    assert both.sum() > 20 and np.isnan(plain.errors[0, [0, -1]]).all()
    np.testing.assert_allclose((plain.errors - other.errors)[both], 0.3, atol=1e-9)
    again = astra_ep.reconstruct(DATA, flat_operator(), threads=1, calibrate="none", robust=False)
    assert np.array_equal(plain.result.mean, again.mean)


def test_held_out_views_are_corrected_for_their_flaws_and_bad_ones_passed_over():
    data = DATA.copy()
    data[3] = np.nan
    drift = np.random.default_rng(3).normal(0, 1, (VIEWS, 1))
    with pytest.warns(UserWarning):
        steady, found = check(data), check(data + drift)
    assert np.nanstd(found.errors) == pytest.approx(np.nanstd(steady.errors), rel=0.03)
    assert found.coverage == pytest.approx(steady.coverage, abs=0.02) and found.coverage > 0.85
    assert 3 not in found.views


def test_a_run_that_is_cut_short_does_not_hold():
    found = check(iterations=2)
    assert not found.holds and "did not converge" in repr(found)


def test_single_rays_of_a_flat_sinogram_are_held_out_and_drawn():
    matrix = astra_ep.random_ray_matrix(20, 240)
    data = noisy(matrix @ np.pad(disc(12), 4).ravel())
    found = astra_ep.check_error_bars(data, matrix, shape=(20, 20))
    assert len(found.views) == 40 and found.covered(0.5) < found.coverage
    assert len(found.plot().axes) == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"views": [VIEWS]}, "views: .*from 0 to 29"),
        ({"views": [0.5]}, "views: expected a list of indices"),
        ({"views": list(range(1, VIEWS))}, "keeps 2 or more"),
        ({"error_bars": "none"}, "error_bars"),
        ({"data": 0 * DATA}, "all zeros"),
        ({"data": DATA[:2], "operator": flat_operator(FEW[:2])}, "3 views or more"),
    ],
)
def test_what_cannot_be_checked_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        check(**options)


def test_the_flag_checks_a_stack_and_harms_no_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tomo, theta = disc_stack(3, columns=24, center=12.7)
    write_exchange("scan.h5", noisy(tomo / 24, 0.004), theta)
    command = ["recon", "scan.h5", "-o", "out.h5", "--check"]
    assert main([*command, "check.png"]) == 0 and imread("check.png").std() > 0.05
    assert "of slices 0 to 2. The error bars" in "".join(capsys.readouterr())
    (tmp_path / "out.h5").unlink()
    (tmp_path / "out.png").unlink()
    for name, words in (("check.png", "exists"), ("plot.h5", ".png"), ("out.png", "preview")):
        assert main([*command, name]) != 0 and words in capsys.readouterr().err


def test_the_flag_checks_a_cone_beam(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scan").mkdir()
    write_nikon(tmp_path / "scan", Scanner(foot=20), 24)
    assert main(["recon", "scan", "--bin", "2", "-o", "out.h5", "--check", "check.svg"]) == 0
    assert "on 4 held out" in "".join(capsys.readouterr()) and (tmp_path / "check.svg").exists()
