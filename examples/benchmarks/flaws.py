"""What each flaw of a simulated scan costs, left in and learned.

python -m examples.benchmarks.flaws
"""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

import astra_ep

from . import volume_scans

SHAPE, VIEWS, NOISE = (12, 96, 96), 40, 0.005


def flawed(clean: np.ndarray, angles: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield (rows, views, columns) with each flaw. None moves or rescales the object."""
    rng, top = np.random.default_rng(1), clean.max()
    rings = rng.normal(0, 0.01 * top, clean[:, :1].shape)
    drift = rng.normal(0.02 * top, 0.02 * top, (VIEWS, 1))
    bent = -np.log(0.4 * np.exp(-4 * clean / top) + 0.6 * np.exp(-1.5 * clean / top))
    bent *= np.vdot(bent, clean) / np.vdot(bent, bent)
    turning = np.c_[np.cos(angles), np.sin(angles), np.ones(VIEWS)]
    jitter = rng.normal(0, 1.5, VIEWS)
    jitter -= turning @ np.linalg.lstsq(turning, jitter, rcond=None)[0]

    def moved(data: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        views = zip(data.swapaxes(0, 1), np.broadcast_to(shifts, VIEWS), strict=True)
        return np.stack([ndimage.shift(view, (0, shift)) for view, shift in views], 1)

    yield "rings of 1%", clean + rings
    yield "drift of 2 +- 2%", clean + drift
    yield "hardening by two energies", bent
    yield "axis off by 1.3 pixels", moved(clean, 1.3)
    yield "shifts of 1.5 pixels", moved(clean, jitter)
    yield (
        "three dark views",
        np.where(np.isin(np.arange(VIEWS), [0, 17, 18])[:, None], 2 * top, clean),
    )
    yield "the first four together", moved(bent, 1.3) + rings + drift


def main() -> None:
    warnings.simplefilter("ignore")
    geometry = volume_scans.parallel(SHAPE, VIEWS)
    scan = volume_scans.simulated("printed_cube", SHAPE, geometry, 0)
    noise = np.random.default_rng(0).normal(0, NOISE * scan.data.max(), scan.data.shape)

    def result(data: np.ndarray, **options: object) -> astra_ep.Result:
        return astra_ep.reconstruct(data + noise, scan.operator(), mask=scan.mask, **options)

    flawless = scan.psnr(result(scan.data).mean)
    print(f"Flawless: {flawless:.1f} dB\n\n| flaw | dB lost, left in | dB lost, learned | found |")
    print("|---|---|---|---|")
    for name, data in flawed(scan.data, geometry["ProjectionAngles"]):
        left, learned = (
            result(data, calibrate="none", robust=False, max_iterations=20),
            result(data),
        )
        losses = (f"{flawless - scan.psnr(each.mean):.1f}" for each in (left, learned))
        print("", name, *losses, ", ".join(learned.calibration), "", sep=" | ", flush=True)
    blurred = ndimage.gaussian_filter(scan.data, (1, 0, 1), mode="nearest")
    left, stated = (flawless - scan.psnr(result(blurred, blur=each).mean) for each in (None, 1))
    print(f"| a blur of 1 pixel | {left:.1f} | {stated:.1f} | it is stated, as `blur` |")


if __name__ == "__main__":
    main()
