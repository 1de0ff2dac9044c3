"""What the defaults achieve on scans that do not fit the pixel model."""

import astra
import numpy as np
import pytest
from core_tools import error, rms, scan
from scipy import ndimage

from astra_ep import parallel_matrix, reconstruct
from astra_ep.baselines import Problem, isotropic_tv
from astra_ep.phantoms import binary_clusters, disc, grey_clusters
from astra_ep.priors import FittedPrior

SIZE = 48
SINOGRAM, MATRIX, TRUTH = scan(grey_clusters(3 * SIZE, 4), 3, views=16, noise=0.01)


def run(sinogram=SINOGRAM, matrix=MATRIX, algorithm="EP_DIFF", **keywords):
    common = {"shape": (SIZE, SIZE), "mask": disc(SIZE), "engine": "scalable"}
    return reconstruct(sinogram, matrix, algorithm, **common | keywords)


@pytest.fixture(scope="module")
def default():
    return run()


def test_defaults_beat_the_best_tv(default):
    problem = Problem(SINOGRAM, MATRIX, TRUTH.shape, mask=disc(SIZE))
    images = [isotropic_tv(problem, weight).image for weight in np.geomspace(0.1, 5, 7)]
    assert default.converged
    assert error(default, TRUTH) < 0.95 * min(rms((x - TRUTH)[disc(SIZE)]) for x in images)


def test_running_longer_does_no_harm(default):
    assert error(run(tolerance=1e-9, iterations=80), TRUTH) < 1.03 * error(default, TRUTH)


def test_strength_leans_either_way(default):
    freedom = [run(strength=s).history[-1].data_dof for s in (0.25, 4)]
    assert freedom[0] > default.history[-1].data_dof > freedom[1]


@pytest.mark.parametrize("keywords", [{"coarse_start": True}, {"initial": TRUTH.T}])
def test_the_start_matters_little(default, keywords):
    assert error(run(**keywords), TRUTH) < 1.15 * error(default, TRUTH)


def test_the_scalable_engine_follows_the_exact_one():
    default, exact = (run(engine=name, error_bars="posterior") for name in ("scalable", "exact"))
    assert error(default, TRUTH) == pytest.approx(error(exact, TRUTH), rel=0.04)
    ratio = default.std[disc(SIZE)] / exact.std[disc(SIZE)]
    assert np.mean(abs(ratio - 1) < 0.25) > 0.68 and np.median(ratio) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("fault", ["zingers", "dead column"])
def test_wild_rays_draw_no_streaks(default, fault):
    spoiled = SINOGRAM.copy()
    if fault == "zingers":
        spoiled[[1, 5, 11], [20, 31, 12]] += 2 * SINOGRAM.max()
    else:
        spoiled[:, 30] = 1.5 * SINOGRAM.max()
    with pytest.warns(UserWarning, match="lost most of their weight") as said:
        result = run(spoiled)
    assert error(result, TRUTH) < 1.2 * error(default, TRUTH)
    assert np.array_equal(result.ray_weights < 0.5, spoiled != SINOGRAM)
    assert result.history[-1].wild_rays == np.sum(spoiled != SINOGRAM)
    assert len(said) == 1 and str(said[0].message) in result.notes
    assert error(run(spoiled, robust=False, iterations=30), TRUTH) > 2 * error(default, TRUTH)


def test_the_edges_of_a_plate_that_is_seen_edge_on_are_no_wild_rays():
    angles, fine = np.arange(12) * np.pi / 12, np.zeros((8 * 48, 8 * 48), "f4")
    fine[99:285, 171:203] = 1  # its faces lie within pixels
    views = astra.create_proj_geom("parallel", 1, 48, angles)
    window = astra.create_vol_geom(*fine.shape, -24, 24, -24, 24)
    data = astra.create_sino(fine, astra.create_projector("line", views, window))[1]
    data = np.random.default_rng(0).normal(data, 0.1)
    projector = astra.create_projector("linear", views, astra.create_vol_geom(48, 48))
    assert reconstruct(data, projector).ray_weights.min() > 0.5


