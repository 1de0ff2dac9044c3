"""The four algorithms with their defaults, on generated volumes of each one's own kind."""

import warnings

import numpy as np
from scipy import ndimage

import astra_ep
from astra_ep.options import ALGORITHMS
from astra_ep.phantoms import disc

from .volume_scans import parallel, scanned

SHAPE, VIEWS, NOISE, DRAWS = (12, 56, 56), 10, 0.01, 3


def objects(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return one of each kind, on a grid twice as fine."""
    fine = tuple(2 * n for n in SHAPE)

    def field(width: float) -> np.ndarray:
        values = ndimage.gaussian_filter(rng.normal(size=fine), width)
        return values / values.std()

    def doubled(voxels: np.ndarray) -> np.ndarray:
        return np.kron(voxels, np.ones((2, 2, 2)))

    kinds = {
        "points": doubled((rng.random(SHAPE) < 0.015) * rng.uniform(0.3, 1, SHAPE)),
        "specks of a few voxels": field(2.5) > 2,
        "one porous material": field(5) > -0.3,
        "several materials": np.where(field(6) > 0.3, 1, 0.5 * (field(4) > -0.5)),
        "smooth": (0.6 + 0.15 * field(6)).clip(0, 1),
    }
    inside = doubled(np.broadcast_to(np.pad(disc(SHAPE[2] - 4), 2), SHAPE))
    return {name: np.float32(each * inside) for name, each in kinds.items()}


def main() -> None:
    """Print the mean dB of each as a Markdown table."""
    warnings.simplefilter("ignore")
    names, rows = ALGORITHMS[::-1], {}
    for seed in range(DRAWS):
        for kind, fine in objects(np.random.default_rng([41, seed])).items():
            scan = scanned(fine, parallel(SHAPE, VIEWS), NOISE)
            runs = (astra_ep.reconstruct(scan.data, scan.operator(), name) for name in names)
            rows.setdefault(kind, []).append([scan.psnr(each.mean) for each in runs])
    print("| object |", " | ".join(f"`{name}`" for name in names), "|\n" + "|---" * 5 + "|")
    for kind, scores in rows.items():
        means = np.mean(scores, 0).round(1)
        cells = (f"**{each}**" if each == means.max() else str(each) for each in means)
        print(f"| {kind} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
