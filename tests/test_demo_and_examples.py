"""The demo, the tooth example and the benchmarks, at tiny sizes."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from astra_ep.cli import main

ROOT = Path(__file__).parents[1]


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def errors(text):
    return {name: float(value) for name, value in re.findall(r"(\w+):? +RMS \D+([\d.]+)", text)}


def test_demo_saves_a_picture_and_ep_wins(tmp_path, capsys):
    assert main(["demo", "--size", "32", "--views", "10", "-o", str(tmp_path / "demo.png")]) == 0
    found = errors(capsys.readouterr().out)
    assert found["EP"] < found["SIRT"] < found["FBP"]
    assert imread(tmp_path / "demo.png").std() > 0.1


@pytest.mark.parametrize(
    "flags", [["-o", "absent/demo.png"], ["-o", "demo.txt"], ["--size", "3"]], ids=" ".join
)
def test_demo_refuses_before_it_computes(flags, capsys):
    assert main(["demo", *flags]) == 1
    printed = capsys.readouterr()
    assert not printed.out and "must be" in printed.err


def test_tooth_example_predicts_unseen_views_better_than_sirt(data_dir, tmp_path):
    scan, output = data_dir / "tomopy" / "tooth.h5", tmp_path / "tooth.png"
    found = errors(python("examples/tooth.py", scan, "-o", output, "--engine", "scalable"))
    assert found["EP"] < found["SIRT"]
    assert output.exists() and np.load(tmp_path / "tooth.npz")["std"].shape == (160, 160)


def test_benchmarks_print_their_tables():
    flags = "--size", "48", "--views", "10", "--methods", "EP", "SIRT", "TV"
    text = python("-m", "examples.benchmarks", "phantom", "2048", *flags)
    rows = {cells[0]: cells for line in text.splitlines() if (cells := line[2:-2].split(" | "))}
    best = rows["method"].index("best dB")
    assert all(len(rows[name]) == len(rows["method"]) for name in ("EP", "SIRT", "TV"))
    assert min(float(rows[name][best]) for name in ("EP", "TV")) > float(rows["SIRT"][best]) > 15
    assert rows["2048"][1:4] == ["48 x 48", "10", "3"]
