"""EP_DIFF's defaults beside TV and svmbir at their best settings, on a range of scans.

python -m examples.benchmarks.quality unseen     # pictures that played no part in development
python -m examples.benchmarks.quality            # those that did
python -m examples.benchmarks.quality engines    # the scalable engine beside the exact one
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import astra_ep
from astra_ep import baselines, geometry, phantoms

from .scans import UNSEEN_PICTURES, Scan, simulated

Case = tuple[str, int, int, float, float, bool]  # picture, size, views, noise, arc, fan beam
CASES: list[Case] = [
    ("head38", 512, 32, 0.005, 180, False),
    ("head80", 256, 30, 0.01, 180, False),
    ("head38", 64, 8, 0.01, 180, False),
    ("head100", 128, 40, 0.0, 180, False),
    ("head80", 96, 180, 0.05, 180, False),
    ("head38", 128, 40, 0.005, 120, False),
    ("head100", 128, 36, 0.01, 360, True),
    ("phantom", 128, 20, 0.02, 180, False),
    ("phantom", 128, 45, 0.01, 90, False),
    ("clusters", 128, 10, 0.005, 180, False),
    ("clusters", 128, 30, 0.01, 100, True),
    ("camera", 128, 30, 0.005, 180, False),
    ("coins", 128, 45, 0.02, 180, False),
    ("gravel", 128, 40, 0.005, 180, False),
    ("cell", 128, 16, 0.02, 180, False),
    ("moon", 128, 24, 0.01, 180, False),
]
UNSEEN_CASES: list[Case] = [
    (name, 128, *setting, False)
    for setting in ((20, 0.005, 180), (40, 0.01, 100), (120, 0.05, 180))
    for name in UNSEEN_PICTURES
]
ENGINE_CASES: list[Case] = [
    ("head80", 128, 20, 0.01, 180, False),
    ("clusters", 128, 12, 0.02, 180, False),
    ("head100", 128, 24, 0.005, 120, False),
    ("phantom", 128, 20, 0.01, 90, False),
]


def peak(score: Callable[[float], float], settings: Iterable[float]) -> float:
    """Return the best score, trying the settings in order until it falls."""
    best = -np.inf
    for setting in settings:
        if (found := score(setting)) < best:
            break
        best = found
    return best


def best_tv(scan: Scan, matrix: object, noise: float) -> float:
    """Return isotropic TV's dB at its best weight, in steps of 1.6."""
    mask = phantoms.disc(scan.size)
    problem = baselines.Problem(scan.sinogram, matrix, mask.shape, mask=mask)
    estimate = None

    def score(weight: float) -> float:
        nonlocal estimate
        estimate = baselines.isotropic_tv(problem, weight, tolerance=1e-4, start=estimate)
        if not estimate.converged:
            raise RuntimeError(f"TV did not converge at weight {weight:.3g}")
        return scan.psnr(estimate.image)

    heaviest = 5 * max(noise, 0.002) * scan.sinogram.max() * np.sqrt(len(scan.sinogram))
    return peak(score, heaviest / 1.6 ** np.arange(14))


def best_svmbir(scan: Scan) -> float:
    """Return svmbir's dB at its best `snr_db`, in steps of 5."""
    import svmbir

    problem = scan.sinogram[:, None], scan.proj_geom["ProjectionAngles"]
    with tempfile.TemporaryDirectory() as cache:
        keywords = {"verbose": 0, "svmbir_lib_path": cache, "num_threads": 1}
        return peak(
            lambda snr: scan.psnr(svmbir.recon(*problem, snr_db=snr, **keywords)[0].T),
            range(20, 70, 5),
        )


def prepared(case: Case) -> tuple:
    """Return a case's scan, operator and the first cells of its row."""
    subject, size, views, noise, arc, fan = case
    scan = simulated(*case)
    operator = geometry.operator_for(scan.proj_geom, scan.projector().vol_geom)
    return scan, operator, [subject, size, views, f"{noise:.1%}", f"{arc}{', fan' * fan}"]


def quality_row(case: Case) -> list:
    """Score EP and its rivals."""
    scan, operator, cells = prepared(case)
    result = astra_ep.reconstruct(scan.sinogram, operator, mask=phantoms.disc(scan.size), threads=1)
    ep, tv = scan.psnr(result.mean), best_tv(scan, operator.matrix().astype(np.float32), case[3])
    rival = "-" if case[5] else f"{best_svmbir(scan):.1f}"
    inside = scan.truth > 0.02 * scan.truth.max()
    error, std = (result.mean - scan.truth)[inside], result.std[inside]
    honesty = np.mean(abs(error) < 1.96 * std), np.linalg.norm(std) / np.linalg.norm(error)
    scores = f"{tv:.1f}", rival, f"{ep:.1f}", f"{ep - tv:+.1f}"
    return [*cells, *scores, *(f"{each:.2f}" for each in honesty)]


def engine_row(case: Case) -> list:
    """Compare the two engines' images and error bars."""
    scan, operator, cells = prepared(case)
    mask = phantoms.disc(scan.size)
    options = {"mask": mask, "error_bars": "posterior", "threads": 1}
    exact, scalable = (
        astra_ep.reconstruct(scan.sinogram, operator, engine=engine, **options)
        for engine in ("exact", "scalable")
    )
    close = np.mean(abs(scalable.std[mask] / exact.std[mask] - 1) < 0.25)
    return [*cells, *(f"{scan.psnr(each.mean):.2f}" for each in (exact, scalable)), f"{close:.0%}"]


_QUALITY = "TV dB|svmbir dB|EP dB|EP - TV|coverage|std / error"
TABLES = {
    "images": (quality_row, CASES, _QUALITY),
    "unseen": (quality_row, UNSEEN_CASES, _QUALITY),
    "engines": (engine_row, ENGINE_CASES, "exact dB|scalable dB|std within 25%"),
}


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=TABLES, default="images")
    row, cases, columns = TABLES[parser.parse_args().table]
    heading = f"picture|size|views|noise|arc|{columns}".split("|")
    print("| " + " | ".join(heading) + " |\n" + "|---" * len(heading) + "|")
    with ProcessPoolExecutor() as pool:
        for cells in pool.map(row, cases):
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
