"""Random scans of slices and volumes: from two views to plenty, with wedges, noise and flaws."""

from dataclasses import dataclass
from typing import Any

import astra
import numpy as np
from scipy import ndimage

from astra_ep.geometry import operator_for
from astra_ep.operators import Operator
from astra_ep.phantoms import disc

from ..scenes import Rng, log_uniform
from ..volumes import scans as volumes
from .pictures import in_levels, random_picture, textured_picture

SIZES = {32: 0.06, 48: 0.17, 64: 0.3, 96: 0.28, 128: 0.12, 192: 0.045, 256: 0.02, 384: 0.005}
VOLUMES = volumes.Lessons(
    {
        (12, 64): 0.27,
        (16, 48): 0.25,
        (32, 48): 0.12,
        (24, 32): 0.07,
        (8, 96): 0.12,
        (24, 64): 0.07,
        (16, 96): 0.05,
        (12, 160): 0.015,
        (4, 112): 0.035,
    },
    (0.62, 0.22, 0.16),
    (0.4, 0.6, 1.0, 1.3),
    True,
)
ALGORITHMS = {"EP_DIFF": 0.78, "EP_BIN": 0.13, "EP_INT": 0.055, "EP_SPARSE": 0.035}


@dataclass
class Case:
    truth: np.ndarray
    data: np.ndarray
    operator: Operator
    algorithm: str
    options: dict[str, Any]
    iterations: int  # 0 runs to convergence
    name: str


def drawn(rng: Rng, chances: dict) -> Any:
    return list(chances)[rng.choice(len(chances), p=list(chances.values()))]


def random_case(rng: Rng, ndim: int) -> Case:
    """Scan a random object, and choose how to reconstruct it."""
    algorithm = drawn(rng, ALGORITHMS)
    levels = np.array([0, 1.0] if rng.random() < 0.75 else [0, rng.uniform(0.3, 0.7), 1])

    def recast(fine: np.ndarray) -> np.ndarray:
        return in_levels(rng, fine, levels) if algorithm == "EP_BIN" else fine

    if ndim == 2:
        scan = _slice(rng, recast(random_picture(rng, size := drawn(rng, SIZES))), size)
    else:
        lessons = VOLUMES._replace(views=(0.1, 0.15), fewest=2) if rng.random() < 0.1 else VOLUMES
        scan = volumes.random_case(rng, None, lessons, recast)
    options, data, name = scan.options, scan.data, scan.name
    if algorithm in ("EP_BIN", "EP_SPARSE"):
        options.pop("bounds", None)
    if algorithm == "EP_BIN":
        known = rng.random() < 0.75
        options |= {"grey_levels": levels.tolist()} if known else {"num_levels": len(levels)}
    if data.ndim > 1 and data.shape[-2] >= 8 and rng.random() < 0.17:
        data, name = flawed(rng, data), f"{name}, flawed"
    iterations = int(rng.integers(3, 12)) if rng.random() < 0.04 else 0
    return Case(scan.truth, data, scan.operator, algorithm, options, iterations, name)


def textured_case(rng: Rng) -> Case:
    """Scan a slice that is textured throughout, whose error is the hardest to tell from noise."""
    size = drawn(rng, {48: 0.3, 64: 0.35, 96: 0.3, 128: 0.05})
    scan = _slice(rng, textured_picture(rng, size), size)
    return Case(scan.truth, scan.data, scan.operator, "EP_DIFF", scan.options, 0, scan.name)


def wedge_case(rng: Rng) -> Case:
    """Scan a slice from a dozen views or more within 150 degrees, whose error varies the most."""
    size = drawn(rng, {64: 0.5, 96: 0.5})
    scan = _slice(rng, random_picture(rng, size), size, wedge=True)
    return Case(scan.truth, scan.data, scan.operator, "EP_DIFF", scan.options, 0, scan.name)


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


