"""All that the network may know of a reconstruction, as plain arrays that training can store."""

from typing import NamedTuple

import numpy as np

from astra_ep.operators.response import PointResponse
from astra_ep.runtime.sampling import elementwise
from astra_ep.uncertainty.ending import Ending

FLAWS = ("rings", "drift", "hardening", "axis", "shifts")


class Evidence(NamedTuple):
    """The first arrays hold a value for each pixel of the mask."""

    mean: np.ndarray
    variance: np.ndarray  # the Gaussian's
    correlated: np.ndarray  # as in `Spread`
    unresolved: np.ndarray | float
    bound_share: np.ndarray
    moved: np.ndarray
    force: np.ndarray  # the weighted residual, projected back
    gram: np.ndarray  # the rays' precision of each pixel, were all others known
    mask: np.ndarray
    response: PointResponse
    residual: np.ndarray  # in the data's shape, over its noise; 0 where a ray is left out
    projected: np.ndarray
    grey_scale: float
    pixel_noise: float
    relative_noise: float
    noise_is_capped: bool
    data_dof: float
    change: float
    levels: tuple[float, ...]
    flaws: tuple[str, ...]

    @classmethod
    def of(cls, ending: Ending) -> "Evidence":
        """Gather it."""
        posterior, measurement, grid = ending.posterior, ending.measurement, ending.engine.grid
        sinogram, (target, weights) = measurement.sinogram, measurement.rays
        operator, rays, std = sinogram.operator, posterior.terms[0], measurement.noise_std
        data = target, weights, ending.projected
        force = operator.adjoint(elementwise(lambda y, w, p: (y - p) * w / std**2, *data).ravel())
        gram = (
            operator.gram_diagonal(weights.ravel() / std**2)
            if posterior.gram is None
            else grid.values(posterior.gram)
        )
        return cls(
            mean=ending.estimate.mean - ending.centre[0] if ending.centre else ending.estimate.mean,
            variance=posterior.pixels.variance,
            correlated=ending.spread.correlated,
            unresolved=ending.spread.unresolved,
            bound_share=ending.bound_share,
            moved=ending.moved,
            force=force,
            gram=gram,
            mask=grid.mask,
            response=posterior.response or PointResponse(rays, grid),
            residual=elementwise(lambda y, w, p: (y - p) * np.sqrt(w) / std, *data),
            projected=ending.projected.reshape(operator.data_shape),
            grey_scale=sinogram.grey_scale,
            pixel_noise=measurement.pixel_noise,
            relative_noise=measurement.noise_std / sinogram.signal,
            noise_is_capped=measurement.noise_is_capped,
            data_dof=ending.data_dof,
            change=ending.change,
            levels=ending.levels,
            flaws=tuple(name.replace("scatter", "hardening") for name in measurement.calibration()),
        )
