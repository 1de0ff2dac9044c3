"""How often the intervals hold, mostly on objects that played no part in developing them.

python -m examples.benchmarks.reliability docs/images/reliability.png
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import astra
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, special
from skimage.data import binary_blobs

import astra_ep
from astra_ep import geometry, phantoms

from . import scans, volume_scans

SIZE, SHAPE, BLOCK = 96, (16, 64, 64), 8
SETTINGS = {  # views, noise and arc
    "30 views": (30, 0.005, 180),
    "90 degrees": (30, 0.005, 90),
    "3 views": (3, 0.005, 180),
    "low dose": (90, 0.05, 180),
    "rings and drift": (40, 0.005, 180),
}
SOLID_SETTINGS = {
    "volume, 12 views": (volume_scans.parallel(SHAPE, 12), 0.01),
    "volume, 100 degrees": (volume_scans.parallel(SHAPE, 30, 100), 0.01),
    "cone beam, 20 views": (volume_scans.cone(SHAPE, 20), 0.01),
}
NOMINAL = np.linspace(0.05, 0.99, 48)


class Case(NamedTuple):
    data: np.ndarray
    operator: Any
    truth: np.ndarray

    def result(self, *algorithm: str, **options: Any) -> astra_ep.Result:
        mask = np.broadcast_to(phantoms.disc(self.truth.shape[-1]), self.truth.shape)
        return astra_ep.reconstruct(self.data, self.operator, *algorithm, mask=mask, **options)


def slice_case(fine: np.ndarray, setting: str) -> Case:
    scan = scans.scanned(fine, *SETTINGS[setting])
    if setting == "rings and drift":
        rng, (views, columns) = np.random.default_rng(1), scan.sinogram.shape
        offsets = rng.normal(0, 0.01, columns) + rng.normal(0, 0.02, (views, 1))
        scan.sinogram += offsets * scan.sinogram.max()
    operator = geometry.operator_for(scan.proj_geom, astra.create_vol_geom(*scan.truth.shape))
    return Case(scan.sinogram, operator, scan.truth)


def blobs(shape: tuple[int, ...], seed: int, grey: bool) -> np.ndarray:
    """Return scikit-image's blobs, twice as fine as a shape: binary, or of two shaded phases."""
    side, rng = 2 * shape[-1], np.random.default_rng(seed)

    def phase(size: float, share: float) -> np.ndarray:
        return binary_blobs(side, size, len(shape), share, rng)[: 2 * shape[0]]

    image = 1.0 * phase(rng.uniform(0.1, 0.25), rng.uniform(0.4, 0.8))
    if grey:
        image = ndimage.gaussian_filter(image * (1 - 0.4 * phase(0.05, 0.3)), 0.8)
    return image * np.pad(phantoms.disc(side - 8), 4)


def grey_cases() -> Iterator[tuple[str, list[Case]]]:
    pictures = [scans.picture(name, 2 * SIZE) for name in scans.UNSEEN_PICTURES]
    for setting in SETTINGS:
        yield setting, [slice_case(fine, setting) for fine in pictures]
    for size in SIZE, SIZE // 2:
        shapes = (phantoms.grey_clusters(2 * size, 4, seed) for seed in range(100, 124))
        yield f"3 views of shapes, {size} wide", [slice_case(fine, "3 views") for fine in shapes]
    solids = [np.float32(blobs(SHAPE, seed, grey=True)) for seed in range(4)]
    for setting, conditions in SOLID_SETTINGS.items():
        found = (volume_scans.scanned(fine, *conditions) for fine in solids)
        yield setting, [Case(scan.data, scan.operator(), scan.truth) for scan in found]


