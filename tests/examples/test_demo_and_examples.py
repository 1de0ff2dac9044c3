"""The demo, the tooth example and the benchmarks, at tiny sizes."""

import re
import subprocess
import sys
from pathlib import Path

import astra
import numpy as np
import pytest
from matplotlib.image import imread

from astra_ep.cli import main

ROOT = Path(__file__).parents[2]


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


def test_tooth_example_predicts_unseen_views_better_than_fbp(data_dir, tmp_path):
    scan, output = data_dir / "tomopy" / "tooth.h5", tmp_path / "tooth.png"
    found = errors(python("examples/tooth.py", scan, "-o", output))
    assert found["EP"] < 0.4 * found["FBP"] and imread(output).std() > 0.1


def test_the_interfaces_are_timed():
    flags = "--sizes", "small", "--algorithms", "EP_DIFF"
    rows = re.findall(
        r"\| ([^|]+) \| ([\d.]+) \|", python("-m", "examples.benchmarks.interfaces", *flags)
    )
    assert {"EP_DIFF, by plugin", "a cone beam", "region", "load .h5"} <= dict(rows).keys()


def test_benchmarks_print_their_tables():
    flags = "--size", "48", "--views", "10", "--methods", "EP", "SIRT", "TV"
    text = python("-m", "examples.benchmarks", "phantom", "2048", *flags)
    rows = {cells[0]: cells for line in text.splitlines() if (cells := line[2:-2].split(" | "))}
    best = rows["method"].index("best dB")
    assert all(len(rows[name]) == len(rows["method"]) for name in ("EP", "SIRT", "TV"))
    assert min(float(rows[name][best]) for name in ("EP", "TV")) > float(rows["SIRT"][best]) > 15
    assert rows["2048"][1:4] == ["48 x 48", "10", "3"]


def test_cylinder_example_predicts_unseen_views_better_than_sirt(data_dir, tmp_path):
    scan, output = data_dir / "stacks" / "cone_cylinder.npz", tmp_path / "cylinder.png"
    found = errors(
        python("examples/cylinder.py", scan, "-o", output, "--bin", "4", "--every", "30")
    )
    assert found["EP"] < found["SIRT"] and imread(output).std() > 0.1


def test_the_volume_benchmarks_tv_converges_and_their_foam_casts_its_shadows(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from examples.benchmarks.volume_methods import TotalVariation
    from examples.benchmarks.volume_scans import foam

    scan = foam((6, 32, 32), 10, 0.01)
    assert abs(scan.operator().forward(scan.truth) - scan.data).mean() < 0.03 * scan.data.max()
    solver = TotalVariation(scan)
    early, late = solver.solve(0.5), solver.solve(0.5, 600)
    assert scan.psnr(late) > 22 and np.sqrt(np.mean((early - late) ** 2)) < 0.005


def test_the_benchmarks_tooth_is_centred(data_dir, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from examples.benchmarks.scans import measured_tooth

    scan = measured_tooth(160, 21)
    projector = astra.create_projector("linear", scan.proj_geom, astra.create_vol_geom(160))
    image = astra.OpTomo(projector).reconstruct("SIRT", np.float32(scan.sinogram), 60)
    assert np.std(astra.OpTomo(projector).FP(image) - scan.sinogram) < 0.05 * scan.sinogram.std()