def test_a_thin_dense_wire_is_not_taken_for_wild_rays():
    truth = TRUTH.copy()
    truth[20, 30] = 15
    result = run(SINOGRAM + (MATRIX @ (truth - TRUTH).ravel()).reshape(SINOGRAM.shape))
    assert result.mean[19:22, 29:32].sum() == pytest.approx(truth[19:22, 29:32].sum(), rel=0.1)


@pytest.mark.parametrize("model", ["transmission", "multiplicative", "weights"])
def test_the_right_noise_model_helps(model):
    rng, unit = np.random.default_rng(0), 4.5 / SINOGRAM.max()
    clean = (MATRIX @ TRUTH.ravel()).reshape(SINOGRAM.shape) * unit
    std = {
        "transmission": 0.02 * np.exp(clean / 2),
        "multiplicative": 0.05 * clean,
        "weights": rng.choice([0.02, 0.3], clean.shape),
    }[model]
    noisy = clean + std * rng.normal(size=clean.shape)
    told = run(noisy, **({"weights": std**-2} if model == "weights" else {"noise_model": model}))
    even = run(noisy, noise_model="gaussian")
    assert np.corrcoef(told.ray_weights.ravel() ** -0.5, std.ravel())[0, 1] > 0.95
    # The bound already knows the empty rays, which are all that multiplicative noise spares.
    most = 1.05 if model == "multiplicative" else 0.99
    assert error(told, unit * TRUTH) < most * error(even, unit * TRUTH)


@pytest.mark.parametrize("known", [True, False])
def test_three_grey_levels_with_partly_filled_pixels(known):
    labels = np.pad(disc(120), 12) * (1 + binary_clusters(144, 3)).astype(int)
    levels = np.array([0, 0.02, 0.05])
    sinogram, matrix, truth = scan(levels[labels], 3, views=12, noise=0.01)
    result = run(
        sinogram, matrix, "EP_BIN", **({"grey_levels": levels} if known else {"num_levels": 3})
    )
    assert result.parameters["grey_levels"] == pytest.approx(levels, abs=0.002)
    nearest = abs(truth - levels[:, None, None]).argmin(0)
    assert np.mean(result.labels == nearest) > 0.975
    np.testing.assert_allclose(result.probabilities.sum(0), 1)
    confidence = result.probabilities.max(0)
    assert confidence[result.labels != nearest].mean() < 0.85 < confidence.mean()


def test_a_prior_fitted_to_aligned_examples_beats_one_that_is_the_same_everywhere():
    rng = np.random.default_rng(0)
    regions = ndimage.label(binary_clusters(24, 3))[0]
    images = [np.r_[0, rng.uniform(0.3, 1, regions.max())][regions] for _ in range(9)]
    matrix = parallel_matrix(24, [0.2, 1.7])
    data = matrix @ images[0].ravel() + 0.05 * rng.normal(size=matrix.shape[0])
    local, uniform = (
        reconstruct(data, matrix, shape=(24, 24), noise_std=0.05, pair_prior=prior, iterations=40)
        for prior in (FittedPrior.fit(images[1:], smoothing=0), FittedPrior.fit(images[1:]))
    )
    assert error(local, images[0]) < min(0.02, error(uniform, images[0]) / 2)


@pytest.mark.parametrize("algorithm", ["EP_INT", "EP_SPARSE"])
def test_an_empty_background_does_not_smooth_the_object_away(algorithm):
    result = run(algorithm=algorithm)
    assert result.converged
    assert error(result, TRUTH) < 0.1
    assert result.parameters["noise_std"] < 0.02 * SINOGRAM.max()


def test_noiseless_data_stay_stable_in_the_scalable_engine():
    truth = TRUTH * disc(SIZE)
    assert error(run(MATRIX @ truth.ravel(), noise_std=0), truth) < 0.02
