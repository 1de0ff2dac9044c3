"""Files from commit 05be810, which wrote those in ``released/05be810``."""

import dataclasses
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from astra_ep import Result, parallel_matrix, reconstruct

FILES = Path(__file__).parent / "released" / "05be810"
TRUTH, MATRIX = np.pad(np.ones((4, 4)), 2), parallel_matrix(8, np.linspace(0.1, 3, 6))
DATA = np.random.default_rng(0).normal(MATRIX @ TRUTH.ravel(), 0.05)


def test_pickled_results_open_whole_and_gain_a_status():
    results = pickle.loads((FILES / "results.pickle").read_bytes())
    assert [result.status for result in results.values()] == list(results)
    binary = pickle.loads(pickle.dumps(results["converged"]))
    assert np.array_equal(binary.labels, TRUTH) and binary.probabilities.shape == (2, 8, 8)
    assert (binary.notes, binary.calibration, binary.ray_weights) == ((), {}, None)
    last = binary.history[-1]
    assert (last.iteration, last.trial, last.wild_rays) == (21, "", 0)
    assert last.data_dof == dataclasses.asdict(last)["data_dof"] > 0 and binary.plot().axes


def test_a_result_from_a_later_release_is_refused():
    with pytest.raises(ValueError, match=r"format version 3.*upgrade"):
        Result.__new__(Result).__setstate__({"version": 3})


def test_a_fitted_prior_gives_the_image_that_it_gave():
    keywords = {"pair_prior": FILES / "prior.npz", "engine": "dense", "robust": False}
    result = reconstruct(DATA, MATRIX, shape=(8, 8), iterations=10, **keywords)
    np.testing.assert_allclose(result.mean, np.load(FILES / "prior_image.npy"), atol=1e-6)


def test_the_experiments_results_open(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    from examples.paper.results import Results

    shutil.copy(FILES / "results.jsonl", tmp_path)
    (((method, case), outcome),) = Results(tmp_path).outcomes.items()
    assert (method, case.alpha, outcome.iterations) == ("TV", 0.2, 29400)