def _slice(rng: Rng, fine: np.ndarray, size: int, wedge: bool = False) -> volumes.Case:
    truth = fine.reshape(size, len(fine) // size, size, -1).mean((1, 3))
    geometry, kernel, fine_kernel, name = _views(rng, size, wedge)
    operator = operator_for(geometry, astra.create_vol_geom(size, size), kernel, threads=1)
    if rng.random() < 0.1:  # data that the model fits exactly, as in many a simulation
        clean = operator.forward(truth).reshape(operator.data_shape)
    else:
        half = size / 2
        grid = astra.create_vol_geom(*fine.shape, -half, half, -half, half)
        projector = astra.create_projector(fine_kernel, geometry, grid)
        sinogram_id, clean = astra.create_sino(fine, projector)
        astra.data2d.delete(sinogram_id)
        astra.projector.delete(projector)

    level = log_uniform(rng, *((0.002, 0.07) if rng.random() < 0.87 else (1e-4, 2e-3)))
    scatter, top = rng.normal(size=clean.shape), clean.max()
    options: dict[str, Any] = {"mask": disc(size) if rng.random() < 0.7 else None}
    if rng.random() < 0.1:  # a scintillator's blur
        scatter = ndimage.gaussian_filter1d(scatter, rng.uniform(0.3, 0.7), axis=1)
    elif rng.random() < 0.12:  # counting noise, which the user may or may not declare
        variance = np.exp(rng.uniform(0.5, 3) * (clean / top - 0.5))
        scatter *= np.sqrt(variance)
        options["weights"] = 1 / variance if rng.random() < 0.6 else None
    elif rng.random() < 0.06 and level > 0.002:
        options["noise_std"] = level * top
    if rng.random() < 0.12:
        options["bounds"] = (0, 1) if rng.random() < 0.65 else (-np.inf, np.inf)
    if rng.random() < 0.02:
        options["engine"] = "lean"
    data = clean + level * top * scatter
    return volumes.Case(truth, data, operator, options, f"{name}, noise {level:.2g}")


def _views(rng: Rng, size: int, wedge: bool) -> tuple[dict, str, str, str]:
    """Return a geometry, the kernels that reconstruct and simulate, and a name."""
    rays = 0 if wedge else 0.035
    kind = drawn(rng, {"parallel": 0.835 - rays, "fan": 0.14, "narrow": 0.025, "random": rays})
    if kind == "random":
        count = int(log_uniform(rng, 0.08, 0.5) * min(size, 96) ** 2)
        angles, offsets = rng.uniform(0, np.pi, count), rng.uniform(-size / 2, size / 2, count)
        across = np.c_[np.cos(angles), np.sin(angles)]
        vectors = np.c_[across[:, 1], -across[:, 0], offsets[:, None] * across, across]
        return astra.create_proj_geom("parallel_vec", 1, vectors), "line", "line", f"{count} rays"
    most = rng.choice([0.35, 0.6, 0.6, 1.3]) * min(size, 128)
    if wedge:
        views, arc = int(log_uniform(rng, 12, most)), int(rng.uniform(30, 150))
    else:
        views = int(log_uniform(rng, *((6, most) if rng.random() < 0.87 else (2, 7))))
        arc = 180 if rng.random() < 0.48 else int(rng.uniform(30, 165))
    arc = 360 if kind == "fan" and arc == 180 else arc
    angles = rng.choice([0, rng.uniform(0, np.pi)]) + np.radians(np.arange(views) * arc / views)
    name = f"{kind}, {views} views over {arc}"
    if kind == "fan":
        source = size * log_uniform(rng, 1.5, 5)
        geometry = astra.create_proj_geom("fanflat", 1.5, size + 8, angles, source, source / 2)
        return geometry, str(rng.choice(["line_fanflat", "strip_fanflat"])), "strip_fanflat", name
    columns = int(size * (rng.uniform(0.65, 0.9) if kind == "narrow" else rng.choice([1, 1, 1.4])))
    kernel = str(rng.choice(["linear"] * 4 + ["strip", "line"]))
    return astra.create_proj_geom("parallel", 1, columns, angles), kernel, "strip", name
