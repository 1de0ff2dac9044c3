import importlib
import json
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread

import astra_ep
from astra_ep import phantoms

ROOT = Path(__file__).parents[2]
FIGURES = [
    "binary-alpha",
    "binary-noise",
    "shepp-logan",
    "grey-noise",
    "ct-head",
    "binary-phase",
    "grey-phase",
]


@pytest.fixture
def paper(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    importlib.import_module("examples.paper.__main__")
    return sys.modules["examples.paper"]


@pytest.fixture
def tiny(paper, tmp_path):
    """Run a tiny figure, and return the entries of the results file."""

    def run(*arguments):
        paper.__main__.main([*arguments, "--mode", "tiny", "--out", str(tmp_path)])
        lines = (tmp_path / "results.jsonl").read_text().splitlines()
        return [json.loads(line) for line in lines[1:]]

    return run


@pytest.fixture
def phantom_slices(tmp_path, monkeypatch):
    """Files in the CT slices' format."""
    (tmp_path / "cthead").mkdir()
    for number in (38, 80, 100):
        counts = 3000 * phantoms.shepp_logan(256)
        counts.astype(">i2").tofile(tmp_path / "cthead" / f"CThead.{number}")
    monkeypatch.setenv("ASTRA_EP_DATA", str(tmp_path))


@pytest.mark.parametrize("name", FIGURES)
def test_tiny_mode_runs_every_method_to_a_figure(name, paper, tiny, tmp_path, phantom_slices):
    entries = tiny(name)
    figure = paper.figures.figure(name, "tiny")
    assert [entry["method"] for entry in entries] == figure.methods
    assert np.isfinite([entry["error"] for entry in entries]).all()
    blank = next(figure.cases()).error(np.zeros((16, 16)))
    assert min(entry["error"] for entry in entries if "/default" in entry["method"]) < blank
    pictures = list(tmp_path.glob(f"{name}*.png"))
    assert len(pictures) == (2 if name == "ct-head" else 1)
    assert all(imread(picture).std() > 0 for picture in pictures)


@pytest.mark.parametrize(("variant", "preset"), [("paper", "paper"), ("default", None)])
def test_ep_runs_as_a_user_would_call_it_without_the_noise(paper, variant, preset):
    case = paper.cases.Case("grey-2", 12, 0.5, 0.01, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", astra_ep.ConvergenceWarning)
        expected = astra_ep.reconstruct(
            *case.measure(), shape=(12, 12), mask=phantoms.disc(12), bounds=(0, 1), preset=preset
        )
    outcome, image = paper.methods.run(f"EP_DIFF/{variant}", case)
    np.testing.assert_allclose(image, expected.mean, atol=1e-9)
    assert outcome.converged == expected.converged


def test_gradient_histograms_from_the_shell(tmp_path, phantom_slices):
    command = [sys.executable, "-m", "examples.paper", "gradients", "--out", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    assert imread(tmp_path / "gradients.png").std() > 0


def test_quick_runs_count_towards_the_full_mode(paper):
    assert list(paper.figures.NAMES) == FIGURES
    for name in FIGURES:
        modes = "quick", "manual", "full"
        quick, manual, full = (set(paper.figures.figure(name, mode).cases()) for mode in modes)
        assert quick < manual < full
        assert len({case.image for case in full}) == 50


def test_only_missing_and_dropped_runs_are_computed(tiny, capsys):
    first = tiny("binary-noise", "--methods", "TV", "QP")
    more = tiny("binary-noise", "--methods", "TV", "QP", "--images", "2")
    assert more[:2] == first
    assert [entry["image"] for entry in more] == [0, 0, 1, 1]
    assert len(capsys.readouterr().err.splitlines()) == 4

    other = tiny("grey-noise", "--methods", "QP")[-1]
    kept = tiny("binary-noise", "--drop", "Q*", "--seconds", "0")
    assert kept == [more[0], more[2], other]
    assert "runs are left" in capsys.readouterr().out


def test_a_line_cut_short_is_computed_again(tiny, tmp_path):
    whole = tiny("grey-noise", "--methods", "TV", "QP")
    path = tmp_path / "results.jsonl"
    path.write_bytes(path.read_bytes()[:-20])
    again = tiny("grey-noise", "--methods", "TV", "QP")
    assert [entry["error"] for entry in again] == [entry["error"] for entry in whole]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"version": 1', '"version": 2', "does not begin"), ('"error"', "", "line 2")],
)
def test_an_unreadable_results_file_is_left_alone(old, new, message, tiny, tmp_path):
    tiny("grey-noise", "--methods", "QP")
    path = tmp_path / "results.jsonl"
    changed = path.read_text().replace(old, new)
    path.write_text(changed)
    with pytest.raises(SystemExit, match=message):
        tiny("grey-noise")
    assert path.read_text() == changed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--methods", "SIRT"], "matches none of TV"),
        (["--images", "0"], "at least 1"),
        (["--alphas", "0.3"], "--alphas is for"),
    ],
)
def test_bad_arguments_are_named(arguments, message, tiny, capsys):
    with pytest.raises(SystemExit):
        tiny("grey-noise", *arguments)
    assert message in capsys.readouterr().err


def test_missing_slices_name_their_source(tiny, monkeypatch):
    monkeypatch.delenv("ASTRA_EP_DATA", raising=False)
    with pytest.raises(SystemExit, match=r"ASTRA_EP_DATA.*CThead\.100.*https"):
        tiny("ct-head")


def test_head_slices_are_block_means(paper, data_dir):
    counts = np.fromfile(data_dir / "cthead" / "CThead.38", ">i2").clip(0)
    blocks = counts.reshape(64, 4, 64, 4).mean(axis=(1, 3)) * phantoms.disc(64)
    np.testing.assert_allclose(paper.cases.head_slice(38, 64), blocks / blocks.max())


@pytest.mark.parametrize("parallel", [False, True])
def test_a_case_has_its_rate_and_noise(paper, parallel):
    case = paper.cases.Case("binary-6", 50, 0.255, 0.02, 0)
    sinogram, matrix = case.measure(parallel)
    assert len(sinogram) == (500 if parallel else 504)
    assert set(matrix.data) == {1}
    assert np.std(sinogram - matrix @ case.truth().ravel()) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("best", [0.003, 1.2, 500])
def test_weight_search_leaves_its_first_range(paper, best):
    weight, _ = paper.methods.best_weight(
        lambda weight, start: SimpleNamespace(image=weight),
        lambda image: 1 + abs(np.log2(image / best)),
        guess=1,
        octaves=2,
    )
    assert abs(np.log2(weight / best)) <= 1 / 8


def test_the_interval_of_a_mean_is_its_standard_errors(paper):
    values = np.random.default_rng(0).normal(3, 2, 400)
    mean, low, high = paper.plots.mean_interval(values)
    half = 1.96 * values.std() / 20
    assert (mean - low, high - mean) == pytest.approx((half, half), rel=0.06)
