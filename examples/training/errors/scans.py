"""Random scans, with flaws, and how to reconstruct each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from astra_ep.operators import Operator

from .. import scans
from ..details import plain_body
from ..objects import Rng, drawn, log_uniform
from ..pictures import in_levels

SIZES = {32: 0.05, 48: 0.15, 64: 0.28, 96: 0.27, 128: 0.15, 192: 0.06, 256: 0.03, 384: 0.01}
VOLUMES = {
    (12, 64, 64): 0.27,
    (16, 48, 48): 0.25,
    (32, 48, 48): 0.11,
    (24, 32, 32): 0.07,
    (8, 96, 96): 0.12,
    (24, 64, 64): 0.06,
    (16, 96, 96): 0.04,
    (10, 160, 160): 0.02,
    (4, 112, 112): 0.04,
    (2, 192, 192): 0.02,
}
SHAPES = {2: {(n, n): chance for n, chance in SIZES.items()}, 3: VOLUMES}
FULL = {2: {(256, 256): 0.5, (384, 384): 0.5}, 3: {(10, 128, 128): 0.6, (10, 192, 192): 0.4}}
VOLUME_SHARE, STYLES = 0.55, {"": 0.76, "poor": 0.13, "full": 0.11}
PLAIN_FULL = {2: FULL[2], 3: {(10, 160, 160): 0.3, (20, 112, 112): 0.4, (40, 72, 72): 0.3}}
PLAIN_STYLES = {"": 0.35, "poor": 0.35, "full": 0.3}
DENSE = {(4, 112, 112): 0.35, (8, 112, 112): 0.35, (192, 192): 0.3}
SMALL = {(64, 64): 0.4, (96, 96): 0.45, (128, 128): 0.15}
SMALL_STYLES = {"wedge": 0.5, "": 0.42, "poor": 0.08}
ALGORITHMS = {"EP_DIFF": 0.8, "EP_BIN": 0.12, "EP_INT": 0.05, "EP_SPARSE": 0.03}


@dataclass
class Case:
    truth: np.ndarray
    data: np.ndarray
    operator: Operator
    algorithm: str
    options: dict[str, Any]
    iterations: int  # 0 runs to convergence
    name: str


def random_case(rng: Rng) -> Case:
    """Scan a random object, and choose how to reconstruct it."""
    ndim, style = 2 + (rng.random() < VOLUME_SHARE), drawn(rng, STYLES)
    algorithm = "EP_DIFF" if style == "full" else drawn(rng, ALGORITHMS)
    levels = np.array([0, 1.0] if rng.random() < 0.75 else [0, rng.uniform(0.3, 0.7), 1])

    def recast(fine: np.ndarray) -> np.ndarray:
        return in_levels(rng, fine, levels) if algorithm == "EP_BIN" else fine

    shape = drawn(rng, (FULL if style == "full" else SHAPES)[ndim])
    scan = scans.random_case(rng, shape, recast, style)
    options, data, name = scan.options, scan.data, scan.name
    if algorithm in ("EP_BIN", "EP_SPARSE"):
        options.pop("bounds", None)
    if algorithm == "EP_BIN":
        known = rng.random() < 0.75
        options |= {"grey_levels": levels.tolist()} if known else {"num_levels": len(levels)}
    if algorithm == "EP_DIFF" and data.shape[-1] > 1 and rng.random() < 0.05:
        options["reference"], name = scans.earlier_image(rng, scan.truth), f"{name}, reference"
    elif data.shape[-1] > 1 and data.shape[-2] >= 8 and rng.random() < 0.18:
        data, name = flawed(rng, data), f"{name}, flawed"
    if rng.random() < (0.4 if data.shape[-2] >= 64 else 0.05):
        options["strength"] = log_uniform(rng, 0.5, 1.3)
    if rng.random() < (0.6 if style == "full" else 0.25 * (ndim == 3)):
        options["tolerance"] = 0.3  # as larger scans have it
    iterations = int(rng.integers(2, 10)) if rng.random() < 0.04 else 0
    return Case(scan.truth, data, scan.operator, algorithm, options, iterations, name)


def plain_case(rng: Rng) -> Case:
    """Scan an object without texture. Its errors lie at its edges, or where no view looks."""
    ndim, style = 2 + (rng.random() < 0.6), drawn(rng, PLAIN_STYLES)
    shape = drawn(rng, (PLAIN_FULL if style == "full" else SHAPES)[ndim])
    scan = scans.random_case(rng, shape, plainer(rng), style, simulated=0.3)
    options = scan.options | {"tolerance": 0.3 if style == "full" else None}
    return Case(scan.truth, scan.data, scan.operator, "EP_DIFF", options, 0, f"{scan.name}, plain")


def dense_case(rng: Rng) -> Case:
    """Scan a porous body from many views. There the predicted error is taken off the image."""
    blur = 0 if rng.random() < 0.7 else log_uniform(rng, 0.5, 2.5)

    def recast(fine: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(plain_body(rng, fine.shape), blur)

    scan = scans.random_case(rng, drawn(rng, DENSE), recast, "full", simulated=0.15)
    options = scan.options | {"tolerance": rng.choice([0.2, 0.3])}
    return Case(scan.truth, scan.data, scan.operator, "EP_DIFF", options, 0, f"{scan.name}, plain")


def slice_case(rng: Rng) -> Case:
    """Scan a small slice. That is quick, and it takes many to learn what a wedge hides."""
    recast = plainer(rng) if rng.random() < 0.2 else np.asarray
    scan = scans.random_case(rng, drawn(rng, SMALL), recast, drawn(rng, SMALL_STYLES))
    spoilt = min(scan.data.shape) >= 8 and scan.data.ndim == 2 and rng.random() < 0.12
    data = flawed(rng, scan.data) if spoilt else scan.data
    return Case(scan.truth, data, scan.operator, "EP_DIFF", scan.options, 0, scan.name)


def plainer(rng: Rng) -> scans.Recast:
    """Return a function that replaces an object by one without texture."""
    levels = np.r_[0, np.sort(rng.uniform(0.2, 0.9, rng.integers(4))), 1]
    if rng.random() < 0.7:
        return lambda fine: plain_body(rng, fine.shape)
    return lambda fine: in_levels(rng, fine, levels)


def flawed(rng: Rng, data: np.ndarray) -> np.ndarray:
    """Add one flaw of an instrument, or several. None moves or rescales the object."""
    values = data.reshape(-1, *data.shape[-2:])
    (rows, views, columns), top, size = values.shape, data.max(), log_uniform(rng, 0.25, 2.2)
    kinds = rng.choice(5, rng.choice([1, 1, 2, 4]), replace=False)
    if 0 in kinds:
        depth = 3 * size * values / top
        bent = np.log(2) - np.logaddexp(-rng.uniform(1.2, 1.6) * depth, -0.5 * depth)
        values = bent * (bent * values).sum() / (bent * bent).sum()
    if 1 in kinds:
        shifts = np.full(views, size * rng.normal(0, 1.5))
        if rng.random() < 0.4:  # jitter too quick to hold a translation of the object
            slow = np.polynomial.legendre.legvander(np.linspace(-1, 1, views), 5)
            shifts = rng.normal(0, size, views)
            shifts -= slow @ np.linalg.lstsq(slow, shifts, rcond=None)[0]
        turn = np.exp(-2j * np.pi * np.outer(shifts, np.fft.rfftfreq(2 * columns + 1)))
        values = np.fft.irfft(np.fft.rfft(values, 2 * columns + 1) * turn, 2 * columns + 1)
        values = values[..., :columns]
    if 2 in kinds:
        values = values + size * 0.012 * top * rng.normal(size=(rows, 1, columns))
    if 3 in kinds:
        values = values + size * 0.02 * top * (rng.normal(size=(views, 1)) + rng.normal(0, 0.4))
    if 4 in kinds:
        values = values.copy()
        values[:, rng.choice(views, max(views // 15, 1), replace=False)] = rng.uniform(0, 2) * top
    return values.reshape(data.shape)
