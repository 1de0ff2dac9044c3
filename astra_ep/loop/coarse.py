"""The same problem on a grid half as fine, whose solution is a cheap start."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from astra_ep.grid import Grid
from astra_ep.kernels.merging import merge
from astra_ep.loop.problem import Problem, make_problem
from astra_ep.operators import StoredOperator
from astra_ep.options import Options


def coarsen(problem: Problem, options: Options) -> Problem:
    """Merge 2 x 2 pixels, and sum neighbouring detectors in pairs."""
    operator, grid = problem.operator, problem.grid
    assert isinstance(operator, StoredOperator)
    shape = operator.sinogram_shape
    ray_group = np.arange(operator.ray_count)
    if len(shape) == 2 and shape[1] >= 16:
        view, detector = np.divmod(ray_group, shape[1])
        shape = (shape[0], (shape[1] + 1) // 2)
        ray_group = view * shape[1] + detector // 2
    members = _blocks(grid, grid.columns, -1)
    image_shape = members.shape[:2]
    # Pages of these arrays that the merge leaves untouched take no memory.
    starts = np.empty(members[..., 0].size + 1, np.int64)
    rays, values = np.empty_like(operator.rays), np.empty(len(operator.rays), np.float32)
    arrays = (operator.starts, operator.rays, operator.values)
    count = merge(arrays, members.reshape(-1, 4), ray_group, (starts, rays, values))

    with np.errstate(divide="ignore"):
        weights = 1 / np.bincount(ray_group, 1 / problem.weights)
    mask = members.max(-1) >= 0
    lowest = _blocks(grid, problem.lower, np.inf).min(-1)
    upper = np.full(grid.size, np.inf) if problem.upper is None else problem.upper
    highest = _blocks(grid, upper, -np.inf).max(-1)
    coarse_options = replace(
        options,
        mask=mask,
        ray_mask=None,
        weights=weights if weights.any() else None,
        bounds=(np.where(mask, lowest, 0), np.where(mask, highest, 0)),
    )
    coarse = StoredOperator(starts, rays[:count], values[:count], image_shape, shape)
    return make_problem(
        np.bincount(ray_group, problem.data), coarse, coarse_options, lambda _: None
    )


def refine(values: np.ndarray, coarse: Grid, fine: Grid) -> np.ndarray:
    """Interpolate pixel values from the coarse grid onto the fine one."""

    def doubled(image: np.ndarray) -> np.ndarray:
        rows, columns = fine.mask.shape
        return ndimage.zoom(image, 2, order=1, mode="nearest", grid_mode=True)[:rows, :columns]

    return doubled(coarse.image(values))[fine.mask] / doubled(coarse.mask * 1.0)[fine.mask]


def _blocks(grid: Grid, values: np.ndarray, outside: float) -> np.ndarray:
    """Gather pixel values as (coarse rows, coarse columns, 4)."""
    rows, columns = grid.mask.shape
    padding = ((0, rows % 2), (0, columns % 2))
    image = np.pad(grid.image(values, outside), padding, constant_values=outside)
    return np.stack([image[r::2, c::2] for r in (0, 1) for c in (0, 1)], axis=-1)
