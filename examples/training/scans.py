"""Random scans of slices and volumes, simulated on a finer grid than the reconstruction's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import astra
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from astra_ep.geometry import operator_for
from astra_ep.geometry.projector import Projector
from astra_ep.geometry.views import Views
from astra_ep.operators import Operator
from astra_ep.operators.projection import Projection
from astra_ep.phantoms import disc

from .details import detailed, laminated
from .objects import ZOOM, Rng, Studio, drawn, log_uniform, random_object
from .pictures import random_picture

Shape = tuple[int, ...]
Recast = Callable[[np.ndarray], np.ndarray]

SLICES = {(n, n): p for n, p in {48: 0.08, 64: 0.17, 96: 0.3, 128: 0.3, 176: 0.15}.items()}
VOLUMES = {
    (12, 64, 64): 0.32,
    (16, 48, 48): 0.2,
    (24, 48, 48): 0.09,
    (32, 32, 32): 0.1,
    (8, 80, 80): 0.15,
    (8, 112, 112): 0.03,
    (4, 96, 96): 0.06,
    (2, 112, 112): 0.05,
}
# The fewest views, and the most over the width.
VIEWS = {(2, 0.12): 0.05, (6, 0.4): 0.31, (10, 0.9): 0.26, (64, 3.0): 0.38}


@dataclass
class Case:
    truth: np.ndarray
    data: np.ndarray
    operator: Operator
    options: dict[str, Any]
    name: str


def random_case(
    rng: Rng, shape: Shape, recast: Recast = np.asarray, style: str = "", simulated: float = 0.1
) -> Case:
    """Scan a random object, as `recast` leaves it.

    A scan of the `style` "full" has about a view a column, a "poor" one very few views or a narrow
    arc, and a "wedge" some gap. ``simulated`` is the chance of data that the model fits exactly,
    but for noise.
    """
    exact = rng.random() < simulated
    truth, clean, operator, name = (_slice if len(shape) == 2 else _volume)(
        rng, shape, exact, recast, style
    )
    options: dict[str, Any] = {
        "mask": np.broadcast_to(disc(shape[-1]), shape) if rng.random() < 0.6 else None
    }
    if rng.random() < 0.06:
        options["bounds"] = (0, 1) if rng.random() < 0.5 else (-np.inf, np.inf)
    level = log_uniform(rng, *((0.002, 0.07) if rng.random() < 0.88 else (3e-4, 2e-3)))
    data, weights = _noisy(rng, clean.reshape(-1, *operator.data_shape[-2:]), level)
    options["weights"] = None if weights is None else weights.reshape(operator.data_shape)
    return Case(
        truth, data.reshape(operator.data_shape), operator, options, f"{name}, noise {level:.2g}"
    )


def earlier_image(rng: Rng, truth: np.ndarray) -> np.ndarray:
    """Return a smoothed or changed copy of an object."""
    if rng.random() < 0.3:
        earlier = ndimage.gaussian_filter(truth, log_uniform(rng, 1, 6))
    else:
        shift = rng.normal(0, log_uniform(rng, 0.05, 1), truth.ndim)
        earlier = ndimage.shift(truth, shift, order=1, mode="nearest")
        field = ndimage.gaussian_filter(rng.normal(size=earlier.shape), log_uniform(rng, 1.5, 5))
        changed = np.clip(4 * (field / field.std() - rng.uniform(1.3, 2.6)), 0, 1)
        earlier += changed * ([0, 1, 1 - earlier][rng.integers(3)] - earlier)
    return earlier * disc(earlier.shape[-1])


def signed(rng: Rng, case: Case) -> Case:
    """Return the scan of the difference between the object and an `earlier_image`."""
    earlier = earlier_image(rng, case.truth)
    data = case.data - case.operator.forward(earlier).reshape(case.data.shape)
    options = case.options | {"bounds": (-np.inf, np.inf)}
    return Case(case.truth - earlier, data, case.operator, options, f"{case.name}, signed")


def grid(shape: Shape, thickness: float, zoom: int = 1) -> dict[str, Any]:
    sides = shape[-1], shape[-2], *(n * thickness for n in shape[:-2])
    window = [sign * side / 2 for side in sides for sign in (-1, 1)]
    return astra.create_vol_geom(*(zoom * n for n in (*shape[-2:], *shape[:-2])), *window)


def _angles(rng: Rng, width: int, kind: str, style: str) -> tuple[np.ndarray, str]:
    if style == "poor":
        few = rng.random() < 0.55 and kind != "swung"
        views = int(rng.choice([2, 2, 3, 4]) if few else rng.integers(7, 30))
        arc = (
            180 * (1 + (kind == "tilted")) if few or kind == "tilted" else int(rng.uniform(20, 75))
        )
        angles = rng.uniform(0, np.pi) + np.radians(np.arange(views) * arc / views)
        return angles, f"{kind}, {views} views over {arc}"
    if style == "wedge":
        views, arc = int(log_uniform(rng, 12, 80)), int(rng.uniform(50, 150)) + 30 * (kind == "fan")
        angles = rng.choice([0, rng.uniform(0, np.pi)]) + np.radians(np.arange(views) * arc / views)
        return angles, f"{kind}, {views} views over {arc}"
    if style == "full":
        views, arc = int(width * log_uniform(rng, 0.5, 1.6)), 180 if kind == "parallel" else 360
        return np.radians(np.arange(views) * arc / views), f"{kind}, {views} views over {arc}"
    fewest, most = drawn(rng, VIEWS)
    dense = fewest >= 64 and kind != "tilted"
    span = (fewest, most * min(width, 128)) if dense or fewest < 64 else (10, 60)
    views = int(log_uniform(rng, *span))
    arc = 180
    if rng.random() < (0.06 if dense else 0.33):
        arc = int(rng.uniform(*rng.choice([(40, 100), (100, 155), (100, 155)])))
    if kind != "parallel":
        views = min(views + 4, 160)
        arc = 360 if (arc == 180 and rng.random() < 0.8) or kind == "tilted" else arc + 50
    angles = rng.choice([0, rng.uniform(0, np.pi)]) + np.radians(np.arange(views) * arc / views)
    return angles, f"{kind}, {views} views over {arc}"


def _slice(rng: Rng, shape: Shape, exact: bool, recast: Recast, style: str) -> tuple:
    size, kind = shape[0], drawn(rng, {"parallel": 0.84, "fan": 0.13, "random": 0.03})
    fine = recast(random_picture(rng, size))
    zoom = len(fine) // size
    blocks = fine.reshape(size, zoom, size, zoom)
    truth = blocks[:, 0, :, 0] if exact and rng.random() < 0.5 else blocks.mean((1, 3))
    angles, name = _angles(rng, size, kind, style)
    if kind == "random":
        count, kernel, exact = int(log_uniform(rng, 0.08, 0.5) * min(size, 96) ** 2), "line", True
        angles, offsets = rng.uniform(0, np.pi, count), rng.uniform(-size / 2, size / 2, count)
        across, name = np.c_[np.cos(angles), np.sin(angles)], f"{count} random rays"
        vectors = np.c_[across[:, 1], -across[:, 0], offsets[:, None] * across, across]
        geometry = astra.create_proj_geom("parallel_vec", 1, vectors)
    elif kind == "fan":
        source, kernel = size * log_uniform(rng, 1.5, 5), "line_fanflat"
        geometry = astra.create_proj_geom("fanflat", 1.5, size + 8, angles, source, source / 2)
    else:
        columns = int(size * drawn(rng, {1: 0.75, 1.4: 0.22, rng.uniform(0.65, 0.9): 0.03}))
        kernel = drawn(rng, {"linear": 0.76, "strip": 0.12, "line": 0.12})
        geometry = astra.create_proj_geom("parallel", 1, columns, angles)
    operator = operator_for(geometry, grid(shape, 1), kernel, threads=1)
    if exact:
        return truth, operator.forward(truth), operator, name
    strips = "strip_fanflat" if kind == "fan" else "strip"
    views = Views.of_slice(Projector.create(geometry, grid(shape, 1, zoom), strips))
    return truth, Projection(views, 1, ndim=2).forward(fine), operator, name


def _volume(rng: Rng, shape: Shape, exact: bool, recast: Recast, style: str) -> tuple:
    thickness = log_uniform(rng, 0.5, 6) if rng.random() < 0.2 else 1.0
    kind = drawn(rng, {"parallel": 0.66, "cone": 0.21, "tilted": 0.13})
    kind, sharp = kind if shape[0] > 8 else "parallel", exact and rng.random() < 0.4
    kind = "cone" if style == "full" and kind == "tilted" else kind
    kind = "cone" if shape[0] >= shape[2] / 2 and rng.random() < 0.35 else kind
    kind = "swung" if style == "poor" and 8 <= shape[0] <= 16 and rng.random() < 0.4 else kind
    finish = laminated if kind == "tilted" else detailed
    level = kind == "cone" and shape[0] >= 24 and rng.random() < 0.4
    specimen = Studio.stacked if level else Studio.specimen
    fine = recast(random_object(rng, shape, thickness, sharp, finish, specimen))
    truth = fine.reshape(shape[0], ZOOM, shape[1], ZOOM, shape[2], ZOOM)
    truth = truth[:, 0, :, 0, :, 0] if sharp else truth.mean((1, 3, 5))
    angles, name = _angles(rng, shape[2], kind, style)
    geometry = _beam(rng, shape, thickness, kind, angles)
    operator = operator_for(geometry, grid(shape, thickness), threads=1)
    if exact:
        return truth, operator.forward(truth), operator, name
    views = replace(Views.create(geometry, grid(shape, thickness, ZOOM)), rays_a_side=ZOOM)
    return truth, Projection(views, 1).forward(fine), operator, name


def _beam(rng: Rng, shape: Shape, thickness: float, kind: str, angles: np.ndarray) -> dict:
    slices, _, width = shape
    if kind == "parallel":
        columns = int(width * rng.uniform(0.65, 0.9)) if rng.random() < 0.04 else width
        return astra.create_proj_geom("parallel3d", 1, thickness, slices, columns, angles)
    if kind == "swung":  # tomosynthesis, onto a detector that lies still beneath the slices
        swing, vectors = angles - angles.mean(), np.zeros((len(angles), 12))
        height, depth = width * log_uniform(rng, 3, 8) + slices * thickness, slices * thickness
        vectors[:, [0, 2]] = height * np.c_[np.sin(swing), np.cos(swing)]
        vectors[:, 5], vectors[:, [6, 10]] = -depth / 2 - 2, 1
        rows = int(width * height / (height - depth - 2)) + 4
        return astra.create_proj_geom(
            "cone_vec", rows, rows + int(2 * depth * np.tan(swing[-1])), vectors
        )
    source = width * log_uniform(rng, 1.1, 4)
    tilt = np.radians(rng.uniform(15, 50)) * (kind == "tilted")
    rows = int(slices * source / (source - width / 2) + width * np.sin(tilt) / thickness) + 2
    rows = int(rows * rng.choice([1, 1, rng.uniform(0.6, 0.9)]))  # the object may be the taller one
    cone = astra.create_proj_geom("cone", 2, 2 * thickness, rows, width + 6, angles, source, source)
    vectors = astra.geom_2vec(cone)["Vectors"].reshape(-1, 4, 3)
    tilted = [Rotation.from_rotvec(tilt * view[2] / 2).apply(view) for view in vectors]
    return astra.create_proj_geom("cone_vec", rows, width + 6, np.reshape(tilted, (-1, 12)))


def _noisy(rng: Rng, clean: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray | None]:
    """Return (rows, views, columns) data with noise of some kind, and its weights if known."""
    scatter, top, weights = rng.normal(size=clean.shape), clean.max(), None
    kind = drawn(rng, {"even": 0.62, "growing": 0.07, "scanner": 0.17, "counted": 0.14})
    if kind == "growing":
        variance = log_uniform(rng, 0.01, 0.4) + (clean.clip(0) / top) ** rng.uniform(0.6, 1.6)
        blur = rng.choice([0, 0.5, 0.9])
        scatter = ndimage.gaussian_filter(scatter, (blur, 0, blur))
        scatter, weights = scatter * np.sqrt(variance) / scatter.std(), 1 / variance
    elif kind == "scanner":  # what real ones add: blur, rings, hardening and an offset
        blur = rng.uniform(0.3, 0.7) if rng.random() < 0.8 else log_uniform(rng, 0.7, 2.5)
        scatter = ndimage.gaussian_filter(scatter, (blur, 0, blur))
        scatter /= scatter.std()
        scatter += rng.uniform(0, 0.3) * rng.normal(size=clean[:, :1].shape) + rng.normal(0, 0.1)
        clean = clean * (1 + rng.uniform(0, 0.02) * (0.7 - clean / top))
    elif kind == "counted":  # which the user may or may not declare
        variance = np.exp(rng.uniform(0.5, 3) * (clean / top - 0.5))
        scatter, weights = scatter * np.sqrt(variance), 1 / variance if rng.random() < 0.4 else None
    return clean + level * top * scatter, weights
