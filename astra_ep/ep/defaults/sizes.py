"""What a reconstruction will take of memory, known before anything is allocated."""

import math

import numpy as np

from astra_ep.engines.choice import affordable, costs, suited
from astra_ep.ep.defaults.models import allowed_engines
from astra_ep.options import Options
from astra_ep.priors.learned.adaptive import Adaptive, tile_bytes
from astra_ep.runtime.threads import usable_cores

# Peak bytes, as the tests hold them to be.
_A_VOXEL = {"learned": 160, "edges": 300}
_A_RAY, _A_LEVEL, _CHUNKS = 50, 40, 2**24


def volume_bytes(algorithm: str, options: Options, shape: tuple[int, ...], rays: int) -> float:
    """Estimate the peak memory of the reconstruction of a volume."""
    voxels, pair = math.prod(shape), options.pair_prior
    if "scalable" not in allowed_engines(options):
        return costs(voxels, rays, 4 * max(shape) * rays)["dense"].memory
    plain = algorithm == "EP_DIFF" and pair is None and options.pixel_prior is None
    kind = "learned" if plain or pair == "adaptive" or isinstance(pair, Adaptive) else "edges"
    each = _A_VOXEL[kind]
    each += _A_LEVEL * (len(options.grey_levels or ()) or options.num_levels or 0)
    threads = options.threads or usable_cores()
    return (
        voxels * each
        + rays * _A_RAY
        + min(100 * voxels, _CHUNKS * threads)
        + tile_bytes(shape, threads)
    )


def check_size(algorithm: str, options: Options, shape: tuple[int, ...], rays: int) -> None:
    """Raise if no allowed engine can hold a problem of this size within the budget."""
    allowed, pixels = suited(allowed_engines(options), len(shape)), math.prod(shape)
    if options.mask is not None and options.mask.shape == shape:
        pixels = int(np.count_nonzero(options.mask))
    affordable(allowed, pixels, len(shape), rays, 0, options.memory_bytes)
    if len(shape) == 3 and "scalable" in allowed:
        needed = volume_bytes(algorithm, options, shape, rays)
        if needed > options.memory_bytes:
            raise ValueError(
                f"memory_budget: {shape} voxels and {rays} rays need about {needed / 2**30:.3g} "
                f"GiB, but the budget is {options.memory_bytes / 2**30:.3g} GiB; bin the data, or "
                "raise it"
            )