def misses(case: Case, result: astra_ep.Result) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the object's errors over their deviations, those of blocks in it, and std / error."""
    inside, error = (case.truth > 0.02) & (result.std > 0), result.mean - case.truth
    blocks = np.ravel_multi_index(np.indices(inside.shape) // BLOCK, inside.shape)
    within = [k for k in np.unique(blocks) if inside[blocks == k].mean() > 0.5]
    chosen = (blocks == k for k in np.random.default_rng(0).permutation(within)[:16])
    of_blocks = [error[block].mean() / result.region(block)[1] for block in chosen]
    ratio = np.linalg.norm(result.std[inside]) / np.linalg.norm(error[inside])
    return error[inside] / result.std[inside], np.array(of_blocks), float(ratio)


def held(misses: np.ndarray, probability: Any = 0.95) -> np.ndarray:
    return np.searchsorted(np.sort(abs(misses)), special.ndtri((1 + probability) / 2)) / len(misses)


def intervals(axes: Any) -> None:
    print("| scan | pixels | worst object | blocks | std / error | `posterior`: pixels |")
    print("|---" * 6 + "|")
    for setting, cases in grey_cases():
        pixels, blocks, ratios = zip(*(misses(case, case.result()) for case in cases), strict=True)
        own = []
        for case in cases:
            result, inside = case.result(error_bars="posterior"), case.truth > 0.02
            own.append((result.mean - case.truth)[inside] / result.std[inside].clip(1e-30))
        pooled = [np.concatenate(each) for each in (pixels, blocks, own)]
        for axis, values in zip(axes, pooled, strict=False):
            axis.plot(NOMINAL, held(values, NOMINAL), label=setting)
        shares = held(pooled[0]), min(map(held, pixels)), held(pooled[1])
        cells = *(f"{x:.2f}" for x in shares), f"{min(ratios):.2f} to {max(ratios):.2f}"
        print("|", " | ".join([setting, *cells, f"{held(pooled[2]):.2f}"]), "|", flush=True)


def labels(axis: Any) -> None:
    print(
        "\n| EP_BIN | wrong labels | expected | porosities within their interval | its half width |"
    )
    print("|---" * 5 + "|")
    edges = np.array([0, 0.02, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.98, 1.001])
    for setting in ("30 views", "90 degrees", "3 views", "low dose"):
        chances, truths, fractions = [], [], []
        for seed in range(10):
            case, inside = (
                slice_case(blobs((SIZE, SIZE), seed, False), setting),
                phantoms.disc(SIZE),
            )
            result, truth = case.result("EP_BIN", grey_levels=[0, 1]), case.truth[inside]
            clear = truth != 0.5  # a pixel that is half filled has no label
            chances.append(result.probabilities[1][inside][clear])
            truths.append(truth[clear] > 0.5)
            share, std = result.fraction(0)
            fractions.append((share - np.mean((truth < 0.5) + ~clear / 2), 1.96 * std))
        chance, truth = np.concatenate(chances), np.concatenate(truths)
        bins = np.digitize(chance, edges)
        full = [k for k in np.unique(bins) if np.sum(bins == k) >= 30]
        axis.plot(*([values[bins == k].mean() for k in full] for values in (chance, truth)), ".-")
        error, width = np.transpose(fractions)
        wrong, expected = np.mean((chance > 0.5) != truth), np.minimum(chance, 1 - chance).mean()
        cells = f"{np.sum(abs(error) <= width)} of {len(error)}", f"{np.median(width):.2%}"
        print(
            "|", " | ".join([setting, f"{wrong:.2%}", f"{expected:.2%}", *cells]), "|", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("picture", help="the file to draw")
    path = parser.parse_args().picture
    warnings.simplefilter("ignore")
    figure = Figure(figsize=(14, 3.9), layout="constrained")
    axes = figure.subplots(1, 4, sharey=True)
    intervals(axes)
    labels(axes[3])
    titles = (
        "pixels",
        f"blocks of {BLOCK} a side",
        "pixels, error_bars='posterior'",
        "EP_BIN's labels",
    )
    for axis, title in zip(axes, titles, strict=True):
        axis.plot([0, 1], [0, 1], "k:")
        axis.set(title=title, xlabel="stated probability")
    axes[0].set(ylabel="observed share")
    axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=85)


if __name__ == "__main__":
    main()
