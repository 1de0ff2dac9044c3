"""Warnings about data that the model cannot explain."""

import numpy as np

from astra_ep.loop.model import Model
from astra_ep.loop.step import State

_CONTRADICTION = 10  # misfit over the stated noise


def misfit_warning(model: Model, state: State) -> Warning | None:
    """Return a warning if a settled image does not explain the data."""
    assert state.solution is not None
    problem, noise, posterior = model.problem, state.noise, state.solution.posterior
    misfit = np.sqrt((noise.weights * noise.trust * posterior.residual**2).sum() / problem.rays)
    if misfit > _CONTRADICTION * noise.std:
        return UserWarning(
            f"noise_std: the image misses the data by {misfit:.3g}, far more than the stated "
            f"{model.noise.fixed}; omit noise_std to learn it, or check the bounds and levels"
        )
    data = problem.data[problem.weights > 0]
    has_object = data.mean() ** 2 > np.square(data).mean() / 4
    if has_object and posterior.freedom < 3 and misfit > 0.1 * problem.signal:
        return UserWarning(
            "the image is nearly flat, and the data were taken for noise; check the geometry, "
            "the bounds and the data's sign, or give noise_std"
        )
    return None
