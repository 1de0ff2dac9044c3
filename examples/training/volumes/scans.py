"""Random scans of random objects, simulated on a finer grid than the reconstruction's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import astra
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from astra_ep.geometry import operator_for
from astra_ep.geometry.volumes import VolumeOperator
from astra_ep.operators import Operator
from astra_ep.phantoms import disc

from .details import detailed, laminated
from .objects import ZOOM, Rng, log_uniform, random_object


class Lessons(NamedTuple):
    """What the scans of a course are drawn from."""

    shapes: dict[tuple[int, int], float]  # slices and width, with their chances
    beams: tuple[float, float, float]  # the chances of a parallel, a cone and a tilted one
    views: tuple[float, ...]  # choices of their greatest number, over the width
    detail: bool  # fine detail in the objects, and noise that follows the signal
    fewest: int = 5  # views


BASIC = Lessons(
    {(16, 64): 0.42, (32, 48): 0.25, (8, 96): 0.12, (13, 72): 0.15, (3, 128): 0.06},
    (0.83, 0.13, 0.04),
    (0.35, 0.5, 1.0),
    False,
)
ADVANCED = Lessons(
    {(12, 64): 0.4, (16, 48): 0.22, (24, 48): 0.13, (8, 80): 0.15, (8, 112): 0.05, (3, 112): 0.05},
    (0.67, 0.14, 0.19),
    (0.4, 0.6, 1.0, 1.6),
    True,
)


@dataclass
class Case:
    truth: np.ndarray
    data: np.ndarray
    operator: Operator
    options: dict[str, Any]
    name: str


def grid(shape: tuple[int, int, int], thickness: float, zoom: int = 1) -> dict[str, Any]:
    slices, rows, columns = shape
    window = [sign * side / 2 for side in (columns, rows, slices * thickness) for sign in (-1, 1)]
    return astra.create_vol_geom(zoom * rows, zoom * columns, zoom * slices, *window)


def random_views(
    rng: Rng, shape: tuple[int, int, int], thickness: float, kind: str, span: tuple[int, float]
) -> tuple[dict, str]:
    slices, _, width = shape
    views = int(log_uniform(rng, span[0], span[1] * min(width, 80)))
    arc = (
        180
        if rng.random() < 0.68
        else int(rng.uniform(*rng.choice([(50, 100), (100, 155), (100, 155)])))
    )
    if kind != "parallel":
        views, arc = min(views + 4, 40), 360 if arc == 180 or kind == "tilted" else arc + 50
    angles = rng.choice([0, rng.uniform(0, np.pi)]) + np.radians(np.arange(views) * arc / views)
    name = f"{kind}, {views} views over {arc}"
    if kind == "parallel":
        columns = int(width * rng.uniform(0.65, 0.9)) if rng.random() < 0.05 else width
        return astra.create_proj_geom("parallel3d", 1, thickness, slices, columns, angles), name
    source, tilt = (
        width * log_uniform(rng, 1.3, 4),
        np.radians(rng.uniform(15, 50)) * (kind == "tilted"),
    )
    rows = int(slices * source / (source - width / 2) + width * np.sin(tilt) / thickness) + 2
    rows = int(rows * rng.choice([1, rng.uniform(0.6, 0.9)]))  # the object may be the taller one
    cone = astra.create_proj_geom("cone", 2, 2 * thickness, rows, width + 6, angles, source, source)
    vectors = astra.geom_2vec(cone)["Vectors"].reshape(-1, 4, 3)
    tilted = [Rotation.from_rotvec(tilt * view[2] / 2).apply(view) for view in vectors]
    return astra.create_proj_geom("cone_vec", rows, width + 6, np.reshape(tilted, (-1, 12))), name


def random_case(
    rng: Rng,
    shape: tuple[int, int, int] | None = None,
    lessons: Lessons = ADVANCED,
    recast: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Case:
    """Scan a random object, as `recast` leaves it."""
    if shape is None:
        shapes, chances = zip(*lessons.shapes.items(), strict=True)
        slices, width = shapes[rng.choice(len(shapes), p=chances)]
        shape = slices, width, width
    thickness = log_uniform(rng, 0.5, 6) if rng.random() < 0.25 else 1.0
    kind = str(rng.choice(["parallel", "cone", "tilted"], p=lessons.beams))
    exact = rng.random() < 0.14  # data that the model fits exactly, as in many a simulation
    sharp = exact and rng.random() < 0.4
    finish = laminated if kind == "tilted" else detailed
    fine = recast(random_object(rng, shape, thickness, sharp, finish if lessons.detail else None))
    truth = fine.reshape(shape[0], ZOOM, shape[1], ZOOM, shape[2], ZOOM)
    truth = truth[:, 0, :, 0, :, 0] if sharp else truth.mean((1, 3, 5))
    kind = kind if shape[0] > 8 else "parallel"
    span = lessons.fewest, rng.choice(lessons.views)
    geometry, name = random_views(rng, shape, thickness, kind, span)
    operator = operator_for(geometry, grid(shape, thickness), threads=1)
    if exact:
        clean = operator.forward(truth)
    else:
        views = operator_for(geometry, grid(shape, thickness, ZOOM)).views
        clean = VolumeOperator(replace(views, rays_a_side=ZOOM), threads=1).forward(fine)
    clean = clean.reshape(operator.data_shape)

    level = log_uniform(rng, *((0.003, 0.07) if rng.random() < 0.87 else (3e-4, 3e-3)))
    scatter, top = rng.normal(size=clean.shape), clean.max()
    options: dict[str, Any] = {
        "mask": np.broadcast_to(disc(shape[2]), shape) if rng.random() < 0.7 else None
    }
    if lessons.detail and rng.random() < 0.1:  # noise that grows with the signal, as is known
        variance = log_uniform(rng, 0.01, 0.4) + (clean.clip(0) / top) ** rng.uniform(0.6, 1.6)
        blur = rng.choice([0, 0.5, 0.9])
        scatter = ndimage.gaussian_filter(scatter, (blur, 0, blur))
        scatter *= np.sqrt(variance) / scatter.std()
        options["weights"] = 1 / variance
    elif rng.random() < 0.2:  # what real scanners add: blur, rings, hardening and an offset
        blur = rng.uniform(0.3, 0.7)
        scatter = ndimage.gaussian_filter(scatter, (blur, 0, blur))
        scatter /= scatter.std()
        scatter += rng.uniform(0, 0.3) * rng.normal(size=clean[:, :1].shape) + rng.normal(0, 0.1)
        clean = clean * (1 + rng.uniform(0, 0.02) * (0.7 - clean / top))
    elif rng.random() < 0.1:  # counting noise, which the user may or may not declare
        variance = np.exp(rng.uniform(0.5, 3) * (clean / top - 0.5))
        scatter *= np.sqrt(variance)
        options["weights"] = 1 / variance if rng.random() < 0.6 else None
    if rng.random() < 0.06:
        options["bounds"] = (0, 1) if rng.random() < 0.5 else (-np.inf, np.inf)
    return Case(
        truth, clean + level * top * scatter, operator, options, f"{name}, noise {level:.2g}"
    )
